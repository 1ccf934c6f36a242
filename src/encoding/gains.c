#include "encoding/gains.h"

#include <math.h>

#include "base/memory.h"
#include "base/numbers.h"
#include "encoding/blocks/rescale.h"
#include "encoding/scheme.h"

/* With at most so many spans in a row, a 70B model has half a billion gains, whatever its blocks. */
enum { MOST_SPANS = 64, SPARSE_BLOCK = 32 };

/* What an encoding's real numbers allow. */
typedef struct {
    int64_t block; /* columns that share a scale of their own, or 0 */
    bool has_minimums, scales_columns;
    int64_t codebook; /* its floats */
} gain_places;

/* factors[] are the exponentials of the gains. */
typedef void row_folder(nw_tensor *tensor, const nw_gain_layout *gains, const float *factors, int64_t row);

typedef struct {
    gain_places (*places)(const nw_layout *layout);
    row_folder *fold_row;
} gain_row;

static float span_factor(const nw_gain_layout *gains, const float *factors, int64_t row, int64_t span)
{
    return factors[row] * factors[gains->first[NW_SPAN_GAINS] + row * gains->spans + span];
}

static void scale_stored(nw_dtype dtype, void *values, int64_t at, float factor)
{
    if (dtype == NW_F32)
        ((float *)values)[at] *= factor;
    else if (dtype == NW_BF16)
        ((uint16_t *)values)[at] = nw_to_bf16(nw_from_bf16(((uint16_t *)values)[at]) * factor);
    else
        ((uint16_t *)values)[at] = nw_to_f16(nw_from_f16(((uint16_t *)values)[at]) * factor);
}

static gain_places gguf_places(const nw_layout *layout)
{
    const nw_block_format *format = &nw_gguf_types[layout->type].format;
    return layout->type == NW_TYPE_F16
               ? (gain_places){0}
               : (gain_places){.block = format->block, .has_minimums = format->most_min > 0};
}

static void fold_gguf_row(nw_tensor *tensor, const nw_gain_layout *gains, const float *factors, int64_t row)
{
    const nw_gguf_type_row *type = &nw_gguf_types[tensor->layout.type];
    uint8_t *bytes = tensor->codes + row * nw_gguf_row_bytes(&tensor->layout);
    const float *minimums = factors + gains->first[NW_MINIMUM_GAINS] + row * gains->spans;
    for (int64_t first = 0; first < tensor->layout.columns;
         first += type->format.block, bytes += type->bytes) {
        const int64_t span = first / gains->span;
        const float factor = span_factor(gains, factors, row, span);
        nw_gguf_rescale(tensor->layout.type, bytes, factor,
                        type->format.most_min ? factor * minimums[span] : 1);
    }
}

static gain_places integer_places(const nw_layout *layout)
{
    return (gain_places){.block = layout->group};
}

static void fold_integer_row(nw_tensor *tensor, const nw_gain_layout *gains, const float *factors,
                             int64_t row)
{
    const nw_layout *layout = &tensor->layout;
    const int64_t groups = layout->columns / layout->group;
    for (int64_t group = 0; group < groups; group++)
        scale_stored(layout->dtype, tensor->values, row * groups + group,
                     span_factor(gains, factors, row, group * layout->group / gains->span));
}

/* A scale of one byte moves in steps far larger than a gain, and one that rows share belongs to none of them.
 */
static gain_places scheme_places(const nw_layout *layout)
{
    const nw_scheme_row *scheme = nw_scheme_of(layout);
    return scheme->codes == NW_E2M1_CODES || scheme->scale_rows
               ? (gain_places){0}
               : (gain_places){.block = layout->group, .has_minimums = scheme->is_mlx};
}

static void fold_scheme_row(nw_tensor *tensor, const nw_gain_layout *gains, const float *factors, int64_t row)
{
    const float *minimums = factors + gains->first[NW_MINIMUM_GAINS] + row * gains->spans;
    for (int64_t group = 0, first = 0; first < tensor->layout.columns;
         group++, first += tensor->layout.group) {
        const float factor = span_factor(gains, factors, row, first / gains->span),
                    on_bias = nw_gains_of_kind(gains, NW_MINIMUM_GAINS)
                                  ? factor * minimums[first / gains->span]
                                  : 0;
        nw_scheme_set_scale(tensor, row, group, factor * nw_scheme_scale(tensor, row, group),
                            on_bias * nw_scheme_bias(tensor, row, group));
    }
}

static gain_places sparse_places(__attribute__((unused)) const nw_layout *layout)
{
    return (gain_places){.block = SPARSE_BLOCK, .scales_columns = true};
}

static void fold_sparse_row(nw_tensor *tensor, const nw_gain_layout *gains, const float *factors, int64_t row)
{
    const int64_t row_bytes = nw_mask_row_bytes(&tensor->layout);
    const float *columns = factors + gains->first[NW_COLUMN_GAINS];
    int64_t at = tensor->row_starts[row];
    for (int64_t byte = 0; byte < row_bytes; byte++) {
        const float factor = span_factor(gains, factors, row, 8 * byte / gains->span);
        for (unsigned bits = tensor->mask[row * row_bytes + byte]; bits; bits &= bits - 1)
            scale_stored(tensor->layout.dtype, tensor->values, at++,
                         factor * columns[8 * byte + __builtin_ctz(bits)]);
    }
}

static gain_places vq_places(const nw_layout *layout)
{
    return (gain_places){.scales_columns = true, .codebook = layout->centroids * layout->dim};
}

static void scale_bf16(float *values, const float *factors, int64_t count)
{
    for (int64_t i = 0; i < count; i++)
        values[i] = nw_round_bf16(values[i] * factors[i]);
}

/* The first row sees to what all of them share. */
static void fold_vq_row(nw_tensor *tensor, const nw_gain_layout *gains, const float *factors, int64_t row)
{
    scale_bf16(tensor->row_scales + row, factors + row, 1);
    if (row > 0)
        return;
    scale_bf16(tensor->column_scales, factors + gains->first[NW_COLUMN_GAINS], tensor->layout.columns);
    scale_bf16(tensor->codebook, factors + gains->first[NW_CODEBOOK_GAINS],
               nw_gains_of_kind(gains, NW_CODEBOOK_GAINS));
}

static const gain_row gain_rows[NW_ENCODINGS] = {
    [NW_SPARSE] = {sparse_places, fold_sparse_row},    [NW_VQ] = {vq_places, fold_vq_row},
    [NW_GGUF] = {gguf_places, fold_gguf_row},          [NW_TILED_GGUF] = {gguf_places, fold_gguf_row},
    [NW_INTEGER] = {integer_places, fold_integer_row}, [NW_SCHEME] = {scheme_places, fold_scheme_row}};

nw_gain_layout nw_lay_out_gains(const nw_layout *layout)
{
    const gain_row *row = &gain_rows[layout->encoding];
    const gain_places places = row->places ? row->places(layout) : (gain_places){0};
    nw_gain_layout gains = {0};
    if (!places.block && !places.scales_columns)
        return gains;
    if (places.block) {
        gains.span = nw_round_up(nw_ceil_div(layout->columns, MOST_SPANS), places.block);
        gains.spans = nw_ceil_div(layout->columns, gains.span);
    }
    const int64_t counts[NW_GAIN_KINDS] = {layout->rows, layout->rows * gains.spans,
                                           places.has_minimums ? layout->rows * gains.spans : 0,
                                           places.scales_columns ? layout->columns : 0, places.codebook};
    for (int kind = 0; kind < NW_GAIN_KINDS; kind++)
        gains.first[kind + 1] = gains.first[kind] + counts[kind];
    return gains;
}

nw_status nw_fold_gains(nw_tensor *tensor, const float *gains)
{
    const nw_gain_layout layout = nw_lay_out_gains(&tensor->layout);
    const int64_t count = layout.first[NW_GAIN_KINDS];
    if (count == 0)
        return NW_OK;
    float *factors = nw_alloc(count, sizeof *factors);
    if (!factors)
        return NW_FAILED;
#pragma omp parallel
    {
#pragma omp for schedule(static)
        for (int64_t i = 0; i < count; i++)
            factors[i] = expf(gains[i]);
#pragma omp for schedule(static)
        for (int64_t row = 0; row < tensor->layout.rows; row++)
            gain_rows[tensor->layout.encoding].fold_row(tensor, &layout, factors, row);
    }
    nw_free(factors);
    return NW_OK;
}

/* In lanes, so that it vectorizes with one order of the terms. */
static float sum_of(const float *values, int64_t count)
{
    enum { LANES = 8 };
    float lanes[LANES] = {0};
    int64_t at = 0;
    for (; at + LANES <= count; at += LANES)
        for (int lane = 0; lane < LANES; lane++)
            lanes[lane] += values[at + lane];
    for (; at < count; at++)
        lanes[0] += values[at];
    return ((lanes[0] + lanes[4]) + (lanes[1] + lanes[5])) + ((lanes[2] + lanes[6]) + (lanes[3] + lanes[7]));
}

/* Over the columns that a stored row has in some places. */
static float sum_at_places(const nw_layout *layout, const float *values, int64_t first, int64_t count)
{
    if (layout->encoding != NW_TILED_GGUF)
        return sum_of(values + first, count);
    float sum = 0;
    for (int64_t at = first, length; at < first + count; at += length) {
        length = nw_min(first + count - at, layout->tiling.run - at % layout->tiling.run);
        sum += sum_of(values + nw_column_at(layout, at), length);
    }
    return sum;
}

static void set_minimum_gradients(const nw_tensor *tensor, const nw_gain_layout *gains, int64_t row,
                                  const float *gradient, float *by_span)
{
    const nw_layout *layout = &tensor->layout;
    const nw_gguf_type_row *type = &nw_gguf_types[layout->type];
    const int width = type->format.group;
    const uint8_t *bytes = tensor->codes + row * nw_gguf_row_bytes(layout);
    memset(by_span, 0, (size_t)gains->spans * sizeof *by_span);
    for (int64_t first = 0; first < layout->columns; first += type->format.block, bytes += type->bytes) {
        nw_block_scales scales;
        nw_gguf_unpack_scales(layout->type, bytes, &scales);
        float sum = 0;
        for (int group = 0, at = 0; at < type->format.block; group++, at += width)
            sum += (float)scales.mins[group] * sum_at_places(layout, gradient, first + at, width);
        by_span[first / gains->span] -= scales.min_scale * sum;
    }
}

static void set_bias_gradients(const nw_tensor *tensor, const nw_gain_layout *gains, int64_t row,
                               const float *gradient, float *by_span)
{
    const int64_t width = tensor->layout.group;
    memset(by_span, 0, (size_t)gains->spans * sizeof *by_span);
    for (int64_t first = 0; first < tensor->layout.columns; first += width)
        by_span[first / gains->span] +=
            nw_scheme_bias(tensor, row, first / width) * sum_of(gradient + first, width);
}

static void add_codebook_gradients(const nw_tensor *tensor, int64_t row, const float *terms, float *sums)
{
    const nw_layout *layout = &tensor->layout;
    const uint8_t *indices = tensor->indices + row * nw_index_row_bytes(layout);
    for (int64_t group = 0, first = 0; first < layout->columns; group++, first += layout->dim) {
        float *entry = sums + (int64_t)nw_index_at(indices, group, layout->index_bits) * layout->dim;
        for (int64_t k = 0, count = nw_min(layout->dim, layout->columns - first); k < count; k++)
            entry[k] += terms[first + k];
    }
}

/* A gain's gradient is the sum, over the weights that it multiplies, of each times its own gradient. */
void nw_gain_gradients(const nw_tensor *tensor, const nw_gain_layout *gains, int64_t row, float *weights,
                       const float *gradient, const nw_row_gradients *out)
{
    const int64_t columns = tensor->layout.columns;
    float *terms = weights, *by_span = out->of_kind[NW_SPAN_GAINS],
          *by_column = out->of_kind[NW_COLUMN_GAINS];
#pragma omp simd
    for (int64_t j = 0; j < columns; j++)
        terms[j] *= gradient[j];
    for (int64_t span = 0, first = 0; span < gains->spans; span++, first += gains->span)
        by_span[span] = sum_at_places(&tensor->layout, terms, first, nw_min(gains->span, columns - first));
    *out->of_kind[NW_ROW_GAINS] = gains->spans ? sum_of(by_span, gains->spans) : sum_of(terms, columns);
    if (nw_gains_of_kind(gains, NW_MINIMUM_GAINS))
        (nw_scheme_of(&tensor->layout) ? set_bias_gradients : set_minimum_gradients)(
            tensor, gains, row, gradient, out->of_kind[NW_MINIMUM_GAINS]);
    const int64_t scaled_columns = nw_gains_of_kind(gains, NW_COLUMN_GAINS);
#pragma omp simd
    for (int64_t j = 0; j < scaled_columns; j++)
        by_column[j] += terms[j];
    if (nw_gains_of_kind(gains, NW_CODEBOOK_GAINS))
        add_codebook_gradients(tensor, row, terms, out->of_kind[NW_CODEBOOK_GAINS]);
}
