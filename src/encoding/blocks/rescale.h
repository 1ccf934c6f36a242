/* The real numbers of llama.cpp's blocks, without their codes, for any type but NW_TYPE_F16. Every call is
 * local. */
#pragma once

#include "encoding/blocks/types.h"

/* As nw_gguf_unpack. */
void nw_gguf_unpack_scales(nw_gguf_type type, const uint8_t *bytes, nw_block_scales *scales);

/* Multiplies a block's scale, and that of its minimums if it has any, and rounds them again. */
void nw_gguf_rescale(nw_gguf_type type, uint8_t *bytes, float factor, float minimum_factor);
