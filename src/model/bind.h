/* Matching a described model to the tensors of its source. Private to this folder. */
#pragma once

#include "model/model.h"

/* Local. Gives every slot the name and the layout of its tensor, or refuses the model. */
nw_status nw_model_bind(nw_model *model);

/* Local. Gives a matrix the encoding in which its quantized folder has it, unless it has to be turned. */
void nw_keep_packed(const nw_model *model, const nw_layout *packed, nw_slot *matrix);
