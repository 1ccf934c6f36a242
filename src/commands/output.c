#include "commands/output.h"

#include <omp.h>
#include <stdlib.h>

#include "base/hash.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/stop.h"
#include "cluster/exchange.h"
#include "commands/job_facts.h"
#include "commands/rest_shard.h"
#include "kernels/tier.h"
#include "parse/fields.h"

static void drop_pending(nw_output *output)
{
    nw_block_free(&output->pending.block);
    nw_spill_file_close(&output->pending.spill_file);
    json_decref(output->pending.notes);
    output->pending.notes = NULL;
}

void nw_output_close(nw_output *output)
{
    drop_pending(output);
    nw_store_close(output->store);
    output->store = NULL;
}

nw_status nw_note_model(nw_source *source, json_t *settings)
{
    uint64_t weights = 0, side_files = 0;
    NW_TRY(nw_source_fingerprint(source, &weights));
    NW_TRY(nw_source_side_fingerprint(source, &side_files));
    if (json_object_set_new(settings, "model", json_string(nw_hash_hex(weights).text)) ||
        json_object_set_new(settings, "side-files", json_string(nw_hash_hex(side_files).text)))
        return nw_fail(NW_FAILED, "out of memory");
    return NW_OK;
}

nw_status nw_inherit_settings(const nw_source *input, json_t *settings)
{
    const json_t *inherited = json_object_get(nw_source_manifest(input), "settings");
    const char *command = nw_field_string(inherited, "command");
    const bool was_trained = strcmp(command, "finetune") == 0 || strcmp(command, "distill") == 0;
    char prefix[32] = "compress.", key[96] = "compress.command";
    for (int number = 1; was_trained && (number == 1 || json_object_get(inherited, key)); number++) {
        (void)snprintf(prefix, sizeof prefix, "%s-%d.", command, number);
        (void)snprintf(key, sizeof key, "%scommand", prefix);
    }
    json_t *copy = json_deep_copy(inherited), *value = NULL;
    const char *name = NULL;
    int failed = !copy;
    json_object_foreach(copy, name, value)
    {
        (void)snprintf(key, sizeof key, "%s%s", json_object_get(settings, name) ? prefix : "", name);
        failed |= json_object_set(settings, key, value);
    }
    json_decref(copy);
    return failed ? nw_fail(NW_FAILED, "out of memory") : NW_OK;
}

nw_status nw_note_identity(nw_sweep *sweep, const json_t *settings)
{
    char *text = json_dumps(settings, JSON_SORT_KEYS);
    if (!text)
        return nw_fail(NW_FAILED, "out of memory");
    sweep->identity = nw_hash_text(text, 0);
    free(text);
    return NW_OK;
}

static nw_status open_store(nw_sweep *sweep, const nw_job *job, const json_t *settings, const nw_model *model,
                            const char *config, nw_output *output)
{
    nw_store_request request = {.path = job->output,
                                .input = job->model,
                                .source = sweep->model->source,
                                .input_name = job->model_name,
                                .dense = job->dense,
                                .checkpoint_dir = job->checkpoint_dir,
                                .settings = settings,
                                .blocks = sweep->config->blocks,
                                .kernels = nw_tier_name(nw_tier_current()),
                                .overwrite = job->overwrite,
                                .skips_zstd = nw_has_target(&job->recipe) &&
                                              job->recipe.settings.method != NW_METHOD_GGUF};
    NW_TRY(nw_note_identity(sweep, settings));
    json_t *facts = NULL;
    nw_status status = nw_job_facts(job, nw_field_string(settings, "command"),
                                    output->input ? output->input : sweep->model->source, sweep, &facts);
    request.run = (nw_run_facts){facts, sweep->extent.ranks, sweep->extent.threads, job->started};
    if (status == NW_OK)
        status = nw_store_open(&request, &output->store);
    json_decref(facts);
    NW_TRY(status);
    sweep->record = nw_store_job_record(output->store);
    sweep->checkpoint_path = nw_store_checkpoint_path(output->store);
    sweep->output_path = job->output;
    int64_t kept = 0;
    for (int64_t block = 0; block < request.blocks; block++)
        kept += sweep->finished[block] = nw_store_has_shard(output->store, block);
    if (kept > 0)
        nw_log("%s: %lld of %lld blocks are done already", job->output, (long long)kept,
               (long long)request.blocks);
    return model ? nw_write_rest_shard(output->store, model, &(nw_replacements){.config = config}) : NW_OK;
}

nw_status nw_output_open(nw_sweep *sweep, const nw_job *job, const json_t *settings, const nw_model *model,
                         const char *config, nw_output *output)
{
    sweep->makes_store = true;
    NW_TRY(nw_cluster_agree(sweep->cluster, sweep->coordinates
                                                ? open_store(sweep, job, settings, model, config, output)
                                                : NW_OK));
    if (job->overwrite)
        nw_stop_note_overwritten();
    nw_cluster_broadcast(sweep->cluster, sweep->finished, sizeof sweep->finished, 0);
    return NW_OK;
}

static nw_status write_pending(void *context)
{
    nw_output *output = context;
    const nw_block_shape *shape = output->pending.block.shape;
    nw_shard *shard = NULL;
    /* Where stores share a sweep, a block is done again until all of them have it. */
    if (nw_store_has_shard(output->store, shape->index)) {
        drop_pending(output);
        return NW_OK;
    }
    nw_status status = nw_shard_create(output->store, shape->index, &shard);
    for (int slot = 0; slot < shape->slot_count && status == NW_OK; slot++) {
        nw_tensor *tensor = &output->pending.block.tensors[slot];
        status = tensor->layout.rows ? NW_OK : nw_spill_file_get(&output->pending.spill_file, slot, tensor);
        if (status == NW_OK && tensor->layout.rows && !shape->slots[slot].is_converted)
            status = nw_shard_put(shard, shape->slots[slot].name, tensor,
                                  json_array_get(output->pending.notes, (size_t)slot));
        nw_tensor_free(tensor);
    }
    drop_pending(output);
    return nw_shard_close(shard, status);
}

nw_status nw_output_block(nw_sweep *sweep, nw_output *output, nw_block *block, nw_spill_file *spill_file,
                          json_t *notes)
{
    nw_meter_enter(&sweep->meter, NW_PHASE_WRITE);
    nw_status status = nw_loader_wait(&sweep->loader); /* the block before this one */
    if (status == NW_OK && sweep->coordinates && (int)json_array_size(notes) != block->shape->matrix_count)
        status = nw_fail(NW_FAILED, "out of memory");
    drop_pending(output);
    output->pending.block = *block;
    output->pending.spill_file = *spill_file;
    output->pending.notes = notes;
    *spill_file = (nw_spill_file){0};
    *block = (nw_block){0};
    if (status == NW_OK && sweep->coordinates)
        nw_loader_defer(&sweep->loader, write_pending, output);
    else
        drop_pending(output);
    return nw_cluster_agree(sweep->cluster, status);
}

nw_status nw_output_read_back(nw_sweep *sweep, const nw_output *output, const nw_slot *slot,
                              nw_tensor *tensor)
{
    nw_tensor_free(tensor);
    nw_status status = nw_loader_wait(&sweep->loader);
    if (sweep->coordinates && status == NW_OK)
        status = nw_store_read(output->store, sweep->at.block, slot->name, tensor);
    return nw_broadcast_tensor(sweep->cluster, status, tensor);
}

void nw_describe_ranks(nw_cluster *cluster, json_t *result)
{
    double peak = (double)nw_peak_resident_bytes();
    nw_cluster_max(cluster, &peak, 1);
    if (nw_cluster_rank(cluster) != 0)
        return;
    json_object_update_new(
        result, json_pack("{sI sI si si ss}", "sent_bytes", (json_int_t)nw_cluster_sent_bytes(cluster),
                          "peak_bytes_per_rank", (json_int_t)peak, "ranks", nw_cluster_size(cluster),
                          "threads", omp_get_max_threads(), "kernels", nw_tier_name(nw_tier_current())));
}

void nw_describe_run(nw_sweep *sweep, json_t *result)
{
    if (sweep->coordinates)
        json_object_set_new(result, "seconds", nw_meter_json(&sweep->meter));
    nw_describe_ranks(sweep->cluster, result);
}

nw_status nw_output_finish(nw_sweep *sweep, const nw_output *output, json_t **result)
{
    nw_release_free_memory();
    nw_status status = sweep->coordinates ? nw_store_finish(output->store) : NW_OK;
    if (sweep->coordinates && status == NW_OK)
        status = nw_store_describe(nw_store_path(output->store), false, result);
    NW_TRY(nw_cluster_agree(sweep->cluster, status));
    nw_describe_run(sweep, sweep->coordinates ? *result : NULL);
    return NW_OK;
}
