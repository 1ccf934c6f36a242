/* The shard of a store that holds all but the blocks. */
#pragma once

#include "model/model.h"
#include "store/store.h"

/* Local. Writes the NW_SHARD_REST shard, unless the store has it: every entry of the model that is in no
 * block slot, and the side files. */
nw_status nw_write_rest_shard(nw_store *store, const nw_model *model);
/* The same, with the text `config` in place of the model's config.json unless it is NULL. */
nw_status nw_write_rest_shard_with_config(nw_store *store, const nw_model *model, const char *config);
