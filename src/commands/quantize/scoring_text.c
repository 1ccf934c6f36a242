#include "commands/quantize/scoring_text.h"

#include <stdlib.h>

#include "base/hash.h"
#include "base/log.h"
#include "base/numbers.h"
#include "commands/job_facts.h"
#include "commands/quantize/entries.h"
#include "sweep/ids.h"

/* Of the sweep's length. */
typedef struct {
    const int32_t *ids;
    int64_t count;
} window_list;

typedef struct {
    int64_t length;
    window_list fitted, trained; /* by the compressions, and by distilling */
    window_list judged[2];       /* the windows that each of those holds out, and makes its choices by */
} seen_windows;

static bool has_window(window_list list, int64_t length, const int32_t *window)
{
    for (int64_t at = 0; at < list.count; at++)
        if (memcmp(list.ids + at * length, window, (size_t)length * sizeof *window) == 0)
            return true;
    return false;
}

static bool was_fitted(const seen_windows *seen, const int32_t *window)
{
    return has_window(seen->fitted, seen->length, window) || has_window(seen->trained, seen->length, window);
}

static bool was_judged(const seen_windows *seen, const int32_t *window)
{
    return has_window(seen->judged[0], seen->length, window) ||
           has_window(seen->judged[1], seen->length, window);
}

/* Gives how many there are of them, at most `wanted`, and unless `kept` is NULL moves them there. */
static int64_t gather_unseen(const seen_windows *seen, const nw_windows *windows, bool takes_judged,
                             int64_t wanted, int32_t *kept)
{
    int64_t count = 0;
    for (int64_t at = windows->count - windows->held_out; at < windows->count && count < wanted; at++) {
        const int32_t *window = windows->ids + at * seen->length;
        if (was_fitted(seen, window) || (!takes_judged && was_judged(seen, window)))
            continue;
        if (kept)
            memmove(kept + count * seen->length, window, (size_t)seen->length * sizeof *window);
        count++;
    }
    return count;
}

static nw_status take_spare_windows(const nw_sweep *sweep, const nw_job *job, const seen_windows *seen,
                                    nw_windows *windows)
{
    const int64_t wanted = job->eval.windows ? job->eval.windows : nw_held_out_windows(seen->length, 0),
                  taken = seen->judged[0].count + seen->judged[1].count + seen->trained.count;
    const nw_log_level level = nw_log_set_level(NW_LOG_SILENT);
    const nw_status status =
        nw_peek_at_calibration(sweep, NW_FITTING_AND_JUDGING, job->sweep.samples, wanted + taken, windows);
    nw_log_set_level(level);
    NW_TRY(status);
    const bool takes_judged = gather_unseen(seen, windows, false, wanted, NULL) == 0;
    windows->count = gather_unseen(seen, windows, takes_judged, wanted, windows->ids);
    if (windows->count == 0)
        return nw_fail(NW_BAD_INPUT,
                       "the calibration takes all of its text, which leaves none to score on; give "
                       "--text, more text or fewer --samples");
    if (windows->count < wanted)
        nw_warn("the calibration leaves only %lld window%s to score on; give --text for more",
                (long long)windows->count, windows->count == 1 ? "" : "s");
    return NW_OK;
}

static nw_status read_given_text(const nw_sweep *sweep, const nw_job *job, nw_windows *windows)
{
    const nw_window_request request = {
        .length = sweep->extent.length, .count = job->eval.windows, .pick = NW_PICK_FIRST};
    NW_TRY(nw_read_text_windows(&job->sweep, job->model, job->eval.text, &request, windows, NULL));
    return nw_check_ids(sweep, windows->ids, windows->count * request.length);
}

static nw_status describe(const nw_job *job, const seen_windows *seen, const nw_windows *windows,
                          json_t **facts)
{
    int64_t fitted = 0, judged = 0;
    for (int64_t at = 0; at < windows->count; at++) {
        fitted += was_fitted(seen, windows->ids + at * seen->length);
        judged += was_judged(seen, windows->ids + at * seen->length);
    }
    if (fitted > 0)
        nw_warn("%lld of the %lld windows of --text are calibration windows too, so the scores will flatter",
                (long long)fitted, (long long)windows->count);
    const nw_strings texts = job->eval.text.count ? job->eval.text : job->sweep.calib;
    json_t *names = json_array();
    for (int64_t text = 0; text < texts.count; text++)
        json_array_append_new(names, nw_name_of_path(texts.items[text]));
    const uint64_t hash =
        nw_hash(windows->ids, (size_t)(windows->count * seen->length) * sizeof *windows->ids, 0);
    *facts = json_pack("{so sb sI sI sI sI ss}", "texts", names, "from_calibration",
                       job->eval.text.count == 0, "windows", (json_int_t)windows->count, "seq_len",
                       (json_int_t)seen->length, "fitted_windows", (json_int_t)fitted, "judged_windows",
                       (json_int_t)judged, "text_fingerprint", nw_hash_hex(hash).text);
    return *facts ? NW_OK : nw_fail(NW_FAILED, "out of memory");
}

static nw_status read_distilled_windows(const nw_sweep *sweep, const nw_job *job, nw_windows *windows)
{
    const int64_t length = sweep->extent.length,
                  samples = nw_distilling_samples(job, length, sweep->picked.windows);
    NW_TRY(nw_peek_at_calibration(sweep, NW_TRAINING_AFTER_A_FIT, samples,
                                  nw_held_out_windows(length, samples), windows));
    return windows->held_out > 0
               ? NW_OK
               : nw_fail(NW_BAD_INPUT, "--distill needs at least two windows of calibration text");
}

nw_status nw_find_scoring_text(const nw_sweep *sweep, const nw_job *job, nw_windows *windows, json_t **facts)
{
    const nw_extent *extent = &sweep->extent;
    if (extent->length < 2)
        return nw_fail(NW_BAD_INPUT,
                       "--seq-len must be at least 2, since a window's first token is not scored");
    nw_windows distilled = {0};
    nw_status status = job->quantize.distills ? read_distilled_windows(sweep, job, &distilled) : NW_OK;
    const int64_t trained = distilled.count - distilled.held_out;
    const seen_windows seen = {
        extent->length,
        {sweep->ids + extent->held_out * extent->length, extent->windows[0] - extent->held_out},
        {distilled.ids, trained},
        {{sweep->ids, extent->held_out},
         {distilled.ids ? distilled.ids + trained * extent->length : NULL, distilled.held_out}}};
    if (status == NW_OK)
        status = job->eval.text.count ? read_given_text(sweep, job, windows)
                                      : take_spare_windows(sweep, job, &seen, windows);
    if (status == NW_OK)
        status = describe(job, &seen, windows, facts);
    free(distilled.ids);
    return status;
}
