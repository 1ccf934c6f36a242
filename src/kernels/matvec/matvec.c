#include <omp.h>

#include "base/numbers.h"
#include "kernels/table.h"

/* Below this many weights, waking the threads costs more than they save. */
enum { THREADED_WEIGHTS = 1 << 16 };

nw_status nw_packed_create(nw_tensor *tensor, nw_packed **matrix)
{
    nw_packed *made = *matrix = nw_alloc(1, sizeof *made);
    if (!made) {
        nw_tensor_free(tensor);
        return NW_FAILED;
    }
    made->tensor = *tensor;
    *tensor = (nw_tensor){0};
    made->bytes = nw_layout_memory_bytes(&made->tensor.layout);
    nw_status status = nw_packed_arrange(made, &nw_kernels()->matvec);
    if (status != NW_OK) {
        nw_packed_release(made);
        *matrix = NULL;
    }
    return status;
}

void nw_packed_release(nw_packed *matrix)
{
    if (!matrix)
        return;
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
    return matrix->tensor.layout.encoding == NW_DENSE ? &matrix->tensor : NULL;
}

int64_t nw_packed_bytes(const nw_packed *matrix)
{
    return matrix->bytes;
}

/* The plain C reference, and the way of any matrix without a form: each thread widens one row at a time. */
static nw_status multiply_by_rows(const nw_tensor *tensor, const float *x, float *y)
{
    int64_t rows = tensor->layout.rows, columns = tensor->layout.columns;
    float *buffers = nw_alloc(omp_get_max_threads() * columns, sizeof *buffers);
    if (!buffers)
        return NW_FAILED;
#pragma omp parallel for schedule(static) if (rows * columns >= THREADED_WEIGHTS)
    for (int64_t row = 0; row < rows; row++) {
        float *weights = buffers + omp_get_thread_num() * columns;
        nw_tensor_widen_rows(tensor, row, 1, weights);
        double sum = 0;
        for (int64_t column = 0; column < columns; column++)
            sum += (double)weights[column] * x[column];
        y[row] = (float)sum;
    }
    nw_free(buffers);
    return NW_OK;
}

nw_status nw_matvec(const nw_packed *matrix, const float *x, float *y)
{
    if (!matrix->multiply)
        return multiply_by_rows(&matrix->tensor, x, y);
    int64_t rows = matrix->tensor.layout.rows, columns = matrix->tensor.layout.columns;
    float *padded = nw_alloc(matrix->input_floats + NW_MOST_LANES, sizeof *padded);
    if (!padded)
        return NW_FAILED;
    matrix->prepare_input(matrix, x, padded);
    const float *scales = matrix->output_scales;
    int64_t bands = nw_ceil_div(rows, matrix->band_rows);
#pragma omp parallel for schedule(static) if (rows * columns >= THREADED_WEIGHTS)
    for (int64_t band = 0; band < bands; band++) {
        float sums[NW_BAND_STREAMS * NW_MOST_LANES];
        matrix->multiply(matrix, padded, band, sums);
        int64_t first = band * matrix->band_rows, end = nw_min(rows, first + matrix->band_rows);
        for (int64_t row = first; row < end; row++)
            y[row] = scales ? sums[row - first] * scales[row] : sums[row - first];
    }
    nw_free(padded);
    return NW_OK;
}
