#include <omp.h>

#include "base/numbers.h"
#include "kernels/matvec/forms.h"
#include "kernels/tier.h"

/* Below this many weights, waking the threads costs more than they save. */
enum { THREADED_WEIGHTS = 1 << 16 };

static const nw_matvec_kernels *current_kernels(void)
{
#ifdef __x86_64__
    if (nw_tier_current() == NW_TIER_AVX512)
        return &nw_matvec_avx512;
    if (nw_tier_current() == NW_TIER_AVX2)
        return &nw_matvec_avx2;
#endif
    return NULL;
}

nw_status nw_packed_create(nw_tensor *tensor, nw_packed **matrix)
{
    nw_packed *made = *matrix = nw_alloc(1, sizeof *made);
    if (!made) {
        nw_tensor_free(tensor);
        return NW_FAILED;
    }
    made->tensor = *tensor;
    *tensor = (nw_tensor){0};
    nw_span parts[NW_TENSOR_PARTS];
    for (int part = nw_tensor_parts(&made->tensor, parts); part-- > 0;)
        made->bytes += parts[part].size;
    made->kernels = current_kernels();
    nw_status status = made->kernels ? nw_packed_arrange(made) : NW_OK;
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

/* The plain C reference: each thread widens one row at a time. */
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
    if (!matrix->kernels)
        return multiply_by_rows(&matrix->tensor, x, y);
    int64_t rows = matrix->tensor.layout.rows, columns = matrix->tensor.layout.columns;
    bool coded = matrix->form == NW_FORM_CODED;
    int64_t inputs = coded ? matrix->coded.planes * matrix->coded.steps * NW_STEP_INPUTS : columns;
    float *padded = nw_alloc(inputs + NW_MOST_LANES, sizeof *padded);
    if (!padded)
        return NW_FAILED;
    if (coded)
        nw_coded_spread(matrix, x, padded);
    else
        memcpy(padded, x, (size_t)columns * sizeof *x);
    int64_t bands = nw_ceil_div(rows, matrix->band_rows);
#pragma omp parallel for schedule(static) if (rows * columns >= THREADED_WEIGHTS)
    for (int64_t band = 0; band < bands; band++) {
        float sums[NW_STREAMS * NW_MOST_LANES];
        matrix->kernels->multiply[matrix->form](matrix, padded, band, sums);
        int64_t first = band * matrix->band_rows, end = nw_min(rows, first + matrix->band_rows);
        for (int64_t row = first; row < end; row++)
            y[row] = coded ? sums[row - first] * matrix->tensor.row_scales[row] : sums[row - first];
    }
    nw_free(padded);
    return NW_OK;
}
