/* A method is one row: all that nw_compress_matrix and `plan` know of it. Each row is defined beside its
 * maths, and listed in methods.c. */
#pragma once

#include "method/compress.h"
#include "method/rows.h"

/* What sizes one rank's buffers for a matrix. */
typedef struct {
    nw_layout layout; /* of the result */
    int64_t own_rows; /* the most that any rank has; others have one fewer */
    int threads;
} nw_workload;

typedef struct nw_refining nw_refining;

/* A method's own part of --refine. */
typedef struct {
    /* Collective. Fills in `result`, which starts as a copy of the plain one, as the method's `run` does. */
    nw_status (*run)(nw_refining *refining, nw_tensor *result, nw_pool *pool);
    /* Local, like the method's. */
    int64_t (*bytes)(const nw_workload *load);
    void (*add_work)(const nw_layout *layout, nw_method_work *work);
} nw_refine_step;

/* A method that leaves a matrix as it is has only a name and an encoding. All but `run` are local. */
typedef struct {
    char name[16]; /* in --method and the manifest */
    nw_encoding encoding;
    const char *keys[8]; /* the options that decide its result, which a store records; up to a NULL */
    /* As nw_settings_check, for the settings that it reads. */
    nw_status (*check)(const nw_settings *settings);
    /* Sets the encoding's own fields in a layout that has its shape. */
    void (*lay_out)(const nw_settings *settings, nw_layout *layout);
    /* Collective, and agrees on its status. `result` is allocated. Fills in this rank's rows of the arrays
     * that the encoding marks as gathered, and the whole of the others. The caller frees the pool. */
    nw_status (*run)(nw_cluster *cluster, const nw_problem *problem, nw_tensor *result, nw_outcome *outcome,
                     nw_pool *pool);
    /* The most that `run` holds: its own set-up on NW_COUNTING_POOL, plus what its callees hold. */
    int64_t (*bytes)(const nw_workload *load);
    void (*add_work)(const nw_layout *layout, const nw_settings *settings, nw_method_work *work);
    const nw_refine_step *refine; /* NULL if it cannot be refined */
} nw_method_row;

extern const nw_method_row *const nw_methods[NW_METHODS];
