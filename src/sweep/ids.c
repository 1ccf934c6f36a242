#include "sweep/ids.h"

#include <omp.h>
#include <stdlib.h>

#include "base/hash.h"
#include "base/log.h"
#include "base/numbers.h"
#include "sweep/calibration_quality.h"

nw_status nw_window_length(const nw_sweep_options *options, const nw_model *model, int64_t *length)
{
    const nw_config *config = &model->config;
    enum { LONGEST_BY_DEFAULT = 4096 };
    *length = options->seq_len ? options->seq_len : nw_min(config->context, LONGEST_BY_DEFAULT);
    if (*length > config->context && config->learned_positions)
        return nw_fail(NW_BAD_INPUT, "--seq-len %lld is beyond the %lld positions that %s has",
                       (long long)*length, (long long)config->context, model->path);
    if (*length > config->context)
        nw_warn("--seq-len %lld is beyond the context of %lld that the model was trained for",
                (long long)*length, (long long)config->context);
    return NW_OK;
}

static nw_status read_windows(const nw_sweep_options *options, const char *model, nw_strings files,
                              nw_shares shares, const nw_window_request *request, nw_windows *windows,
                              bool *has_bos)
{
    nw_tokenizer *tokenizer = NULL;
    NW_TRY(nw_load_tokenizer(model, &tokenizer));
    nw_text_memory memory = {.limit = nw_memory_limit(nw_cluster_alone(), options),
                             .fixed = nw_reading_bytes(nw_tokenizer_size(tokenizer), omp_get_max_threads())};
    nw_corpus corpus = {files.items, files.count, options->text_key, options->encoding, &memory};
    nw_status status = shares.count > 0
                           ? nw_windows_read_in_shares(tokenizer, &corpus, request, shares, windows)
                           : nw_windows_read(tokenizer, &corpus, request, windows);
    if (has_bos)
        *has_bos = status == NW_OK && windows->ids[0] == nw_tokenizer_bos(tokenizer);
    nw_tokenizer_free(tokenizer);
    nw_release_free_memory();
    return status;
}

nw_status nw_read_text_windows(const nw_sweep_options *options, const char *model, nw_strings files,
                               const nw_window_request *request, nw_windows *windows, bool *has_bos)
{
    return read_windows(options, model, files, (nw_shares){0}, request, windows, has_bos);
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
                           sweep->model->path, ids[i], (long long)sweep->config->vocabulary);
    return NW_OK;
}

int64_t nw_held_out_windows(int64_t length, int64_t samples)
{
    enum { SAMPLES_FOR_EACH = 8, ENOUGH_TOKENS = 8192, ENOUGH_WINDOWS = 4 };
    return nw_min(nw_ceil_div(samples ? samples : NW_DEFAULT_SAMPLES, SAMPLES_FOR_EACH),
                  nw_max(ENOUGH_WINDOWS, nw_ceil_div(ENOUGH_TOKENS, length)));
}

static void reverse(int32_t *ids, int64_t count)
{
    for (int64_t i = 0; i < count / 2; i++) {
        const int32_t id = ids[i];
        ids[i] = ids[count - 1 - i];
        ids[count - 1 - i] = id;
    }
}

static void move_end_to_front(int32_t *ids, int64_t count, int64_t moved)
{
    reverse(ids, count);
    reverse(ids, moved);
    reverse(ids + moved, count - moved);
}

static nw_status count_by_text(nw_sweep *sweep, const nw_windows *windows)
{
    nw_text_use *uses = sweep->picked.by_text = calloc((size_t)sweep->options->calib.count, sizeof *uses);
    if (!uses)
        return nw_fail(NW_FAILED, "out of memory");
    for (int64_t window = 0; window < windows->count; window++) {
        nw_text_use *use = &uses[windows->texts[window]];
        ++*(window < windows->count - windows->held_out ? &use->windows : &use->held_out);
    }
    return NW_OK;
}

static nw_window_request request_for(const nw_sweep *sweep, nw_calibration_use use, int64_t samples,
                                     int64_t held_out)
{
    return (nw_window_request){.length = sweep->extent.length,
                               .count = samples ? samples : NW_DEFAULT_SAMPLES,
                               .held_out = held_out,
                               .count_is_due = samples > 0,
                               .pick = sweep->options->pick,
                               .seed = (uint64_t)sweep->options->seed,
                               .draws_again = use == NW_TRAINING_AFTER_A_FIT};
}

nw_status nw_peek_at_calibration(const nw_sweep *sweep, nw_calibration_use use, int64_t samples,
                                 int64_t held_out, nw_windows *windows)
{
    const nw_sweep_options *options = sweep->options;
    const nw_window_request request = request_for(sweep, use, samples, held_out);
    return read_windows(options, sweep->model->path, options->calib, options->calib_shares, &request, windows,
                        NULL);
}

static nw_status read_calibration(nw_sweep *sweep, nw_calibration_use use)
{
    const nw_sweep_options *options = sweep->options;
    if (options->calib.count == 0)
        return nw_fail(NW_BAD_INPUT, "calibration text is needed: give --calib TEXT");
    NW_TRY(nw_window_length(options, sweep->model, &sweep->extent.length));
    nw_window_request request =
        request_for(sweep, use, options->samples,
                    use == NW_FITTING ? 0 : nw_held_out_windows(sweep->extent.length, options->samples));
    request.traces = true;
    nw_windows windows = {0};
    nw_status status = read_windows(options, sweep->model->path, options->calib, options->calib_shares,
                                    &request, &windows, NULL);
    if (status == NW_OK)
        status = count_by_text(sweep, &windows);
    free(windows.texts);
    sweep->ids = windows.ids;
    sweep->extent.windows[0] = windows.count;
    sweep->extent.text_bytes = windows.reading_bytes;
    NW_TRY(status);
    NW_TRY(nw_check_ids(sweep, windows.ids, windows.count * request.length));
    const int64_t picked = windows.picked * request.length;
    NW_TRY(nw_judge_calibration(windows.ids, picked, nw_widest_input(sweep->model)));
    sweep->picked.windows = windows.picked;
    sweep->picked.hash = nw_hash(windows.ids, (size_t)picked * sizeof *windows.ids, 0);
    sweep->extent.held_out = windows.held_out;
    move_end_to_front(windows.ids, windows.count * request.length, windows.held_out * request.length);
    if (windows.count < windows.picked + windows.held_out)
        nw_log("the text has no more, so %lld of its %lld windows are held out to judge the result by",
               (long long)windows.held_out, (long long)windows.count);
    return NW_OK;
}

nw_status nw_read_calibration(nw_sweep *sweep, nw_calibration_use use)
{
    nw_extent *extent = &sweep->extent;
    NW_TRY(nw_cluster_agree(sweep->cluster, sweep->coordinates ? read_calibration(sweep, use) : NW_OK));
    nw_cluster_broadcast(sweep->cluster, &extent->held_out, sizeof extent->held_out, 0);
    nw_cluster_broadcast(sweep->cluster, &sweep->picked.windows, sizeof sweep->picked.windows, 0);
    nw_cluster_broadcast(sweep->cluster, &extent->length, sizeof extent->length, 0);
    nw_cluster_broadcast(sweep->cluster, &extent->text_bytes, sizeof extent->text_bytes, 0);
    nw_cluster_broadcast(sweep->cluster, extent->windows, sizeof extent->windows, 0);
    return nw_broadcast_ids(sweep->cluster, NW_OK, &sweep->ids, extent->windows[0] * extent->length);
}

nw_status nw_note_calibration(const nw_sweep *sweep, json_t *settings)
{
    const nw_extent *extent = &sweep->extent;
    json_t *notes = json_pack("{ss sI sI ss ss}", "calib", nw_hash_hex(sweep->picked.hash).text, "samples",
                              (json_int_t)sweep->picked.windows, "seq-len", (json_int_t)extent->length,
                              "pick", sweep->options->pick == NW_PICK_FIRST ? "first" : "random", "precision",
                              nw_precision_name(sweep->options->precision));
    int failed = json_object_update(settings, notes);
    json_decref(notes);
    return failed ? nw_fail(NW_FAILED, "out of memory") : NW_OK;
}
