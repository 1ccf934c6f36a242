/* llama.cpp's named mixes: which type each tensor of a model gets. All calls are local. */
#pragma once

#include "model/model.h"

enum { NW_NO_MIX = -1 };

/* A mix is a position in this list, which ends with NULL. */
extern const char *const nw_mix_names[];

/* The types that llama-quantize, given an importance matrix, chooses before it looks at a tensor's width. A
 * tied table takes the head's, and a matrix whose columns move takes a type whose blocks can move with them.
 */
nw_gguf_type nw_mix_matrix_type(int mix, const nw_config *config, int64_t block, const nw_slot *matrix);
nw_gguf_type nw_mix_embedding_type(int mix);
nw_gguf_type nw_mix_head_type(int mix, const nw_config *config);

/* The value of a GGUF's general.file_type: for a mix, and for a file that is mostly of one type. */
int nw_mix_file_type(int mix);
int nw_file_type_of(nw_gguf_type type);
