#include "model/parameters.h"

#include "kernels/dense/panels.h"

void nw_widen_slot(const nw_config *config, const nw_slot *slot, const nw_tensor *tensor, float *values)
{
    nw_tensor_widen_rows(tensor, 0, tensor->layout.rows, values);
    if (nw_is_norm_weight(slot))
        nw_complete_norm_weight(config, tensor->layout.columns, values);
}

nw_parameters nw_widen_parameters(const nw_config *config, const nw_block *block, const nw_sublayer *sublayer,
                                  float *room)
{
    nw_parameters parameters = {.config = config, .block = block->shape->index};
    for (int role = 0; role < NW_MAX_ROLES; role++) {
        const int slot = sublayer->roles[role];
        if (slot < block->shape->matrix_count || !block->tensors[slot].layout.rows)
            continue;
        const nw_tensor *tensor = &block->tensors[slot];
        nw_widen_slot(config, &block->shape->slots[slot], tensor, room);
        parameters.values[role] = room;
        room += nw_round_up(tensor->layout.rows * tensor->layout.columns, NW_PANEL);
    }
    return parameters;
}

nw_status nw_rows_times(int64_t tokens, nw_rows x, const float *weights, int64_t outputs, int64_t inputs,
                        nw_rows y)
{
    if (tokens > 1)
        return nw_gemm_threaded(tokens, outputs, inputs, 1, nw_row_major(x.data, x.stride),
                                nw_transposed(weights, inputs), 0, y.data, y.stride);
#pragma omp parallel for schedule(static) if (outputs * inputs > 1 << 18)
    for (int64_t i = 0; i < tokens * outputs; i++)
        y.data[i] = nw_dot(inputs, weights + i * inputs, x.data);
    return NW_OK;
}

nw_status nw_rows_times_back(int64_t tokens, nw_rows y_gradient, const float *weights, int64_t outputs,
                             int64_t inputs, bool adds, nw_rows x_gradient)
{
    return nw_gemm_threaded(tokens, inputs, outputs, 1, nw_row_major(y_gradient.data, y_gradient.stride),
                            nw_row_major(weights, inputs), adds, x_gradient.data, x_gradient.stride);
}

void nw_normalize_streams(const nw_parameters *own, int role, const float *x, float *y)
{
    nw_norm norm = nw_role_norm(own, role, own->config->hidden);
    for (int64_t at = 0; at < nw_residual_width(own->config); at += norm.width, norm.weight += norm.width)
        nw_normalize_row(&norm, x + at, y + at);
}

void nw_normalize_streams_backward(const nw_parameters *own, int role, const float *x, float *gradient)
{
    nw_norm norm = nw_role_norm(own, role, own->config->hidden);
    for (int64_t at = 0; at < nw_residual_width(own->config); at += norm.width, norm.weight += norm.width)
        nw_normalize_row_backward(&norm, x + at, gradient + at, gradient + at, NULL, NULL);
}

void nw_add_panels_to_rows(int64_t tokens, int64_t width, nw_panels panels, nw_rows rows)
{
#pragma omp parallel for schedule(static, NW_PANEL)
    for (int64_t token = 0; token < tokens; token++)
        for (int64_t j = 0; j < width; j++)
            nw_row_at(rows, token)[j] += nw_panel_at(panels, token / NW_PANEL, j)[token % NW_PANEL];
}
