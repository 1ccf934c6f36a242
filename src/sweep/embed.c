#include "sweep/embed.h"

#include <stdlib.h>

#include "base/hash.h"
#include "base/log.h"
#include "base/numbers.h"
#include "commands/commands.h"
#include "method/rows.h"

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
    if (has_bos)
        *has_bos = nw_tokenizer_bos(tokenizer) >= 0;
    nw_corpus corpus = {files.items, files.count, job->text_key, job->encoding};
    nw_status status = nw_windows_read(tokenizer, &corpus, request, windows);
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
                              sweep->job->precision == NW_PRECISION_BF16 ? "bf16" : "f32");
    int failed = json_object_update(settings, notes);
    json_decref(notes);
    return failed ? nw_fail(NW_FAILED, "out of memory") : NW_OK;
}

typedef struct {
    nw_tensor slice, positions;
    int64_t first_id;
    float *states; /* [length, hidden] */
    float *row;    /* [hidden] */
} embedding;

static nw_status embed_window(nw_sweep *sweep, const embedding *job, int64_t window)
{
    int64_t length = sweep->extent.length, hidden = sweep->config->hidden;
    if (job->first_id > 0)
        NW_TRY(nw_states_get(&sweep->streams[0], window, job->states));
    for (int64_t token = 0; token < length; token++) {
        int64_t row = sweep->ids[window * length + token] - job->first_id;
        float *state = job->states + token * hidden;
        if (row < 0 || row >= job->slice.layout.rows)
            continue;
        nw_tensor_widen_rows(&job->slice, row, 1, state);
        if (!job->positions.layout.rows)
            continue;
        nw_tensor_widen_rows(&job->positions,
                             sweep->positions ? sweep->positions[window * length + token] : token, 1,
                             job->row);
        for (int64_t j = 0; j < hidden; j++)
            state[j] += job->row[j];
    }
    for (int stream = 0; stream < NW_STREAMS; stream++)
        if (window < sweep->streams[stream].windows)
            NW_TRY(nw_states_put(&sweep->streams[stream], window, job->states));
    return NW_OK;
}

static nw_status embed(nw_sweep *sweep, embedding *job, nw_pool *pool)
{
    const nw_outline *outline = &sweep->feed.outline;
    int64_t rows = outline->outer[NW_EMBEDDING].rows, slice_rows = nw_slice_rows(outline, NW_EMBEDDING);
    job->states = NW_NEW(pool, float, sweep->extent.length * sweep->config->hidden);
    job->row = NW_NEW(pool, float, sweep->config->hidden);
    NW_TRY(nw_agree_to_go_on(sweep->cluster, pool));
    NW_TRY(nw_feed_outer(&sweep->feed, NW_POSITIONS, 0, outline->outer[NW_POSITIONS].rows, &job->positions));
    for (; job->first_id < rows; job->first_id += slice_rows) {
        NW_TRY(nw_feed_outer(&sweep->feed, NW_EMBEDDING, job->first_id,
                             nw_min(slice_rows, rows - job->first_id), &job->slice));
        nw_status status = NW_OK;
        for (int64_t window = nw_cluster_rank(sweep->cluster);
             window < sweep->extent.windows[0] && status == NW_OK; window += sweep->extent.ranks)
            status = embed_window(sweep, job, window);
        NW_TRY(nw_cluster_agree(sweep->cluster, status));
    }
    return NW_OK;
}

nw_status nw_embed(nw_sweep *sweep)
{
    embedding job = {0};
    nw_pool pool = {0};
    nw_status status = sweep->extent.windows[0] > 0 ? embed(sweep, &job, &pool) : NW_OK;
    nw_tensor_free(&job.slice);
    nw_tensor_free(&job.positions);
    nw_pool_free(&pool);
    return status;
}
