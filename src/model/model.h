/* A source whose tensors have been matched to its config. */
#pragma once

#include "model/block.h"
#include "store/source.h"

/* The tensors outside the blocks. */
typedef enum { NW_EMBEDDING, NW_POSITIONS, NW_FINAL_NORM, NW_FINAL_NORM_BIAS, NW_HEAD, NW_OUTERS } nw_outer;

typedef struct {
    nw_config config;
    nw_source *source;
    const nw_entry *outer[NW_OUTERS];   /* NULL where absent; a tied head is the embedding's entry */
    const nw_entry *(*slots)[NW_SLOTS]; /* [blocks]; NULL where absent */
} nw_model;

/* Refuses, by name, a missing tensor, a wrong shape, and a model that is already quantized. */
nw_status nw_model_open(const char *path, nw_model *model);
/* Harmless on a zeroed struct. */
void nw_model_close(nw_model *model);

/* Reads a block, turning matrices to [d_out, d_in] where the source has them the other way. */
nw_status nw_model_read_block(const nw_model *model, int64_t index, nw_block *block);

/* The layout that nw_model_read_block gives a slot. It has no rows if the tensor is absent. */
nw_layout nw_model_layout(const nw_model *model, int64_t index, int slot);
