/* The shard of a store that holds all but the blocks. */
#pragma once

#include "model/model.h"
#include "store/store.h"

/* Local. Writes the NW_SHARD_REST shard, unless the store has it: every entry of the model that is in no
 * block slot, and the side files. The text `config`, unless NULL, takes the place of the model's config.json.
 */
nw_status nw_write_rest_shard(nw_store *store, const nw_model *model, const char *config);
