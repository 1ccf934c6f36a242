#include "sweep/ids.h"

#include <stdlib.h>

#include "base/hash.h"
#include "base/log.h"
#include "base/numbers.h"

static nw_status refuse_missing_tokenizer(const char *model)
{
    static const char *const older_files[] = {"tokenizer.model", "vocab.json", "merges.txt", "tekken.json"};
    for (size_t i = 0; i < NW_COUNT(older_files); i++) {
        char *bytes = NULL;
        int64_t size;
        bool is_there = nw_read_side_file(model, older_files[i], &bytes, &size) == NW_OK && bytes;
        free(bytes);
        if (is_there)
            return nw_fail(NW_BAD_INPUT,
                           "%s: there is %s but no tokenizer.json; download it with the model, or make it: "
                           "python -c \"import transformers as t; "
                           "t.AutoTokenizer.from_pretrained('FOLDER').save_pretrained('FOLDER')\"",
                           model, older_files[i]);
    }
    return nw_fail(NW_BAD_INPUT, "%s: there is no tokenizer.json; download it into the model's folder",
                   model);
}

nw_status nw_load_tokenizer(const char *model, nw_tokenizer **tokenizer)
{
    char *json = NULL, *config = NULL;
    int64_t json_size = 0, config_size = 0;
    *tokenizer = NULL;
    nw_status status = nw_read_side_file(model, "tokenizer.json", &json, &json_size);
    if (status == NW_OK && !json)
        status = refuse_missing_tokenizer(model);
    if (status == NW_OK)
        status = nw_read_side_file(model, "tokenizer_config.json", &config, &config_size);
    if (status == NW_OK)
        status = nw_tokenizer_parse(json, json_size, config, config_size, model, tokenizer);
    free(json);
    free(config);
    return status;
}

nw_status nw_window_length(const nw_job *job, const nw_config *config, int64_t *length)
{
    enum { LONGEST_BY_DEFAULT = 4096 };
    *length = job->seq_len ? job->seq_len : nw_min(config->context, LONGEST_BY_DEFAULT);
    if (*length > config->context && config->learned_positions)
        return nw_fail(NW_BAD_INPUT, "--seq-len %lld is beyond the %lld positions that %s has",
                       (long long)*length, (long long)config->context, job->model);
    if (*length > config->context)
        nw_warn("--seq-len %lld is beyond the context of %lld that the model was trained for",
                (long long)*length, (long long)config->context);
    return NW_OK;
}

nw_status nw_read_text_windows(const nw_job *job, const char *model, nw_strings files,
                               const nw_window_request *request, nw_windows *windows, bool *has_bos)
{
    nw_tokenizer *tokenizer = NULL;
    NW_TRY(nw_load_tokenizer(model, &tokenizer));
    nw_corpus corpus = {files.items, files.count, job->text_key, job->encoding};
    nw_status status = nw_windows_read(tokenizer, &corpus, request, windows);
    if (has_bos)
        *has_bos = status == NW_OK && windows->ids[0] == nw_tokenizer_bos(tokenizer);
    nw_tokenizer_free(tokenizer);
    nw_release_free_memory();
    return status;
}

nw_status nw_broadcast_ids(nw_cluster *cluster, nw_status status, int32_t **ids, int64_t count)
{
    if (status == NW_OK && !*ids && !(*ids = calloc((size_t)count + 1, sizeof **ids)))
        status = nw_fail(NW_FAILED, "out of memory");
    NW_TRY(nw_cluster_agree(cluster, status));
    nw_cluster_broadcast(cluster, *ids, count * 4, 0);
    return NW_OK;
}

nw_status nw_check_ids(const nw_sweep *sweep, const int32_t *ids, int64_t count)
{
    for (int64_t i = 0; i < count; i++)
        if (ids[i] >= sweep->config->vocabulary)
            return nw_fail(NW_BAD_INPUT,
                           "%s: the tokenizer gives id %d, but the model has only %lld embeddings; use "
                           "the model's own tokenizer.json",
                           sweep->job->model, ids[i], (long long)sweep->config->vocabulary);
    return NW_OK;
}

static nw_status read_calibration(nw_sweep *sweep)
{
    const nw_job *job = sweep->job;
    if (job->calib.count == 0)
        return nw_fail(NW_BAD_INPUT, "calibration text is needed: give --calib TEXT");
    NW_TRY(nw_window_length(job, sweep->config, &sweep->extent.length));
    nw_window_request request = {.length = sweep->extent.length,
                                 .count = job->samples ? job->samples : NW_DEFAULT_SAMPLES,
                                 .count_is_due = job->samples > 0,
                                 .pick = job->pick,
                                 .seed = (uint64_t)job->seed};
    nw_windows windows = {0};
    nw_status status = nw_read_text_windows(job, job->model, job->calib, &request, &windows, NULL);
    sweep->ids = windows.ids;
    sweep->extent.windows[0] = windows.count;
    return status == NW_OK ? nw_check_ids(sweep, windows.ids, windows.count * request.length) : status;
}

nw_status nw_read_calibration(nw_sweep *sweep)
{
    nw_extent *extent = &sweep->extent;
    NW_TRY(nw_cluster_agree(sweep->cluster, sweep->coordinates ? read_calibration(sweep) : NW_OK));
    nw_cluster_broadcast(sweep->cluster, &extent->length, sizeof extent->length, 0);
    nw_cluster_broadcast(sweep->cluster, extent->windows, sizeof extent->windows, 0);
    return nw_broadcast_ids(sweep->cluster, NW_OK, &sweep->ids, extent->windows[0] * extent->length);
}

nw_status nw_note_calibration(const nw_sweep *sweep, json_t *settings)
{
    const nw_extent *extent = &sweep->extent;
    uint64_t tokens =
        nw_hash(sweep->ids, (size_t)(extent->windows[0] * extent->length) * sizeof *sweep->ids, 0);
    json_t *notes = json_pack("{ss sI sI ss ss}", "calib", nw_hash_hex(tokens).text, "samples",
                              (json_int_t)extent->windows[0], "seq-len", (json_int_t)extent->length, "pick",
                              sweep->job->pick == NW_PICK_FIRST ? "first" : "random", "precision",
                              nw_precision_name(sweep->job->precision));
    int failed = json_object_update(settings, notes);
    json_decref(notes);
    return failed ? nw_fail(NW_FAILED, "out of memory") : NW_OK;
}
