#include "kernels/dense/rows.h"

#include "encoding/encoding.h"
#include "kernels/table.h"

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

void nw_soft_cap(int64_t count, float cap, float *x, float *slopes)
{
    nw_dense()->soft_cap(count, cap, x, slopes);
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

void nw_subtract_rows(double *x, int64_t count, const double *rows, int64_t stride, const double *factors,
                      int64_t terms)
{
    nw_dense()->subtract_rows(x, count, rows, stride, factors, terms);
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

void nw_widen_patch(const nw_tensor *tensor, const nw_patch *patch)
{
    nw_widen_kernel *kernel = nw_dense()->widen[tensor->layout.encoding];
    if (kernel) {
        kernel(tensor, patch);
        return;
    }
    const bool runs_adjoin = patch->run_stride == NW_PANEL;
    for (int64_t i = 0; i < patch->rows; i++) {
        float row[NW_MAX_PATCH_COLUMNS], *out = patch->out + i * patch->row_stride;
        nw_encoding_of(&tensor->layout)
            ->widen(tensor, patch->first_row + i, patch->first_column, patch->columns,
                    runs_adjoin ? out : row);
        for (int64_t j = 0; !runs_adjoin && j < patch->columns; j += NW_PANEL, out += patch->run_stride)
            memcpy(out, row + j, (size_t)nw_min(NW_PANEL, patch->columns - j) * sizeof *out);
    }
}

void nw_widen_row(const nw_tensor *tensor, int64_t row, float *out)
{
    _Static_assert((int)NW_ROW_SLACK >= (int)NW_PANEL, "a patch may fill its last run");
    const int64_t columns = tensor->layout.columns;
    if (!nw_dense()->widen[tensor->layout.encoding]) {
        nw_tensor_widen_rows(tensor, row, 1, out);
        return;
    }
    int64_t cursor = 0;
    for (int64_t first = 0; first < columns; first += NW_MAX_PATCH_COLUMNS)
        nw_widen_patch(tensor, &(nw_patch){.first_row = row,
                                           .rows = 1,
                                           .first_column = first,
                                           .columns = nw_min(NW_MAX_PATCH_COLUMNS, columns - first),
                                           .out = out + first,
                                           .run_stride = NW_PANEL,
                                           .cursors = &cursor,
                                           .continues = first > 0});
}
