/* `nowag import`: a Hugging Face folder to a dense store, a slice at a time. */
#include <inttypes.h>

#include "base/hash.h"
#include "base/log.h"
#include "commands/commands.h"
#include "commands/rest_shard.h"
#include "model/weights.h"

static nw_status copy_slot(nw_shard *shard, const nw_model *model, int64_t block, int slot)
{
    const nw_block_shape *shape = &model->blocks[block];
    const nw_entry *entry = nw_model_entry(model, &shape->slots[slot]);
    if (!entry || shape->slots[slot].is_converted)
        return NW_OK;
    json_t *notes = NULL;
    if (slot < shape->matrix_count) {
        notes = json_pack("{sf ss ss}", "relative_error", 0.0, "method", "dense", "kind",
                          shape->slots[slot].kind);
        if (!notes)
            return nw_fail(NW_FAILED, "out of memory");
    }
    nw_status status = nw_shard_copy(shard, model->source, entry, notes);
    json_decref(notes);
    return status;
}

static nw_status copy_shards(nw_store *store, const nw_model *model)
{
    if (!nw_store_has_shard(store, NW_SHARD_REST))
        nw_progress(0, -1, "importing the embeddings and side files");
    NW_TRY(nw_write_rest_shard(store, model, &(nw_replacements){.keeps_spare_head = true}));
    const int64_t blocks = model->config.blocks;
    const double start = nw_now();
    int64_t copied = 0;
    for (int64_t block = 0; block < blocks; block++) {
        if (nw_store_has_shard(store, block))
            continue;
        double seconds_left = copied ? (nw_now() - start) / (double)copied * (double)(blocks - block) : -1;
        nw_progress((double)block / (double)blocks, seconds_left, "importing block %" PRId64 " of %" PRId64,
                    block + 1, blocks);
        nw_shard *shard = NULL;
        nw_status status = nw_shard_create(store, block, &shard);
        for (int slot = 0; status == NW_OK && slot < model->blocks[block].slot_count; slot++)
            status = copy_slot(shard, model, block, slot);
        NW_TRY(nw_shard_close(shard, status));
        copied++;
    }
    return NW_OK;
}

static nw_status open_output(const nw_job *job, const nw_model *model, nw_store **store)
{
    if (nw_source_manifest(model->source))
        return nw_fail(NW_BAD_INPUT, "%s is a store already; every command takes it as it is", job->model);
    uint64_t weights = 0;
    uint64_t side_files = 0;
    NW_TRY(nw_source_fingerprint(model->source, &weights));
    NW_TRY(nw_source_side_fingerprint(model->source, &side_files));
    json_t *settings =
        json_pack("{ss ss ss ss}", "command", NW_IMPORT_COMMAND, "model", nw_hash_hex(weights).text, "origin",
                  nw_hash_hex(weights).text, "side-files", nw_hash_hex(side_files).text);
    const nw_store_request request = {.path = job->output,
                                      .input = job->model,
                                      .source = model->source,
                                      .input_name = job->model_name,
                                      .settings = settings,
                                      .blocks = model->config.blocks,
                                      .overwrite = job->overwrite};
    nw_status status = nw_store_open(&request, store);
    json_decref(settings);
    return status;
}

nw_status nw_import(const nw_job *job, json_t **result)
{
    nw_model model = {0};
    nw_store *store = NULL;
    nw_status status = nw_model_open(job->model, &model);
    if (status == NW_OK)
        status = open_output(job, &model, &store);
    if (status == NW_OK)
        status = copy_shards(store, &model);
    nw_progress_end();
    if (status == NW_OK)
        status = nw_store_finish(store);
    nw_store_close(store);
    nw_model_close(&model);
    return status == NW_OK ? nw_store_describe(job->output, false, result) : status;
}
