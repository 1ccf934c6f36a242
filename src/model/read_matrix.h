/* One linear layer, for readers that have no use for its whole block. */
#pragma once

#include "model/model.h"

/* Reads a matrix that the model has, as [d_out, d_in]. Free the tensor whatever the status. */
static inline nw_status nw_model_read_matrix(const nw_model *model, int64_t index, nw_matrix matrix,
                                             nw_tensor *tensor)
{
    *tensor = (nw_tensor){0};
    NW_TRY(nw_source_read(model->source, model->slots[index][matrix], tensor));
    bool turned = nw_model_layout(model, index, matrix).transposed != tensor->layout.transposed;
    return turned ? nw_tensor_transpose(tensor) : NW_OK;
}
