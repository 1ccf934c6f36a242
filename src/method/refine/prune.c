/* Pruning by ADMM (after Boza, 2024), with a mask that tightens step by step under NoWag's score.
 * It works on weights multiplied by their channel's size, where the covariance has a unit diagonal. */
#include <math.h>

#include "method/normalize.h"
#include "method/refine/refine.h"

/* The mask reaches its final size after these, and then stays while the weights settle. */
enum { MASK_STEPS = 11 };

typedef struct {
    nw_refining *refining;
    nw_tensor *result;
    nw_triangle factor;
    float *column_scales, *row_scales; /* r1 and r2 of the dense weights */
    float *sums;                       /* [own rows, columns]: the free weights plus the duals */
    float *duals;                      /* [own rows, columns] */
} admm;

static void score_row(const void *context, int64_t row, float *scores)
{
    const admm *job = context;
    int64_t columns = job->factor.size;
    const float *sums = job->sums + (row - job->refining->own.first) * columns,
                row_factor = 1 / job->row_scales[row];
    for (int64_t j = 0; j < columns; j++) {
        float score = fabsf(sums[j]) / job->column_scales[j] * row_factor;
        scores[j] = score >= 0 ? score : 0;
    }
}

static void step_band(void *context, nw_range band, float *scratch)
{
    const admm *job = context;
    const nw_refining *refining = job->refining;
    int64_t columns = job->factor.size, start = band.first * columns;
    float *restrict sums = job->sums + start, *restrict duals = job->duals + start;
    const float *target = refining->target + start, *sizes = refining->sizes;
    for (int64_t row = 0; row < band.count; row++) {
        const uint8_t *mask = job->result->mask + (refining->own.first + band.first + row) *
                                                      nw_mask_row_bytes(&job->result->layout);
        for (int64_t j = 0, at = row * columns; j < columns; j++, at++) {
            float masked = (float)(mask[j >> 3] >> (j & 7) & 1) * sums[at];
            duals[at] = sums[at] - masked;
            sums[at] = masked - duals[at] - target[at] * sizes[j];
        }
    }
    nw_factor_solve(&job->factor, sums, band.count, scratch);
    for (int64_t row = 0; row < band.count; row++)
        for (int64_t j = 0, at = row * columns; j < columns; j++, at++)
            sums[at] = target[at] * sizes[j] + sums[at] + duals[at];
}

static nw_status choose_mask(admm *job, int step)
{
    const nw_layout *layout = &job->result->layout;
    nw_selection selection = {score_row, job, layout, job->result->mask};
    if (step >= MASK_STEPS)
        return nw_select_final(job->refining->cluster, job->refining->problem, &selection);
    int64_t size = layout->rows * layout->columns;
    /* The easy choices go first and fast, which leaves most of the steps for the close ones. */
    double share = 1 - pow(1 - (double)step / MASK_STEPS, 3);
    int64_t removed = nw_removed_count(share, size - layout->kept);
    return nw_select_overall(job->refining->cluster, &selection, size - removed, layout->group != 0);
}

/* Back to the weights' own scale and type, into `duals`. */
static void narrow_band(void *context, nw_range band, __attribute__((unused)) float *scratch)
{
    const admm *job = context;
    int64_t columns = job->factor.size;
    nw_dtype dtype = job->result->layout.dtype;
    for (int64_t row = band.first; row < band.first + band.count; row++) {
        float *sums = job->sums + row * columns;
        for (int64_t j = 0; j < columns; j++)
            sums[j] /= job->refining->sizes[j];
        nw_narrow(dtype, sums, columns, (char *)job->duals + row * columns * nw_dtype_bytes(dtype));
    }
}

nw_status nw_refine_pruned(nw_refining *refining, nw_tensor *result, nw_pool *pool)
{
    int64_t columns = result->layout.columns, rows = refining->own.count;
    admm job = {refining,
                result,
                nw_factor_alloc(pool, columns, 1),
                NW_NEW(pool, float, columns),
                NW_NEW(pool, float, result->layout.rows),
                NW_NEW(pool, float, rows *columns),
                NW_NEW(pool, float, rows *columns)};
    float *scales = NW_NEW(pool, float, columns), *ridge = NW_NEW(pool, float, columns);
    NW_TRY(nw_agree_to_go_on(refining->cluster, pool));
    NW_TRY(nw_normalize_scales(refining->cluster, refining->problem->weights,
                               refining->problem->settings.normalize, false, job.column_scales,
                               job.row_scales));
    /* The mask swings to and fro unless ADMM's penalty keeps pace with the damping. The system is divided by
     * it. */
    double damping = nw_refine_damping(refining), penalty = 1 + damping / 2;
    for (int64_t j = 0; j < columns; j++) {
        scales[j] = (float)(1 / (refining->sizes[j] * sqrt(penalty)));
        ridge[j] = (float)(1 / penalty);
    }
    nw_factoring damped = {.source = &refining->covariance, .scales = scales, .ridge = ridge, .shift = 1};
    NW_TRY(nw_refine_factor(refining, &damped, damping, &job.factor));
    if (isinf(refining->damping))
        return NW_OK;

    for (int64_t row = 0; row < rows; row++)
        for (int64_t j = 0, at = row * columns; j < columns; j++, at++)
            job.sums[at] = refining->target[at] * refining->sizes[j];
    for (int step = 1; step <= NW_ADMM_STEPS; step++) {
        if (step <= MASK_STEPS)
            NW_TRY(choose_mask(&job, step));
        NW_TRY(nw_each_band(refining, job.factor.panel, step_band, &job));
    }
    NW_TRY(nw_each_band(refining, 0, narrow_band, &job));
    return nw_keep_masked(refining->cluster, job.duals, refining->own.first, result);
}
