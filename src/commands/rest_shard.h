/* The shard of a store that holds all but the blocks. */
#pragma once

#include "model/model.h"
#include "store/store.h"

/* What takes the place of the model's own. Start from {0}. */
typedef struct {
    const char *config;           /* NULL, or the text of config.json */
    bool keeps_spare_head;        /* as an import does, to lose nothing */
    nw_tensor tensors[NW_OUTERS]; /* each zeroed, or compressed */
    json_t *notes[NW_OUTERS];
    /* NULL, or compresses one part of the lookup tables when its turn comes, since all may be too large to
     * hold. The caller frees both results, whatever the status. */
    nw_status (*compress_lookups)(const void *context, int part, nw_tensor *packed, json_t **notes);
    const void *context;
} nw_replacements;

/* Local. Writes the NW_SHARD_REST shard, unless the store has it: every entry of the model that is in no
 * block's slot, and the side files. */
nw_status nw_write_rest_shard(nw_store *store, const nw_model *model, const nw_replacements *replacements);
