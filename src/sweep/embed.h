/* From token ids to the hidden states that enter the first block. */
#pragma once

#include "sweep/sweep.h"

/* Collective. Sets every stream to the embeddings of sweep->ids, reading the table in slices. */
nw_status nw_embed(nw_sweep *sweep);

/* Local. What that holds on a rank. */
int64_t nw_embed_bytes(const nw_model *model, const nw_extent *extent);
