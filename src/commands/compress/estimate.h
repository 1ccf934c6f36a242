/* The time and memory of a compression, from its shapes. All calls are local. */
#pragma once

#include "commands/compress/waves.h"
#include "sweep/budget.h"

/* Of one rank, with all its threads. */
typedef struct {
    double flops;         /* a second, in the forward pass */
    double subvectors;    /* a second, in a K-means iteration */
    double weights;       /* a second, in pruning */
    double sweep_bytes;   /* a second, written once to fresh memory */
    double product_flops; /* of the f32 products in --refine, which neither short windows nor bf16 change */
} nw_rates;

/* A rough guess, which costs nothing. */
nw_rates nw_rates_typical(int threads);

/* Measured on the current threads for about `seconds` in all, then scaled to `extent`'s threads. */
nw_status nw_rates_measure(const nw_job *job, const nw_config *config, const nw_extent *extent,
                           double seconds, nw_rates *rates);

/* At typical rates, so that the waves, and the memory that they need, do not vary from run to run. */
void nw_work_of_block(const nw_job *job, const nw_outline *outline, int64_t block, const nw_extent *extent,
                      nw_matrix_work work[NW_MATRICES]);

/* Seconds, and bytes that the coordinator sends or receives. */
typedef struct {
    double transfer, calibrate, compress, total;
    double sites[NW_SITES], matrices[NW_MATRICES]; /* shares of `calibrate` and `compress`, in seconds */
    double follow; /* the rest of `calibrate`: moving the compressed model's stream on */
    double replay;
    int64_t sent_bytes, output_bytes;
} nw_block_cost;

nw_block_cost nw_cost_of_block(const nw_job *job, const nw_outline *outline, int64_t block,
                               const nw_extent *extent, const nw_rates *rates);

/* Copying what lies outside the blocks, and the embeddings. */
double nw_outer_seconds(const nw_outline *outline, const nw_rates *rates);
int64_t nw_outer_bytes(const nw_outline *outline);

/* The moments of a site, on all ranks together. */
int64_t nw_moments_bytes(const nw_config *config, const nw_extent *extent, nw_site site);

/* Of a sweep that only takes its first stream through each block. The time is a block's, at typical rates. */
nw_needs nw_forward_needs(const nw_outline *outline, const nw_extent *extent);
double nw_forward_seconds(const nw_config *config, const nw_extent *extent);

nw_needs nw_compress_needs(const nw_job *job, const nw_outline *outline, const nw_extent *extent);
