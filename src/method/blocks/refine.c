/* Rounding to a block format with error feedback.
 *
 * The most important columns should be rounded first, while many others can still make up for them. Columns
 * that share a scale must stay together, so the order is nested: blocks by importance, the groups within
 * each, and the columns, or grid points, within those. */
#include <math.h>
#include <stdlib.h>

#include "encoding/encoding.h"
#include "kernels/gemm.h"
#include "method/blocks/blocks.h"
#include "method/blocks/schemes.h"
#include "method/refine/feedback.h"
#include "method/refine/refine.h"

enum { GRID_RUN = 8, LEVELS = 3 };

/* A column, with the importance and the number of its block, its group and its run. */
typedef struct {
    double importances[LEVELS];
    int64_t parts[LEVELS], place;
} ranked_column;

/* Arrays are in the order of the factor, which is visited from its end. */
typedef struct {
    nw_refining *refining;
    nw_tensor *result;
    nw_block_format format;
    nw_triangle factor;
    nw_feedback feedback;
    ranked_column *ranked;
    int64_t *order;        /* [columns]: the matrix's column */
    int64_t *places;       /* [columns]: where a stored row has that column */
    float *scales, *ridge; /* [columns], for nw_cholesky */
    float *weights;        /* [columns] */
    float *shares;         /* [blocks, block, block]: each block's feedback within itself */
} blocks_refining;

static void load_target(void *context, nw_range band, nw_range columns, float *out);
static void round_block(void *context, const nw_feedback_group *block);

static void set_up(blocks_refining *work, const nw_layout *layout, int64_t own_rows, nw_pool *pool)
{
    const int64_t columns = layout->columns;
    work->format = nw_block_format_of(layout);
    work->factor = nw_cholesky_alloc(pool, columns, work->format.block);
    work->feedback = (nw_feedback){.factor = &work->factor,
                                   .group = work->format.block,
                                   .load = load_target,
                                   .round = round_block,
                                   .context = work,
                                   .scratch_per_row = 3 * (int64_t)work->format.block,
                                   .residuals = NW_NEW(pool, float, own_rows *columns)};
    work->ranked = NW_NEW(pool, ranked_column, columns);
    work->order = NW_NEW(pool, int64_t, columns);
    work->places = NW_NEW(pool, int64_t, columns);
    work->scales = NW_NEW(pool, float, columns);
    work->ridge = NW_NEW(pool, float, columns);
    work->weights = NW_NEW(pool, float, columns);
    work->shares = NW_NEW(pool, float, columns * work->format.block);
}

static int run_length(const nw_block_format *format)
{
    return format->grid ? GRID_RUN : 1;
}

static int by_nested_importance(const void *first, const void *second)
{
    const ranked_column *a = first, *b = second;
    for (int level = 0; level < LEVELS; level++) {
        if (a->importances[level] != b->importances[level])
            return a->importances[level] < b->importances[level] ? -1 : 1;
        if (a->parts[level] != b->parts[level])
            return a->parts[level] < b->parts[level] ? -1 : 1;
    }
    return a->place < b->place ? -1 : 1;
}

static void order_columns(const blocks_refining *work)
{
    const int64_t columns = work->factor.size;
    const int64_t widths[LEVELS] = {work->format.block, work->format.group, run_length(&work->format)};
    const nw_layout *layout = &work->result->layout;
    const float *sizes = work->refining->sizes;
    float largest = 0;
    for (int level = 0; level < LEVELS; level++)
        for (int64_t first = 0; first < columns; first += widths[level]) {
            double importance = 0;
            for (int64_t j = first; j < first + widths[level]; j++) {
                const float size = sizes[nw_column_at(layout, j)];
                importance += (double)size * size;
            }
            for (int64_t j = first; j < first + widths[level]; j++) {
                work->ranked[j].importances[level] = importance;
                work->ranked[j].parts[level] = first;
                work->ranked[j].place = j;
                largest = fmaxf(largest, sizes[j]);
            }
        }
    qsort(work->ranked, (size_t)columns, sizeof *work->ranked, by_nested_importance);
    for (int64_t at = 0; at < columns; at++) {
        work->places[at] = work->ranked[at].place;
        work->order[at] = nw_column_at(layout, work->places[at]);
        work->scales[at] = 1 / largest;
        work->ridge[at] = fmaxf(powf(sizes[work->order[at]] / largest, 2), 1e-20F);
    }
}

/* With L the block's square of the factor, an error d in run r costs |d L_rr|^2, of which the search sees the
 * diagonal, and is best made up for by adding -d L_rr inv(L)_rk to each earlier column k. */
static void prepare_block(const blocks_refining *work, int64_t first)
{
    const nw_triangle *factor = &work->factor;
    const nw_panel panel = nw_triangle_panel(factor, first / factor->panel);
    const int64_t block = work->format.block, run = run_length(&work->format), at = first - panel.first;
    const float *inverse = nw_cholesky_inverse(factor, first / factor->panel) + at * factor->panel + at;
    double importances[NW_MAX_BLOCK] = {0};
    for (int64_t j = 0; j < block; j++) {
        const float *row = panel.values + (at + j) * panel.end + first;
        float *shares = work->shares + (first + j) * block;
        for (int64_t start = j / run * run, i = start; i <= j; i++) {
            importances[j] += (double)row[i] * row[i];
            for (int64_t k = 0; k < start; k++)
                shares[k] -= row[i] * inverse[i * factor->panel + k];
        }
    }
    nw_block_weights((int)block, importances, work->weights + first);
}

static void load_target(void *context, nw_range band, nw_range columns, float *out)
{
    const blocks_refining *work = context;
    for (int64_t row = 0; row < band.count; row++) {
        const float *target = work->refining->target + (band.first + row) * work->factor.size;
        for (int64_t at = 0; at < columns.count; at++)
            out[row * columns.count + at] = target[work->order[columns.first + at]];
    }
}

/* From the factor's order to the stored one. */
static void put_block(const blocks_refining *work, int64_t row, const int64_t *places,
                      const nw_block_scales *scales, const int8_t *codes)
{
    const int block = work->format.block, group = work->format.group;
    const int64_t first = places[0] / block * block;
    nw_block_scales stored = *scales;
    int8_t stored_codes[NW_MAX_BLOCK];
    for (int j = 0; j < block; j++)
        stored_codes[places[j] - first] = codes[j];
    for (int g = 0, j = 0; j < block; g++, j += group) {
        stored.steps[(places[j] - first) / group] = scales->steps[g];
        stored.mins[(places[j] - first) / group] = scales->mins[g];
    }
    nw_put_block(work->result, row, first, &stored, stored_codes);
}

/* kept[rows, columns], as nw_rounding has it, with room for one more row. */
static void find_kept(const blocks_refining *work, const nw_feedback_group *block, float *kept)
{
    const nw_tensor *weights = work->refining->problem->weights;
    const int64_t width = block->columns.count, *places = work->places + block->columns.first,
                  first = places[0] / width * width;
    float *stored = kept + block->band.count * width;
    for (int64_t row = 0; row < block->band.count; row++) {
        nw_widen_places(weights, &work->result->layout, work->refining->own.first + block->band.first + row,
                        first, width, stored);
        for (int64_t j = 0; j < width; j++)
            kept[row * width + j] = stored[places[j] - first] != 0;
    }
}

static void round_block(void *context, const nw_feedback_group *block)
{
    const blocks_refining *work = context;
    const int64_t width = block->columns.count, first = block->columns.first, rows = block->band.count;
    nw_rounding rounding = {
        .format = &work->format, .weights = work->weights + first, .feedback = work->shares + first * width};
    float *values = block->scratch, *kept = values + rows * width;
    if (work->refining->keeps_zeros)
        find_kept(work, block, kept);
    for (int64_t row = 0; row < rows; row++)
        memcpy(values + row * width, block->errors + row * block->error_stride,
               (size_t)width * sizeof *values);
    nw_gemm(rows, width, width, 1, nw_row_major(block->residuals, block->residual_stride),
            nw_row_major(block->inverse, block->inverse_stride), 1, values, width);
    for (int64_t top = 0; top < rows; top += NW_ROUNDING_ROWS) {
        nw_block_scales scales[NW_ROUNDING_ROWS];
        int8_t codes[NW_ROUNDING_ROWS * NW_MAX_BLOCK];
        const int64_t count = nw_min(NW_ROUNDING_ROWS, rows - top);
        rounding.kept = work->refining->keeps_zeros ? kept + top * width : NULL;
        float given[NW_ROUNDING_ROWS];
        rounding.given = nw_given_scales(
            work->result, (nw_range){work->refining->own.first + block->band.first + top, count},
            work->places[first], given);
        nw_round_blocks(&rounding, count, values + top * width, width, scales, codes);
        for (int64_t row = 0; row < count; row++)
            put_block(work, work->refining->own.first + block->band.first + top + row, work->places + first,
                      &scales[row], codes + row * width);
    }
    for (int64_t row = 0; row < rows; row++)
        for (int64_t j = 0; j < width; j++)
            block->errors[row * block->error_stride + j] -= values[row * width + j];
}

static nw_status refine(nw_refining *refining, nw_tensor *result, nw_pool *pool)
{
    const nw_layout *layout = &result->layout;
    if (nw_is_f16_type(layout)) {
        for (int64_t row = 0; row < refining->own.count; row++) {
            nw_restore_zeros(refining, row, refining->target + row * layout->columns);
            nw_put_f16_row(result, refining->own.first + row, refining->target + row * layout->columns);
        }
        return NW_OK;
    }
    blocks_refining work = {.refining = refining, .result = result};
    set_up(&work, layout, refining->own.count, pool);
    NW_TRY(nw_agree_to_go_on(refining->cluster, pool));
    order_columns(&work);
    double log_total = 0;
    for (int64_t j = 0; j < layout->columns; j++)
        log_total += log((double)work.ridge[j]);
    const nw_cholesky_input input = {&refining->hessian, work.order, work.scales, work.ridge,
                                     refining->problem->even_share *
                                         exp(log_total / (double)layout->columns)};
    NW_TRY(nw_refine_cholesky(refining, &input, nw_refine_damping(refining), &work.factor));
    if (isinf(refining->damping))
        return NW_OK;
#pragma omp parallel for schedule(static)
    for (int64_t first = 0; first < layout->columns; first += work.format.block)
        prepare_block(&work, first);
    return nw_each_band(refining, nw_feedback_scratch_per_row(&work.feedback), nw_feed_back_band,
                        &work.feedback);
}

static int64_t peak_bytes(const nw_workload *load)
{
    blocks_refining work = {0};
    nw_pool pool = NW_COUNTING_POOL;
    set_up(&work, &load->layout, load->own_rows, &pool);
    return pool.bytes + nw_max(nw_cholesky_bytes(&work.factor),
                               nw_each_band_bytes(load, nw_feedback_scratch_per_row(&work.feedback)));
}

static void add_work(const nw_layout *layout, nw_method_work *work)
{
    enum { SEARCHES = 2 }; /* each group is fitted before and after the feedback reaches it */
    work->flops += nw_triangular_flops(layout);
    work->weights += SEARCHES * nw_rounding_passes(layout) * (double)layout->rows * (double)layout->columns;
}

const nw_refine_step nw_blocks_refine_step = {refine, peak_bytes, add_work};
