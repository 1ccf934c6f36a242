#include "kernels/matvec/arrangements.h"

#include <float.h>
#include <math.h>
#include <pthread.h>

#include "base/numbers.h"
#include "kernels/table.h"

static _Alignas(32) int32_t mask_sources[256][8];
static _Alignas(32) int8_t bf16_sources[256][32], f16_sources[256][32];
static uint8_t kept_counts[256];

static void fill_mask_sources(void)
{
    memset(bf16_sources, -1, sizeof bf16_sources);
    for (int mask = 0; mask < 256; mask++)
        for (int column = 0; column < 8; column++) {
            const int source = mask_sources[mask][column] = mask >> column & 1 ? kept_counts[mask]++ : -1;
            for (int byte = 0; byte < 2; byte++)
                bf16_sources[mask][4 * column + 2 + byte] = f16_sources[mask][2 * column + byte] =
                    (int8_t)(2 * source + byte);
        }
}

void *nw_packed_take(nw_packed *matrix, int64_t size)
{
    matrix->bytes += size;
    return nw_pool_alloc(&matrix->pool, size + NW_TENSOR_SLACK, 1);
}

static void group_row(nw_packed *matrix, int64_t row)
{
    const nw_tensor *tensor = &matrix->tensor;
    const nw_layout *layout = &tensor->layout;
    const nw_grouped *grouped = &matrix->grouped;
    int64_t lanes = matrix->lanes, tile = row / lanes, lane = row % lanes;
    int64_t from = tensor->row_starts[row], to = tile * grouped->slots * lanes + lane;
    const uint8_t *mask = tensor->mask + row * nw_mask_row_bytes(layout);
    uint32_t *word = grouped->positions + tile * grouped->words * lanes + lane;
    int shift = 0;
    for (int64_t column = 0; column < layout->columns; column += layout->group) {
        uint32_t window = mask[column >> 3] | (uint32_t)mask[(column >> 3) + 1] << 8;
        uint32_t kept =
            window >> (column & 7) & ((1U << nw_min(layout->group, layout->columns - column)) - 1);
        for (int slot = 0; slot < layout->keep; slot++, to += lanes, shift += grouped->position_bits) {
            if (shift + grouped->position_bits > 32) {
                word += lanes;
                shift = 0;
            }
            if (!kept)
                continue;
            *word |= (uint32_t)__builtin_ctz(kept) << shift;
            kept &= kept - 1;
            if (layout->dtype == NW_F32)
                ((float *)grouped->values)[to] = ((const float *)tensor->values)[from++];
            else
                ((uint16_t *)grouped->values)[to] = ((const uint16_t *)tensor->values)[from++];
        }
    }
}

static nw_status arrange_grouped(nw_packed *matrix, __attribute__((unused)) const nw_matvec_kernels *kernels)
{
    nw_layout layout = matrix->tensor.layout;
    nw_grouped *grouped = &matrix->grouped;
    matrix->band_rows = (int64_t)NW_BAND_STREAMS * matrix->lanes;
    int64_t rows = nw_round_up(layout.rows, matrix->band_rows);
    grouped->position_bits = layout.group <= 4 ? 2 : 3;
    grouped->slots = nw_ceil_div(layout.columns, layout.group) * layout.keep;
    grouped->words = nw_ceil_div(grouped->slots, 32 / grouped->position_bits);
    matrix->bytes = 0;
    grouped->values = nw_packed_take(matrix, rows * grouped->slots * nw_dtype_bytes(layout.dtype));
    grouped->positions = nw_packed_take(matrix, rows * grouped->words * (int64_t)sizeof(uint32_t));
    NW_TRY(nw_pool_status(&matrix->pool));
#pragma omp parallel for schedule(static)
    for (int64_t row = 0; row < layout.rows; row++)
        group_row(matrix, row);
    nw_tensor_free(&matrix->tensor);
    matrix->tensor.layout = layout;
    return NW_OK;
}

/* Zero past the matrix's edges. */
static uint64_t index_of(const nw_tensor *tensor, int64_t row, int64_t subvector, int64_t subvectors,
                         int64_t row_bytes)
{
    return row < tensor->layout.rows && subvector < subvectors
               ? nw_index_at(tensor->indices + row * row_bytes, subvector, tensor->layout.index_bits)
               : 0;
}

/* A word's indices are those of one row's step, or `across_rows` those of one subvector in consecutive rows.
 */
static void code_band(nw_packed *matrix, int64_t band, bool across_rows)
{
    const nw_tensor *tensor = &matrix->tensor;
    const nw_coded *coded = &matrix->coded;
    const int64_t rows = matrix->band_rows, subvectors = nw_subvectors_per_row(&tensor->layout),
                  row_bytes = nw_index_row_bytes(&tensor->layout), quads = rows / NW_STEP_INDICES;
    for (int64_t at = 0; at < rows; at++) {
        const int64_t row = band * rows + (across_rows ? at % quads * NW_STEP_INDICES : at);
        uint8_t *to = coded->indices + (band * coded->steps * rows + at) * coded->step_bytes;
        for (int64_t first = across_rows ? at / quads : 0; first < subvectors;
             first += NW_STEP_INDICES, to += rows * coded->step_bytes) {
            uint64_t word = 0;
            for (int i = 0; i < NW_STEP_INDICES; i++)
                word |= index_of(tensor, across_rows ? row + i : row, across_rows ? first : first + i,
                                 subvectors, row_bytes)
                        << (i * tensor->layout.index_bits);
            for (int64_t byte = 0; byte < coded->step_bytes; byte++)
                to[byte] = (uint8_t)(word >> (8 * byte));
        }
    }
}

/* Rearranges the indices, once the codebook has been copied, and frees both originals. */
static nw_status arrange_indices(nw_packed *matrix, int64_t band_rows, bool across_rows)
{
    nw_tensor *tensor = &matrix->tensor;
    const nw_layout *layout = &tensor->layout;
    nw_coded *coded = &matrix->coded;
    const int64_t bands = nw_ceil_div(layout->rows, band_rows);
    matrix->band_rows = band_rows;
    coded->steps = nw_ceil_div(nw_subvectors_per_row(layout), NW_STEP_INDICES);
    matrix->output_scales = tensor->row_scales;
    coded->step_bytes = nw_ceil_div((int64_t)NW_STEP_INDICES * layout->index_bits, 8);
    matrix->bytes -= layout->rows * nw_index_row_bytes(layout);
    coded->indices = nw_packed_take(matrix, bands * band_rows * coded->steps * coded->step_bytes);
    NW_TRY(nw_pool_status(&matrix->pool));
#pragma omp parallel for schedule(static)
    for (int64_t band = 0; band < bands; band++)
        code_band(matrix, band, across_rows);
    nw_free(tensor->indices);
    nw_free(tensor->codebook);
    tensor->indices = NULL;
    tensor->codebook = NULL;
    matrix->bytes -= layout->centroids * layout->dim * (int64_t)sizeof(float);
    return NW_OK;
}

/* Each plane has room for so many centroids. */
static nw_status lay_out_entries(nw_packed *matrix, int64_t centroids)
{
    const nw_layout *layout = &matrix->tensor.layout;
    nw_coded *coded = &matrix->coded;
    coded->planes = nw_ceil_div(layout->dim, NW_ENTRY_WIDTH);
    coded->steps = nw_ceil_div(nw_subvectors_per_row(layout), NW_STEP_INDICES);
    coded->entries =
        nw_packed_take(matrix, coded->planes * centroids * NW_ENTRY_WIDTH * (int64_t)sizeof(uint16_t));
    NW_TRY(nw_pool_status(&matrix->pool));
    for (int64_t centroid = 0; centroid < layout->centroids; centroid++)
        for (int j = 0; j < layout->dim; j++) {
            int64_t entry = j / NW_ENTRY_WIDTH * centroids + centroid;
            coded->entries[entry * NW_ENTRY_WIDTH + j % NW_ENTRY_WIDTH] =
                nw_to_bf16(matrix->tensor.codebook[centroid * layout->dim + j]);
        }
    matrix->input_floats = coded->planes * coded->steps * NW_STEP_INPUTS;
    return NW_OK;
}

static nw_status arrange_coded(nw_packed *matrix, __attribute__((unused)) const nw_matvec_kernels *kernels)
{
    NW_TRY(lay_out_entries(matrix, matrix->tensor.layout.centroids));
    return arrange_indices(matrix, NW_CODED_ROWS, false);
}

static nw_status arrange_byte_coded(nw_packed *matrix, const nw_matvec_kernels *kernels)
{
    const nw_layout *layout = &matrix->tensor.layout;
    nw_coded *coded = &matrix->coded;
    coded->bias = kernels->byte_bias;
    coded->bytes = nw_packed_take(matrix, layout->centroids * NW_ENTRY_WIDTH);
    NW_TRY(nw_pool_status(&matrix->pool));
    for (int j = 0; j < layout->dim; j++) {
        const float *values = matrix->tensor.codebook + j;
        double largest = FLT_MIN; /* found without fmax, on which GCC 12 for Arm crashes here */
        for (int64_t at = 0; at < layout->centroids * layout->dim; at += layout->dim)
            largest = fabsf(values[at]) > largest ? fabsf(values[at]) : largest;
        coded->units[j] = (float)(largest / 127);
        for (int64_t centroid = 0; centroid < layout->centroids; centroid++)
            coded->bytes[centroid * NW_ENTRY_WIDTH + j] =
                (uint8_t)(lrint(values[centroid * layout->dim] / largest * 127) + coded->bias);
    }
    NW_TRY(arrange_indices(matrix, (int64_t)NW_BYTE_CODED_VECTORS * kernels->block_lanes, true));
    matrix->input_floats = nw_rounded_floats(coded->steps);
    return NW_OK;
}

/* Scales x by the column scales into spread[planes, steps, NW_STEP_INPUTS]. A step has the even coordinates
 * of its subvectors and then the odd ones, as two bf16 share a 32-bit lane. */
static void spread_input(const nw_packed *matrix, const float *x, float *spread)
{
    const size_t dim = (size_t)matrix->tensor.layout.dim, columns = (size_t)matrix->tensor.layout.columns;
    const float *scales = matrix->tensor.column_scales;
    for (size_t j = 0; j < dim; j++) {
        float *step = spread + j / NW_ENTRY_WIDTH * (size_t)matrix->coded.steps * NW_STEP_INPUTS +
                      j % 2 * (NW_STEP_INPUTS / 2) + j % NW_ENTRY_WIDTH / 2;
        for (size_t column = j; column < columns; step += NW_STEP_INPUTS)
#pragma GCC unroll 4
            for (size_t i = 0; i < NW_STEP_INDICES; i++, column += dim)
                if (column < columns)
                    step[i * (NW_ENTRY_WIDTH / 2)] = x[column] * scales[column];
    }
}

static void copy_input(const nw_packed *matrix, const float *x, float *prepared)
{
    memcpy(prepared, x, (size_t)matrix->input_floats * sizeof *x);
}

static nw_status arrange_dense(nw_packed *matrix, __attribute__((unused)) const nw_matvec_kernels *kernels)
{
    matrix->band_rows = NW_BAND_STREAMS;
    return NW_OK;
}

static void mask_band(nw_packed *matrix, int64_t band, int64_t step_bytes)
{
    const nw_tensor *tensor = &matrix->tensor;
    const nw_masked *masked = &matrix->masked;
    const int64_t size = nw_dtype_bytes(tensor->layout.dtype), row_bytes = nw_mask_row_bytes(&tensor->layout);
    const int64_t first = band * NW_MASKED_ROWS, rows = nw_min(NW_MASKED_ROWS, tensor->layout.rows - first);
    const char *from[NW_MASKED_ROWS];
    for (int64_t row = 0; row < rows; row++)
        from[row] = (const char *)tensor->values + tensor->row_starts[first + row] * size;
    masked->starts[band] = tensor->row_starts[first];
    char *to = masked->values + masked->starts[band] * size;
    for (int64_t step = 0; step < masked->steps; step++)
        for (int64_t row = 0; row < rows; row++) {
            uint8_t *mask =
                masked->masks + ((band * masked->steps + step) * NW_MASKED_ROWS + row) * step_bytes;
            int64_t bytes = 0;
            for (int64_t byte = step * step_bytes; byte < nw_min(row_bytes, (step + 1) * step_bytes);
                 byte++, mask++) {
                *mask = tensor->mask[(first + row) * row_bytes + byte];
                bytes += kept_counts[*mask] * size;
            }
            memcpy(to, from[row], (size_t)bytes);
            to += bytes;
            from[row] += bytes;
        }
}

static const void *sources_for(nw_dtype dtype)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, fill_mask_sources);
    const void *sources[NW_DTYPES] = {
        [NW_F32] = mask_sources, [NW_F16] = f16_sources, [NW_BF16] = bf16_sources};
    return sources[dtype];
}

static nw_status arrange_masked(nw_packed *matrix, const nw_matvec_kernels *kernels)
{
    const nw_layout layout = matrix->tensor.layout;
    const int64_t step_bytes = nw_ceil_div(kernels->lanes, 8),
                  bands = nw_ceil_div(layout.rows, NW_MASKED_ROWS);
    nw_masked *masked = &matrix->masked;
    masked->sources = sources_for(layout.dtype);
    masked->steps = nw_ceil_div(layout.columns, 8 * step_bytes);
    matrix->band_rows = NW_MASKED_ROWS;
    matrix->bytes = 0;
    masked->masks = nw_packed_take(matrix, bands * masked->steps * NW_MASKED_ROWS * step_bytes);
    masked->values =
        nw_packed_take(matrix, matrix->tensor.row_starts[layout.rows] * nw_dtype_bytes(layout.dtype));
    masked->starts = nw_packed_take(matrix, bands * (int64_t)sizeof *masked->starts);
    NW_TRY(nw_pool_status(&matrix->pool));
#pragma omp parallel for schedule(static)
    for (int64_t band = 0; band < bands; band++)
        mask_band(matrix, band, step_bytes);
    nw_tensor_free(&matrix->tensor);
    matrix->tensor.layout = layout;
    return NW_OK;
}

static bool is_dense(const nw_layout *layout)
{
    return layout->encoding == NW_DENSE;
}

static bool is_sparse(const nw_layout *layout)
{
    return layout->encoding == NW_SPARSE;
}

static bool has_narrow_groups(const nw_layout *layout)
{
    return is_sparse(layout) && layout->group > 0 && layout->group <= NW_WIDEST_GROUP;
}

static bool is_coded(const nw_layout *layout)
{
    return layout->encoding == NW_VQ;
}

static bool has_short_centroids(const nw_layout *layout)
{
    return is_coded(layout) && layout->dim <= NW_ENTRY_WIDTH;
}

static const struct {
    bool (*suits)(const nw_layout *layout);
    nw_status (*arrange)(nw_packed *matrix, const nw_matvec_kernels *kernels);
    nw_input_preparer *prepare_input;
} arrangements[NW_ARRANGEMENTS] = {
    [NW_ARRANGED_BLOCKS] = {nw_suits_blocks, nw_arrange_blocks, nw_round_for_blocks},
    [NW_ARRANGED_BYTE_CODED] = {has_short_centroids, arrange_byte_coded, nw_round_for_byte_coded},
    [NW_ARRANGED_DENSE] = {is_dense, arrange_dense, copy_input},
    [NW_ARRANGED_GROUPED] = {has_narrow_groups, arrange_grouped, copy_input},
    [NW_ARRANGED_MASKED] = {is_sparse, arrange_masked, copy_input},
    [NW_ARRANGED_CODED] = {is_coded, arrange_coded, spread_input},
};

nw_arrangement nw_arrangement_of(const nw_layout *layout, nw_matvec_rounding rounding,
                                 const nw_matvec_kernels *kernels)
{
    nw_arrangement arrangement = rounding == NW_EXACT ? NW_FIRST_EXACT_ARRANGEMENT : NW_ARRANGED_BLOCKS;
    while (arrangement < NW_ARRANGEMENTS &&
           !(kernels->multiply[arrangement] && arrangements[arrangement].suits(layout)))
        arrangement++;
    return arrangement;
}

nw_status nw_packed_arrange(nw_packed *matrix, nw_matvec_rounding rounding, const nw_matvec_kernels *kernels)
{
    const nw_arrangement arrangement = nw_arrangement_of(&matrix->tensor.layout, rounding, kernels);
    if (arrangement == NW_ARRANGEMENTS)
        return matrix->tensor.layout.encoding == NW_SCHEME ? nw_packed_leave_in_place(matrix, kernels)
                                                           : NW_OK;
    matrix->multiply = kernels->multiply[arrangement];
    matrix->multiply_several = kernels->multiply_several[arrangement];
    matrix->multiply_panel = kernels->multiply_panel[arrangement];
    matrix->lanes = kernels->lanes;
    matrix->rounds = arrangement < NW_FIRST_EXACT_ARRANGEMENT;
    matrix->prepare_input = arrangements[arrangement].prepare_input;
    matrix->input_floats = matrix->tensor.layout.columns;
    return arrangements[arrangement].arrange(matrix, kernels);
}

/* For any encoding, through pieces of rows that are widened. */
static void widened_band(const nw_packed *matrix, const float *x, int64_t band, float *sums)
{
    const nw_layout *layout = &matrix->tensor.layout;
    float weights[NW_BAND_STREAMS][NW_MAX_PATCH_COLUMNS];
    int64_t cursors[NW_BAND_STREAMS];
    nw_patch patch = {.first_row = band * NW_BAND_STREAMS,
                      .rows = nw_min(NW_BAND_STREAMS, layout->rows - band * NW_BAND_STREAMS),
                      .out = weights[0],
                      .row_stride = NW_MAX_PATCH_COLUMNS,
                      .run_stride = NW_PANEL,
                      .cursors = cursors};
    memset(sums, 0, NW_BAND_STREAMS * sizeof *sums);
    for (; patch.first_column < layout->columns;
         patch.first_column += patch.columns, patch.continues = true) {
        patch.columns = nw_min(NW_MAX_PATCH_COLUMNS, layout->columns - patch.first_column);
        nw_widen_patch(&matrix->tensor, &patch);
        for (int64_t row = 0; row < patch.rows; row++)
            sums[row] += nw_dense()->dot(patch.columns, weights[row], x + patch.first_column);
    }
}

nw_status nw_packed_leave_in_place(nw_packed *matrix, const nw_matvec_kernels *kernels)
{
    const nw_layout *layout = &matrix->tensor.layout;
    matrix->band_rows = NW_BAND_STREAMS;
    if (is_coded(layout) && kernels->vq_in_place) {
        matrix->multiply = kernels->vq_in_place;
        matrix->prepare_input = spread_input;
        matrix->output_scales = matrix->tensor.row_scales;
        /* A row's last step takes in bits that follow it, which may spell any index. */
        return lay_out_entries(matrix, (int64_t)1 << layout->index_bits);
    }
    matrix->multiply =
        is_sparse(layout) && kernels->sparse_in_place ? kernels->sparse_in_place : widened_band;
    matrix->prepare_input = copy_input;
    matrix->input_floats = layout->columns;
    matrix->masked.sources = sources_for(layout->dtype);
    return NW_OK;
}
