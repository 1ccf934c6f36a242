/* The time of a compression, from its shapes, but for the network's. All calls are local. */
#pragma once

#include "cost/rates.h"
#include "cost/waves.h"
#include "recipe/recipe.h"

typedef struct {
    const nw_recipe *recipe;
    const nw_extent *extent;
    nw_rates rates;      /* typical at first */
    bool serves_experts; /* the coordinator reads them for every rank; false at first */
    bool reuses;         /* another compression of the sweep bears the dense model's part; false at first */
    int64_t kept_bytes;  /* the budget's; 0 at first */
    bool keeps_team_copies; /* as the budget says; false at first */
    /* Room for the results of the calls below, which last until the next. */
    nw_matrix_work *work;
    double *site_seconds, *matrix_seconds;
} nw_estimator;

/* Borrows the recipe and the extent, and takes its arrays from `pool`. */
nw_estimator nw_estimator_create(const nw_recipe *recipe, const nw_extent *extent, nw_pool *pool);

/* [non_expert_matrices], at typical rates, so that the waves and the memory that they need do not vary from
 * run to run. */
nw_matrix_work *nw_work_of_block(const nw_estimator *estimator, int64_t block);

/* Seconds. `transfer` is that of the files. */
typedef struct {
    double transfer, calibrate, compress, total;
    const double *sites, *matrices; /* the parts of `calibrate` and of `compress` */
    double follow;                  /* the rest of `calibrate`: moving the compressed model's stream on */
    double products;                /* the part of `sites` that makes the moments */
    double experts;                 /* the parts of `calibrate` and `compress` that are theirs */
    double replay;                  /* instead of `total`, if the block's shard exists */
    int64_t output_bytes;
} nw_block_cost;

nw_block_cost nw_cost_of_block(const nw_estimator *estimator, int64_t block);

/* Copying or compressing what lies outside the blocks, and looking up the embeddings. */
nw_block_cost nw_cost_of_outers(const nw_estimator *estimator);
