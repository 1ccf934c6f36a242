#include "commands/compress/held_out.h"

#include <math.h>

#include "base/log.h"
#include "calibrate/sinks.h"
#include "commands/eval/head.h"

/* Small models showed 7 times the KL divergence of their fitted windows with 8 tokens for each column,
 * and 2.4 times with 64. Below the second figure, int8's own noise is most of it. */
#define OVERFITTED_RATIO 3.0
#define NEGLIGIBLE_KL 0.01

static int64_t scored_windows(const nw_extent *extent)
{
    return nw_min(2 * extent->held_out, extent->windows[NW_FOLLOWED_STREAM]);
}

static double mean_of(const nw_extent *extent, const float *divergences, nw_range windows)
{
    const int64_t joined = nw_joined_tokens(extent->length);
    double total = 0;
    for (int64_t window = windows.first; window < windows.first + windows.count; window++)
        for (int64_t token = 0; token < joined; token++)
            total += divergences[window * extent->length + token];
    return fmax(total / (double)(windows.count * joined), 0);
}

static nw_status write_scores(const nw_extent *extent, const float *divergences, nw_store *store)
{
    const int64_t held_out = extent->held_out;
    double worst = 0;
    for (int64_t window = 0; window < held_out; window++)
        worst = fmax(worst, mean_of(extent, divergences, (nw_range){window, 1}));
    json_t *record = json_pack(
        "{sI sI sf sf sf}", "windows", (json_int_t)held_out, "tokens",
        (json_int_t)held_out * nw_joined_tokens(extent->length), "kl",
        mean_of(extent, divergences, (nw_range){0, held_out}), "kl_worst_window", worst, "kl_fitted",
        mean_of(extent, divergences, (nw_range){held_out, scored_windows(extent) - held_out}));
    const nw_status status = record ? nw_store_write_record(store, NW_RECORD_HELD_OUT, record)
                                    : nw_fail(NW_FAILED, "out of memory");
    json_decref(record);
    return status;
}

static nw_status score(nw_sweep *sweep, nw_compression *work, nw_scores *scores, nw_pool *pool)
{
    const nw_extent *extent = &sweep->extent;
    const int64_t windows = scored_windows(extent), joined = nw_joined_tokens(extent->length);
    /* Any token serves as the target of a divergence. */
    int32_t *targets = NW_NEW(pool, int32_t, windows * extent->length);
    NW_TRY(nw_cluster_agree(sweep->cluster, nw_pool_status(pool)));
    for (int64_t at = 0; at < windows * extent->length; at++)
        targets[at] = at % extent->length < joined ? 0 : -1;
    const bool has_head = nw_recipe_compresses(&work->recipe, NW_HEAD);
    const nw_scored_model models[] = {
        {sweep, work->statistics.stream, has_head ? &work->tables.packed.tensors[NW_HEAD] : NULL},
        {sweep, NW_DENSE_STREAM, NULL}};
    NW_TRY(nw_head_score(models, 2, windows, targets, scores));
    return nw_cluster_agree(sweep->cluster,
                            sweep->coordinates ? write_scores(extent, scores->divergences, work->output.store)
                                               : NW_OK);
}

nw_status nw_score_held_out(nw_sweep *sweep, void *compression)
{
    if (sweep->extent.held_out == 0)
        return NW_OK;
    nw_meter_enter(&sweep->meter, NW_PHASE_CALIBRATE);
    NW_TRY(nw_cluster_agree(sweep->cluster, nw_loader_wait(&sweep->loader)));
    nw_pool pool = {0};
    nw_scores scores = {0};
    const nw_status status = score(sweep, compression, &scores, &pool);
    nw_scores_free(&scores);
    nw_pool_free(&pool);
    return status;
}

int64_t nw_score_held_out_bytes(const nw_model *model, const nw_extent *extent, bool with_shared)
{
    nw_extent scored = *extent;
    scored.windows[0] = scored_windows(extent);
    return nw_head_bytes((const nw_model *[]){model, model}, 2, extent, with_shared) +
           nw_head_lasting_bytes(&scored, 2);
}

void nw_report_held_out(const char *name, const json_t *store)
{
    const json_t *scores = json_object_get(store, "held_out");
    if (!scores) {
        nw_log("no window was held out, so nothing says how good the result is; score it with nowag eval");
        return;
    }
    const double unseen = json_number_value(json_object_get(scores, "kl")),
                 fitted = json_number_value(json_object_get(scores, "kl_fitted"));
    nw_log("%s%sKL divergence from the dense model: %.3g on held-out windows, and %.3g on fitted ones",
           name ? name : "", name ? ": " : "", unseen, fitted);
    if (unseen > NEGLIGIBLE_KL && unseen > OVERFITTED_RATIO * fitted)
        nw_warn("the result fits its calibration far better than other text, so the calibration was too "
                "little; more of "
                "--samples and --refine-samples would give a better model");
}
