/* `nowag import`: a Hugging Face folder to a store that holds it unchanged, a slice at a time. */
#include <inttypes.h>
#include <omp.h>

#include "base/hash.h"
#include "base/log.h"
#include "commands/commands.h"
#include "commands/job_facts.h"
#include "commands/rest_shard.h"
#include "model/weights.h"
#include "parse/fields.h"
#include "store/packed_folder.h"

/* `folder_notes` is NULL unless the model is a packed folder. */
static nw_status copy_slot(nw_shard *shard, const nw_model *model, const json_t *folder_notes, int64_t block,
                           int slot)
{
    const nw_block_shape *shape = &model->blocks[block];
    const nw_entry *entry = nw_model_entry(model, &shape->slots[slot]);
    if (!entry || shape->slots[slot].is_converted)
        return NW_OK;
    json_t *notes = json_incref(json_object_get(folder_notes, entry->name));
    if (!notes && slot < shape->matrix_count) {
        notes = json_pack("{sf ss ss}", "relative_error", 0.0, "method", "dense", "kind",
                          shape->slots[slot].kind);
        if (!notes)
            return nw_fail(NW_FAILED, "out of memory");
    }
    nw_status status = nw_shard_copy(shard, model->source, entry, notes);
    json_decref(notes);
    return status;
}

static nw_status copy_shards(nw_store *store, const nw_model *model, const json_t *folder_notes)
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
            status = copy_slot(shard, model, folder_notes, block, slot);
        NW_TRY(nw_shard_close(shard, status));
        copied++;
        nw_job_record_tick(nw_store_job_record(store));
    }
    return NW_OK;
}

static nw_status copy_record(nw_store *store, const nw_source *source, nw_record which)
{
    json_t *record = NULL;
    NW_TRY(nw_store_read_record(nw_records_folder(source), which, &record));
    const nw_status status = record ? nw_store_write_record(store, which, record) : NW_OK;
    json_decref(record);
    return status;
}

static nw_status copy_model(nw_store *store, const nw_model *model)
{
    if (nw_source_packed_folder(model->source)) {
        NW_TRY(copy_record(store, model->source, NW_RECORD_ALLOCATION));
        NW_TRY(copy_record(store, model->source, NW_RECORD_HELD_OUT));
    }
    json_t *folder_notes = NULL;
    NW_TRY(nw_packed_folder_read_notes(model->source, &folder_notes));
    const nw_status status = copy_shards(store, model, folder_notes);
    json_decref(folder_notes);
    return status;
}

/* A compressed model keeps the settings that made it, so that it can still be traced to its origin. */
static json_t *make_settings(const nw_source *source, const char *weights, const char *side_files)
{
    const json_t *own = json_object_get(nw_source_manifest(source), "settings");
    if (!own || nw_field_is(own, "command", NW_IMPORT_COMMAND))
        return json_pack("{ss ss ss ss}", "command", NW_IMPORT_COMMAND, "model", weights, "origin", weights,
                         "side-files", side_files);
    json_t *settings = json_deep_copy(own);
    if (json_object_update_new(
            settings, json_pack("{ss ss}", "import.model", weights, "import.side-files", side_files)) == 0)
        return settings;
    json_decref(settings);
    return NULL;
}

static nw_status open_output(const nw_job *job, const nw_model *model, nw_store **store)
{
    if (nw_source_manifest(model->source) && !nw_source_packed_folder(model->source))
        return nw_fail(NW_BAD_INPUT, "%s is a store already; every command takes it as it is", job->model);
    uint64_t weights = 0;
    uint64_t side_files = 0;
    NW_TRY(nw_source_fingerprint(model->source, &weights));
    NW_TRY(nw_source_side_fingerprint(model->source, &side_files));
    json_t *settings = make_settings(model->source, nw_hash_hex(weights).text, nw_hash_hex(side_files).text);
    if (!settings)
        return nw_fail(NW_FAILED, "out of memory");
    json_t *facts = NULL;
    nw_status status = nw_job_facts(job, NW_IMPORT_COMMAND, model->source, NULL, &facts);
    const nw_store_request request = {.path = job->output,
                                      .input = job->model,
                                      .source = model->source,
                                      .input_name = job->model_name,
                                      .settings = settings,
                                      .blocks = model->config.blocks,
                                      .run = {facts, 1, omp_get_max_threads(), job->started},
                                      .overwrite = job->overwrite};
    if (status == NW_OK)
        status = nw_store_open(&request, store);
    json_decref(facts);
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
        status = copy_model(store, &model);
    nw_progress_end();
    if (status == NW_OK)
        status = nw_store_finish(store);
    nw_store_close(store);
    nw_model_close(&model);
    return status == NW_OK ? nw_store_describe(job->output, false, result) : status;
}
