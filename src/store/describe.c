/* What `nowag info` says of a store. */
#include <stdio.h>

#include "base/memory.h"
#include "base/numbers.h"
#include "base/stop.h"
#include "parse/bounded_json.h"
#include "store/huggingface/experts.h"
#include "store/packed_folder.h"
#include "store/store_state.h"

enum { SLICE_BYTES = 16 << 20 };

static nw_status verify_entry(nw_source *source, const nw_entry *entry, void *slice)
{
    if (!nw_entry_is_plain(entry)) {
        nw_tensor tensor;
        NW_TRY(nw_stop_status());
        NW_TRY(nw_source_read(source, entry, &tensor));
        nw_tensor_free(&tensor);
        return NW_OK;
    }
    int64_t bytes = nw_entry_bytes(entry);
    for (int64_t offset = 0; offset < bytes; offset += SLICE_BYTES) {
        NW_TRY(nw_stop_status());
        NW_TRY(nw_source_read_checked(source, entry, offset, nw_min(SLICE_BYTES, bytes - offset), slice));
    }
    return NW_OK;
}

/* The hashes find damage. Decoding finds a store that was written wrong. */
static nw_status verify_contents(nw_source *source)
{
    NW_TRY(nw_source_verify_shards(source));
    uint64_t side_files = 0;
    NW_TRY(nw_source_side_fingerprint(source, &side_files));
    void *slice = nw_alloc(SLICE_BYTES, 1);
    nw_status status = slice ? NW_OK : NW_FAILED;
    for (int64_t i = 0; status == NW_OK && i < nw_source_count(source); i++)
        status = verify_entry(source, nw_source_entry(source, i), slice);
    nw_free(slice);
    return status;
}

typedef struct {
    double weights, bytes, error_sum;
    int64_t errors;
} layer_sums;

typedef struct {
    const nw_source *source;
    int64_t blocks;
    json_t *tensors;           /* NULL if they are not listed */
    json_t *experts, *blended; /* sets of the names of their modules */
    layer_sums dense, compressed;
    bool is_distilled;
    double kl_before, kl_after;
} layer_totals;

static double ratio(double part, double whole)
{
    return whole > 0 ? part / whole : 0;
}

static bool count_expert(const char *name, const json_t *notes, layer_totals *totals)
{
    nw_entry_name module;
    (void)snprintf(module.text, sizeof module.text, "%.*s", nw_experts_find_number(name).end, name);
    return !module.text[0] || (json_object_set_new(totals->experts, module.text, json_true()) == 0 &&
                               (!nw_field_flag(notes, "blended", false) ||
                                json_object_set_new(totals->blended, module.text, json_true()) == 0));
}

/* `block` is negative outside the blocks. NULL when out of memory. */
static json_t *describe_layer(const nw_entry *entry, const json_t *record, int64_t block)
{
    json_t *layer = json_copy((json_t *)record), *notes = json_object_get(record, "notes");
    const int64_t bytes = nw_entry_stored_bytes(entry);
    json_object_del(layer, "notes");
    if (json_object_set_new(layer, "block", block >= 0 ? json_integer(block) : json_null()) == 0 &&
        json_object_set_new(layer, "bytes", json_integer(bytes)) == 0 &&
        json_object_set_new(layer, "bits_per_weight",
                            json_real(ratio(8.0 * (double)bytes, (double)entry->elements))) == 0 &&
        (!notes || json_object_update_missing(layer, notes) == 0))
        return layer;
    json_decref(layer);
    return NULL;
}

/* The embedding and the head are listed without a block, and are left out of the totals. */
static nw_status add_layer(void *context, int64_t block, const json_t *record)
{
    layer_totals *totals = context;
    const nw_entry *entry = nw_source_find(totals->source, nw_field_string(record, "name"));
    const bool in_block = block < totals->blocks;
    json_t *notes = json_object_get(record, "notes");
    if (!notes && nw_entry_is_plain(entry))
        return NW_OK;
    if (!count_expert(entry->name, notes, totals) ||
        (totals->tensors &&
         json_array_append_new(totals->tensors, describe_layer(entry, record, in_block ? block : -1)) != 0))
        return nw_fail(NW_FAILED, "out of memory");
    if (!in_block)
        return NW_OK;
    layer_sums *sums = nw_entry_is_plain(entry) ? &totals->dense : &totals->compressed;
    sums->weights += (double)entry->elements;
    sums->bytes += (double)nw_entry_stored_bytes(entry);
    const json_t *error = json_object_get(notes, "relative_error");
    sums->error_sum += json_number_value(error);
    sums->errors += json_is_number(error);
    if (json_is_number(json_object_get(notes, "kl_after"))) {
        totals->is_distilled = true;
        totals->kl_before = json_number_value(json_object_get(notes, "kl_before"));
        totals->kl_after = json_number_value(json_object_get(notes, "kl_after"));
    }
    return NW_OK;
}

static nw_status summarize(const nw_source *source, bool verified, layer_totals *totals, json_t **description)
{
    const json_t *manifest = nw_source_manifest(source);
    const json_t *shards = json_object_get(manifest, "shards");
    int64_t bytes = 0;
    const nw_packed_folder *folder = nw_source_packed_folder(source);
    NW_TRY(folder ? nw_packed_folder_bytes(folder, &bytes)
                  : nw_store_small_files_bytes(nw_source_path(source), &bytes));
    json_int_t blocks_done = folder ? totals->blocks : 0;
    for (size_t shard = 0; shard < json_array_size(shards); shard++) {
        const json_t *record = json_array_get(shards, shard);
        bytes += nw_json_count(json_object_get(record, "bytes"));
        blocks_done += strcmp(nw_field_string(record, "file"), NW_REST_NAME) != 0;
    }
    NW_TRY(nw_source_visit_records(source, add_layer, totals));
    json_t *allocation = NULL;
    NW_TRY(nw_store_read_record(nw_records_folder(source), NW_RECORD_ALLOCATION, &allocation));
    json_t *held_out = NULL;
    if (nw_store_read_record(nw_records_folder(source), NW_RECORD_HELD_OUT, &held_out) != NW_OK) {
        json_decref(allocation);
        return NW_FAILED;
    }
    const layer_sums *sums = totals->compressed.weights > 0 ? &totals->compressed : &totals->dense;
    *description =
        json_pack("{sO sb sb sO sI sf sf sI sO sO* so* so* so*}", "format_version",
                  json_object_get(manifest, "format_version"), "complete",
                  json_is_true(json_object_get(manifest, "complete")), "verified", verified, "blocks",
                  json_object_get(manifest, "blocks"), "blocks_done", blocks_done, "bits_per_weight",
                  ratio(8 * sums->bytes, sums->weights), "relative_error",
                  ratio(sums->error_sum, (double)sums->errors), "bytes", (json_int_t)bytes, "settings",
                  json_object_get(manifest, "settings"), "tensors", totals->tensors, "allocation", allocation,
                  "held_out", held_out, "packed_folder", folder ? json_true() : NULL);
    if (!*description)
        return nw_fail(NW_BAD_INPUT, "%s: the errors in its manifest are not finite", nw_source_path(source));
    if (totals->is_distilled &&
        json_object_update_new(*description, json_pack("{sf sf}", "kl_before", totals->kl_before, "kl_after",
                                                       totals->kl_after)) != 0) {
        json_decref(*description);
        *description = NULL;
        return nw_fail(NW_FAILED, "out of memory");
    }
    if (json_object_size(totals->experts) > 0 &&
        json_object_update_new(
            *description, json_pack("{sI sI}", "experts", (json_int_t)json_object_size(totals->experts),
                                    "blended_experts", (json_int_t)json_object_size(totals->blended))) != 0) {
        json_decref(*description);
        *description = NULL;
        return nw_fail(NW_FAILED, "out of memory");
    }
    return NW_OK;
}

static nw_status describe(const nw_source *source, bool verified, json_t *tensors, json_t **description)
{
    layer_totals totals = {.source = source,
                           .blocks = nw_json_count(json_object_get(nw_source_manifest(source), "blocks")),
                           .tensors = tensors,
                           .experts = json_object(),
                           .blended = json_object()};
    nw_status status = summarize(source, verified, &totals, description);
    json_decref(totals.experts);
    json_decref(totals.blended);
    NW_TRY(status);
    json_t *record = NULL;
    status = nw_job_record_read(source, &record);
    if (record && json_object_set_new(*description, "record", record) != 0)
        status = nw_fail(NW_FAILED, "out of memory");
    if (status != NW_OK) {
        json_decref(*description);
        *description = NULL;
    }
    return status;
}

nw_status nw_store_summarize(const nw_source *source, json_t **summary)
{
    *summary = NULL;
    return describe(source, false, NULL, summary);
}

static bool is_complete(const nw_source *source)
{
    return json_is_true(json_object_get(nw_source_manifest(source), "complete"));
}

/* A job that is gone may have finished since the manifest was read, so that is then read again. */
static nw_status open_and_observe(const char *path, nw_source **source, nw_claim_news *news)
{
    NW_TRY(nw_source_open_for(path, NW_NEED_STORE, source));
    if (is_complete(*source))
        return NW_OK;
    NW_TRY(nw_claim_observe(path, news));
    if (news->is_running)
        return NW_OK;
    nw_source_close(*source);
    return nw_source_open_for(path, NW_NEED_STORE, source);
}

/* The record knows of a checkpoint wherever that lies. Only the file itself tells of an earlier release's. */
static nw_status add_checkpoint_age(const char *path, json_t *description)
{
    nw_path_facts file;
    NW_TRY(nw_path_inspect(nw_path_join(path, NW_CHECKPOINT_NAME).text, &file));
    const int64_t written =
        nw_max(file.kind == NW_PATH_FILE ? file.modified.tv_sec : 0,
               nw_json_count(json_object_get(json_object_get(description, "record"), "checkpoint_time")));
    if (written > 0)
        json_object_set_new(description, "checkpoint_age", json_integer(nw_max(time(NULL) - written, 0)));
    return NW_OK;
}

nw_status nw_add_state(const nw_claim_news *news, bool is_finished, int64_t last_job, json_t *description)
{
    const int64_t job = news->is_running ? news->slurm_job : last_job;
    const bool has_estimate = news->is_running && news->progress.seconds_left >= 0;
    const char *state = is_finished ? "complete" : news->is_running ? "running" : "stopped";
    if (json_object_update_new(
            description,
            json_pack("{ss so* so* so*}", "state", state, "slurm_job", job > 0 ? json_integer(job) : NULL,
                      "seconds_left", has_estimate ? json_real(news->progress.seconds_left) : NULL, "doing",
                      news->progress.doing[0] ? json_string(news->progress.doing) : NULL)) != 0)
        return nw_fail(NW_FAILED, "out of memory");
    return NW_OK;
}

static nw_status add_state(const nw_source *source, const nw_claim_news *news, json_t *description)
{
    const json_t *runs = json_object_get(json_object_get(description, "record"), "runs");
    const int64_t last_job =
        nw_json_count(json_object_get(json_array_get(runs, json_array_size(runs) - 1), "slurm_job"));
    NW_TRY(nw_add_state(news, is_complete(source), last_job, description));
    return is_complete(source) ? NW_OK : add_checkpoint_age(nw_source_path(source), description);
}

nw_status nw_store_describe(const char *path, bool verify, json_t **description)
{
    *description = NULL;
    nw_source *source = NULL;
    nw_claim_news news = {0};
    json_t *tensors = json_array();
    nw_status status = tensors ? open_and_observe(path, &source, &news) : nw_fail(NW_FAILED, "out of memory");
    if (status == NW_OK && verify)
        status = verify_contents(source);
    if (status == NW_OK)
        status = describe(source, verify, tensors, description);
    if (status == NW_OK)
        status = add_state(source, &news, *description);
    if (status != NW_OK) {
        json_decref(*description);
        *description = NULL;
    }
    json_decref(tensors);
    nw_source_close(source);
    return status;
}
