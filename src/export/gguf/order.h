/* The tensors whose rows or columns llama.cpp takes in another order. */
#pragma once

#include "model/shape.h"
#include "store/view.h"

nw_gguf_order nw_gguf_order_of(const nw_config *config, const nw_slot *slot);

/* The same for a matrix's columns; zeroed if they keep their order. */
nw_tiling nw_gguf_tiling(const nw_config *config, const nw_slot *matrix);
