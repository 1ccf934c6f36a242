#include "commands/rest_shard.h"

static bool is_in_a_block(const nw_model *model, const nw_entry *entry)
{
    for (int64_t block = 0; block < model->config.blocks; block++)
        for (int slot = 0; slot < NW_SLOTS; slot++)
            if (model->slots[block][slot] == entry)
                return true;
    return false;
}

nw_status nw_write_rest_shard_with_config(nw_store *store, const nw_model *model, const char *config)
{
    if (nw_store_has_shard(store, NW_SHARD_REST))
        return NW_OK;
    nw_shard *shard = NULL;
    NW_TRY(nw_shard_create(store, NW_SHARD_REST, &shard));
    nw_status status = nw_shard_copy_side_files(shard, model->source, config);
    for (int64_t i = 0; status == NW_OK && i < nw_source_count(model->source); i++) {
        const nw_entry *entry = nw_source_entry(model->source, i);
        if (!is_in_a_block(model, entry))
            status = nw_shard_copy(shard, model->source, entry, NULL);
    }
    return nw_shard_close(shard, status);
}

nw_status nw_write_rest_shard(nw_store *store, const nw_model *model)
{
    return nw_write_rest_shard_with_config(store, model, NULL);
}
