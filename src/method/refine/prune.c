/* Pruning by ADMM (after Boza, 2024), with a mask that tightens step by step under NoWag's score, less
 * its column norms, which would only distort what the Hessian says of a column.
 * It works on weights multiplied by their channel's size, where the Hessian H has a unit diagonal.
 * With T the target, W the free weights, U the duals and rho the penalty, a step is
 *
 *     Z = mask * (W + U),    U = W + U - Z,    W = T + (Z - U - T) inv((H + damping I) / rho + I). */
#include <math.h>

#include "method/normalize.h"
#include "method/prune/prune.h"
#include "method/refine/refine.h"

/* The mask reaches its final size after MASK_STEPS, and then stays while the weights settle. */
enum { MASK_STEPS = 11, ADMM_STEPS = 14 };

typedef struct {
    nw_refining *refining;
    nw_tensor *result;
    nw_triangle factor;
    float *column_scales, *row_scales; /* r1 and r2 of the dense weights */
    float *sums;                       /* [own rows, columns]: the free weights plus the duals */
    float *duals;                      /* [own rows, columns] */
    float *scales, *ridge;             /* [columns]: as in nw_cholesky_input */
} admm;

static admm set_up(nw_pool *pool, const nw_layout *layout, int64_t own_rows)
{
    return (admm){.factor = nw_cholesky_alloc(pool, layout->columns, 1),
                  .column_scales = NW_NEW(pool, float, layout->columns),
                  .row_scales = NW_NEW(pool, float, layout->rows),
                  .sums = NW_NEW(pool, float, layout->columns *own_rows),
                  .duals = NW_NEW(pool, float, layout->columns *own_rows),
                  .scales = NW_NEW(pool, float, layout->columns),
                  .ridge = NW_NEW(pool, float, layout->columns)};
}

static void score_row(const void *context, int64_t row, float *scores)
{
    const admm *work = context;
    int64_t columns = work->factor.size;
    const float *sums = work->sums + (row - work->refining->own.first) * columns,
                row_factor = 1 / work->row_scales[row];
    for (int64_t j = 0; j < columns; j++) {
        float score = fabsf(sums[j]) / work->column_scales[j] * row_factor;
        scores[j] = score >= 0 ? score : 0;
    }
    nw_restore_zeros(work->refining, row - work->refining->own.first, scores);
}

static void step_band(void *context, nw_range band, float *scratch)
{
    const admm *work = context;
    const nw_refining *refining = work->refining;
    int64_t columns = work->factor.size, start = band.first * columns;
    float *restrict sums = work->sums + start, *restrict duals = work->duals + start;
    const float *target = refining->target + start, *sizes = refining->sizes;
    for (int64_t row = 0; row < band.count; row++) {
        const uint8_t *mask = work->result->mask + (refining->own.first + band.first + row) *
                                                       nw_mask_row_bytes(&work->result->layout);
        for (int64_t j = 0, at = row * columns; j < columns; j++, at++) {
            float masked = (float)(mask[j >> 3] >> (j & 7) & 1) * sums[at];
            duals[at] = sums[at] - masked;
            sums[at] = masked - duals[at] - target[at] * sizes[j];
        }
    }
    nw_cholesky_solve(&work->factor, sums, band.count, scratch);
    for (int64_t row = 0; row < band.count; row++)
        for (int64_t j = 0, at = row * columns; j < columns; j++, at++)
            sums[at] = target[at] * sizes[j] + sums[at] + duals[at];
}

static nw_status choose_mask(admm *work, int step)
{
    const nw_layout *layout = &work->result->layout;
    nw_selection selection = {score_row, work, layout, work->result->mask};
    if (step >= MASK_STEPS)
        return nw_select_final(work->refining->cluster, work->refining->problem, &selection);
    int64_t size = layout->rows * layout->columns;
    /* The easy choices go first and fast, which leaves most of the steps for the close ones. */
    double share = 1 - pow(1 - (double)step / MASK_STEPS, 3);
    int64_t removed = nw_removed_count(share, size - layout->kept);
    return nw_select_overall(work->refining->cluster, &selection, size - removed, layout->group != 0);
}

/* Back to the weights' own scale and type, into `duals`. */
static void narrow_band(void *context, nw_range band, __attribute__((unused)) float *scratch)
{
    const admm *work = context;
    int64_t columns = work->factor.size;
    nw_dtype dtype = work->result->layout.dtype;
    for (int64_t row = band.first; row < band.first + band.count; row++) {
        float *sums = work->sums + row * columns;
        for (int64_t j = 0; j < columns; j++)
            sums[j] /= work->refining->sizes[j];
        nw_restore_zeros(work->refining, row, sums);
        nw_narrow(dtype, sums, columns, (char *)work->duals + row * columns * nw_dtype_bytes(dtype));
    }
}

static nw_status prune(nw_refining *refining, nw_tensor *result, nw_pool *pool)
{
    int64_t columns = result->layout.columns, rows = refining->own.count;
    admm work = set_up(pool, &result->layout, rows);
    work.refining = refining;
    work.result = result;
    float *scales = work.scales, *ridge = work.ridge;
    NW_TRY(nw_agree_to_go_on(refining->cluster, pool));
    nw_problem by_rows = *refining->problem;
    const nw_normalize asked = by_rows.settings.normalize;
    by_rows.settings.normalize = asked == NW_NORMALIZE_BOTH ? NW_NORMALIZE_ROWS : asked;
    NW_TRY(nw_pruning_scales(refining->cluster, &by_rows, work.column_scales, work.row_scales));
    /* The mask oscillates unless the penalty grows with the damping. */
    double damping = nw_refine_damping(refining), penalty = 1 + damping / 2;
    for (int64_t j = 0; j < columns; j++) {
        scales[j] = (float)(1 / (refining->sizes[j] * sqrt(penalty)));
        ridge[j] = (float)(1 / penalty);
    }
    nw_cholesky_input damped = {.source = &refining->hessian, .scales = scales, .ridge = ridge, .shift = 1};
    NW_TRY(nw_refine_cholesky(refining, &damped, damping, &work.factor));
    if (isinf(refining->damping))
        return NW_OK;

    for (int64_t row = 0; row < rows; row++)
        for (int64_t j = 0, at = row * columns; j < columns; j++, at++)
            work.sums[at] = refining->target[at] * refining->sizes[j];
    for (int step = 1; step <= ADMM_STEPS; step++) {
        if (step <= MASK_STEPS)
            NW_TRY(choose_mask(&work, step));
        NW_TRY(nw_each_band(refining, work.factor.panel, step_band, &work));
    }
    NW_TRY(nw_each_band(refining, 0, narrow_band, &work));
    return nw_keep_masked(refining->cluster, &(nw_tensor){.values = work.duals}, refining->own.first, result);
}

static int64_t peak_bytes(const nw_workload *load)
{
    nw_pool counter = NW_COUNTING_POOL;
    const admm work = set_up(&counter, &load->layout, load->own_rows);
    const int64_t to_solve =
        nw_max(nw_cholesky_bytes(&work.factor), nw_each_band_bytes(load, work.factor.panel));
    const int64_t to_score = nw_max(nw_normalize_bytes(load->layout.columns, load->threads),
                                    nw_select_bytes(&load->layout, load->threads));
    return counter.bytes + nw_max(to_solve, to_score);
}

static void add_work(const nw_layout *layout, nw_method_work *work)
{
    work->flops += 2 * ADMM_STEPS * nw_triangular_flops(layout);
    work->weights += ADMM_STEPS * (double)layout->rows * (double)layout->columns;
    nw_add_masking_work(layout, MASK_STEPS - (layout->group != 0), work);
}

const nw_refine_step nw_prune_refine_step = {prune, peak_bytes, add_work};
