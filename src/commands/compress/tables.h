/* Compressing the embedding table and the head, a slice of rows at a time. Calls are collective and agree on
 * their status, unless marked local. */
#pragma once

#include "commands/compress/step.h"

/* Local. */
bool nw_compresses_tables(const nw_recipe *recipe);

/* After the blocks, each compression of a sweep has this many stages in turn. */
enum { NW_END_STAGES = 4 };

/* The run_end of an nw_compression: calibrates the head, compresses both tables, and writes the shard that
 * holds them. It leaves a transform on the model. */
nw_status nw_compress_tables(nw_sweep *sweep, void *self);

/* The step's embeddings, for nw_compressions: a followed stream starts from the table as it will be stored.
 */
nw_status nw_compressed_embeddings(nw_sweep *sweep, void *self, int stream, int64_t first_row,
                                   const nw_tensor *dense, nw_tensor *own);

void nw_checkpoint_tables(nw_checkpoint *checkpoint, nw_tables *tables);
/* Local. */
void nw_tables_clear(nw_tables *tables);

/* Local. The most that these hold on the coordinator, with or without the slices that scoring shares in a
 * node. */
int64_t nw_tables_bytes(const nw_recipe *recipe, const nw_extent *extent, bool with_shared);
