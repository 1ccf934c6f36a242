#include <omp.h>
#include <string.h>

#include "base/numbers.h"
#include "base/recycling.h"
#include "kernels/table.h"

/* Below this many weights, waking the threads costs more than they save. */
enum { THREADED_WEIGHTS = 1 << 16, SHARES_A_THREAD = 16 };

static nw_status finish_creating(nw_status status, nw_packed **matrix)
{
    (*matrix)->input_stride = nw_round_up((*matrix)->input_floats, NW_MOST_LANES) + NW_MOST_LANES;
    if (status != NW_OK) {
        nw_packed_release(*matrix);
        *matrix = NULL;
    }
    return status;
}

nw_status nw_packed_create(nw_tensor *tensor, nw_packed **matrix)
{
    return nw_packed_create_with(tensor, NW_EXACT, matrix);
}

nw_status nw_packed_create_with(nw_tensor *tensor, nw_matvec_rounding rounding, nw_packed **matrix)
{
    nw_packed *made = *matrix = nw_alloc(1, sizeof *made);
    if (!made) {
        nw_tensor_free(tensor);
        return NW_FAILED;
    }
    nw_status status = NW_OK;
    if (tensor->layout.encoding == NW_BLOCK_FP8) { /* which has no matvec kernel */
        status = nw_tensor_copy_as_kept(&made->tensor, tensor);
        nw_tensor_free(tensor);
    } else {
        made->tensor = *tensor;
        *tensor = (nw_tensor){0};
    }
    made->bytes = nw_layout_memory_bytes(&made->tensor.layout);
    if (status == NW_OK)
        status = nw_packed_arrange(made, rounding, &nw_kernels()->matvec);
    return finish_creating(status, matrix);
}

nw_status nw_packed_borrow(const nw_tensor *tensor, nw_packed **matrix)
{
    nw_packed *made = *matrix = nw_alloc(1, sizeof *made);
    if (!made)
        return NW_FAILED;
    *made = (nw_packed){.tensor = *tensor, .borrows = true};
    return finish_creating(nw_packed_leave_in_place(made, &nw_kernels()->matvec), matrix);
}

bool nw_would_round(const nw_layout *layout)
{
    return nw_arrangement_of(layout, NW_ROUNDED, &nw_kernels()->matvec) < NW_FIRST_EXACT_ARRANGEMENT;
}

void nw_packed_release(nw_packed *matrix)
{
    if (!matrix)
        return;
    if (!matrix->borrows)
        nw_tensor_free(&matrix->tensor);
    nw_pool_free(&matrix->pool);
    nw_free(matrix);
}

const nw_layout *nw_packed_layout(const nw_packed *matrix)
{
    return &matrix->tensor.layout;
}

const nw_tensor *nw_packed_dense(const nw_packed *matrix)
{
    return matrix->tensor.layout.encoding == NW_DENSE && !matrix->rounds ? &matrix->tensor : NULL;
}

int64_t nw_packed_bytes(const nw_packed *matrix)
{
    return matrix->bytes;
}

/* The plain C reference, and the way of any matrix without an arrangement: each thread widens one row at a
 * time. */
static nw_status multiply_by_rows(const nw_tensor *tensor, int64_t tokens, const float *x, int64_t x_stride,
                                  float *y, int64_t y_stride)
{
    int64_t rows = tensor->layout.rows, columns = tensor->layout.columns;
    float *buffers = nw_alloc(omp_get_max_threads() * columns, sizeof *buffers);
    if (!buffers)
        return NW_FAILED;
#pragma omp parallel for schedule(static) if (tokens * rows * columns >= THREADED_WEIGHTS)
    for (int64_t row = 0; row < rows; row++) {
        float *weights = buffers + omp_get_thread_num() * columns;
        nw_tensor_widen_rows(tensor, row, 1, weights);
        for (int64_t token = 0; token < tokens; token++) {
            double sum = 0;
            for (int64_t column = 0; column < columns; column++)
                sum += (double)weights[column] * x[token * x_stride + column];
            y[token * y_stride + row] = (float)sum;
        }
    }
    nw_free(buffers);
    return NW_OK;
}

/* The band stays in the cache from its first token to its last. */
static void multiply_band(const nw_packed *matrix, int64_t band, int tokens, const float *prepared, float *y,
                          int64_t y_stride)
{
    const int64_t first = band * matrix->band_rows;
    const int64_t rows = nw_min(matrix->band_rows, matrix->tensor.layout.rows - first);
    const float *scales = matrix->output_scales;
    for (int token = 0; token < tokens;) {
        _Alignas(64) float sums[NW_MOST_TOKENS * NW_MOST_BAND_SUMS];
        const float *x = prepared + token * matrix->input_stride;
        const int taken = matrix->multiply_several && tokens - token > 1
                              ? matrix->multiply_several(matrix, x, tokens - token, band, sums)
                              : 0;
        if (taken == 0)
            matrix->multiply(matrix, x, band, sums);
        for (int at = 0; at < nw_max(taken, 1); at++, token++)
            for (int64_t row = 0; row < rows; row++) {
                const float sum = sums[at * matrix->band_rows + row];
                y[token * y_stride + first + row] = scales ? sum * scales[first + row] : sum;
            }
    }
}

/* A panel costs the same for any tokens up to two vectors of them. */
static bool panel_pays(const nw_packed *matrix, int64_t tokens)
{
    return matrix->multiply_panel && tokens > matrix->lanes;
}

static void fill_panel(const nw_packed *matrix, int tokens, const float *prepared, float *panel)
{
    const int64_t lanes = matrix->lanes, width = 2 * lanes, terms = matrix->input_floats / lanes,
                  terms_a_step = NW_STEP_INPUTS / lanes;
#pragma omp parallel for schedule(static)
    for (int64_t term = 0; term < terms; term++) {
        const float *inputs =
            prepared + term / terms_a_step * NW_STEP_INPUTS + nw_place_in_step(lanes, term % terms_a_step);
        for (int64_t first = 0; first < tokens; first += width) {
            const int64_t count = nw_min(width, tokens - first);
            float *to = panel + first * matrix->input_floats + term * width;
            for (int64_t lane = 0; count < width && lane < lanes; lane++)
                memset(to + lane * terms * width, 0, (size_t)width * sizeof *to);
            nw_dense()->transpose(count, lanes, inputs + first * matrix->input_stride, matrix->input_stride,
                                  to, terms * width);
        }
    }
}

static int64_t pairs_floats(const nw_layout *layout)
{
    return nw_round_up(layout->dim, 2) * layout->centroids;
}

static void fill_pairs(const nw_packed *matrix, float *pairs)
{
    const int64_t centroids = matrix->tensor.layout.centroids;
    for (int64_t j = 0; j < matrix->tensor.layout.dim; j += 2) {
        const uint16_t *entry =
            matrix->coded.entries + j / NW_ENTRY_WIDTH * centroids * NW_ENTRY_WIDTH + j % NW_ENTRY_WIDTH;
        for (int64_t centroid = 0; centroid < centroids; centroid++, entry += NW_ENTRY_WIDTH) {
            *pairs++ = nw_from_bf16(entry[0]);
            *pairs++ = nw_from_bf16(entry[1]);
        }
    }
}

static void multiply_panel(const nw_packed *matrix, int tokens, nw_panel_operands operands, float *y,
                           int64_t y_stride)
{
    const int64_t rows = matrix->tensor.layout.rows;
#pragma omp parallel for schedule(dynamic) if (tokens * rows * matrix->input_floats >= THREADED_WEIGHTS)
    for (int64_t first = 0; first < rows; first += NW_PANEL_ROWS) {
        float sums[NW_MOST_TOKENS * NW_PANEL_ROWS];
        matrix->multiply_panel(matrix, operands, tokens, first, sums);
        for (int64_t token = 0; token < tokens; token++)
            for (int64_t row = first; row < nw_min(first + NW_PANEL_ROWS, rows); row++)
                y[token * y_stride + row] =
                    sums[token * NW_PANEL_ROWS + row - first] * matrix->output_scales[row];
    }
}

/* Where a panel pays, its room follows the prepared inputs of NW_MOST_TOKENS tokens, and the codebook's pairs
 * follow that. */
static void multiply_batch(const nw_packed *matrix, int tokens, const float *x, int64_t x_stride,
                           float *prepared, float *y, int64_t y_stride)
{
    const int64_t rows = matrix->tensor.layout.rows, columns = matrix->tensor.layout.columns,
                  bands = nw_ceil_div(rows, matrix->band_rows);
#pragma omp parallel for schedule(static) if (tokens > 1)
    for (int token = 0; token < tokens; token++) {
        float *own = prepared + token * matrix->input_stride;
        memset(own, 0, (size_t)matrix->input_stride * sizeof *own);
        matrix->prepare_input(matrix, x + token * x_stride, own);
    }
    if (panel_pays(matrix, tokens)) {
        float *panel = prepared + NW_MOST_TOKENS * matrix->input_stride;
        fill_panel(matrix, tokens, prepared, panel);
        multiply_panel(matrix, tokens,
                       (nw_panel_operands){panel, panel + NW_MOST_TOKENS * matrix->input_stride,
                                           (int64_t)omp_get_max_threads() * NW_PANEL_ROWS},
                       y, y_stride);
        return;
    }
    /* Cores are seldom equally fast, and a token waits for the slowest at every matrix. */
    const int64_t share = nw_ceil_div(bands, (int64_t)SHARES_A_THREAD * omp_get_max_threads());
#pragma omp parallel for schedule(dynamic, share) if (tokens * rows * columns >= THREADED_WEIGHTS)
    for (int64_t band = 0; band < bands; band++)
        multiply_band(matrix, band, tokens, prepared, y, y_stride);
}

nw_status nw_matvecs(const nw_packed *matrix, int64_t tokens, const float *x, int64_t x_stride, float *y,
                     int64_t y_stride)
{
    if (!matrix->multiply)
        return multiply_by_rows(&matrix->tensor, tokens, x, x_stride, y, y_stride);
    const bool has_panel = panel_pays(matrix, tokens);
    const int64_t floats =
        (has_panel ? 2 * (int64_t)NW_MOST_TOKENS : nw_min(tokens, NW_MOST_TOKENS)) * matrix->input_stride;
    const int64_t all_floats = floats + (has_panel ? pairs_floats(&matrix->tensor.layout) : 0);
    nw_pool pool = nw_recycled_pool(all_floats * (int64_t)sizeof(float));
    float *prepared = NW_NEW(&pool, float, all_floats);
    if (!prepared) {
        nw_recycled_pool_free(&pool);
        return NW_FAILED;
    }
    if (has_panel)
        fill_pairs(matrix, prepared + floats);
    for (int64_t first = 0; first < tokens; first += NW_MOST_TOKENS)
        multiply_batch(matrix, (int)nw_min(NW_MOST_TOKENS, tokens - first), x + first * x_stride, x_stride,
                       prepared, y + first * y_stride, y_stride);
    nw_recycled_pool_free(&pool);
    return NW_OK;
}

nw_status nw_matvec(const nw_packed *matrix, const float *x, float *y)
{
    return nw_matvecs(matrix, 1, x, 0, y, 0);
}
