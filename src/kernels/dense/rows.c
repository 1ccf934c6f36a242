#include "kernels/dense/rows.h"

#include "kernels/dense/table.h"
#include "kernels/tier.h"

const nw_dense_kernels *nw_dense(void)
{
#if defined(__x86_64__)
    static const nw_dense_kernels *const tiers[NW_TIERS] = {&nw_dense_reference, &nw_dense_avx2,
                                                            &nw_dense_avx512};
    return tiers[nw_tier_current()];
#else
    return &nw_dense_reference;
#endif
}

void nw_normalize_row(const nw_norm *norm, const float *x, float *y)
{
    nw_dense()->normalize(norm, x, y);
}

void nw_normalize_row_backward(const nw_norm *norm, const float *x, const float *y_gradient,
                               float *x_gradient, float *weight_gradient, float *bias_gradient)
{
    nw_dense()->normalize_backward(norm, x, y_gradient, x_gradient, weight_gradient, bias_gradient);
}

void nw_activate(nw_activation activation, int64_t count, const float *x, const float *factor, float *y)
{
    nw_dense()->activate(activation, count, x, factor, y);
}

void nw_activation_slope(nw_activation activation, int64_t count, const float *x, const float *factor,
                         float *y)
{
    nw_dense()->slope(activation, count, x, factor, y);
}

void nw_rotate(int64_t head_dim, const float *rotation, float direction, float *head)
{
    nw_dense()->rotate(head_dim, rotation, direction, head);
}

float nw_largest(int64_t count, const float *x)
{
    return nw_dense()->largest(count, x);
}

float nw_exponentiate(int64_t count, float shift, float *x)
{
    return nw_dense()->exponentiate(count, shift, x);
}

void nw_add_scaled(int64_t count, float factor, const float *x, float *y)
{
    nw_dense()->add_scaled(count, factor, x, y);
}

float nw_dot(int64_t count, const float *x, const float *y)
{
    return nw_dense()->dot(count, x, y);
}

double nw_weighted_squares(int64_t count, const float *values, const double *weights)
{
    return nw_dense()->weighted_squares(count, values, weights);
}

void nw_flag_best(int64_t groups, int size, int keep, const float *scores, uint8_t *flags)
{
    nw_dense()->flag_best(groups, size, keep, scores, flags);
}

void nw_widen_row(const nw_tensor *tensor, int64_t row, float *out)
{
    _Static_assert((int)NW_ROW_SLACK >= (int)NW_PANEL, "a segment may fill its last run");
    int64_t cursor = tensor->layout.encoding == NW_SPARSE ? tensor->row_starts[row] : 0;
    for (int64_t first = 0; first < tensor->layout.columns; first += NW_MAX_SEGMENT)
        nw_dense()->widen(tensor,
                          &(nw_segment){row, first, nw_min(NW_MAX_SEGMENT, tensor->layout.columns - first),
                                        &cursor, out + first, NW_PANEL});
}
