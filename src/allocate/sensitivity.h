/* A model's sensitivity: the loss that each setting would add in each unit. A unit is a tensor of a GGUF: a
 * matrix, a block's routed experts of one kind, or a table. All calls are local. */
#pragma once

#include "method/allocate/candidates.h"
#include "model/model.h"

typedef struct {
    const nw_model *model; /* borrowed */
    int64_t per_block, count;
    nw_losses *units; /* [count]; a block need not use all its places */
    /* For every row of each matrix but the experts', which see too few tokens: its importance, as a level. */
    uint8_t *levels;
    int64_t *level_starts; /* [count + 1] */
} nw_sensitivity;

/* All zeros. It lives in `pool`. */
nw_sensitivity nw_sensitivity_create(const nw_model *model, nw_pool *pool);

/* `block` is negative for the tables, where `matrix` is an nw_outer. */
nw_losses *nw_unit_of(const nw_sensitivity *sensitivity, int64_t block, int matrix);

/* Of a matrix that is no expert's. `rows` is an nw_fisher's `importance`, and an importance is relative to a
 * typical row's. */
void nw_put_row_importance(const nw_sensitivity *sensitivity, int64_t block, int matrix, const double *rows);
void nw_get_row_importance(const nw_sensitivity *sensitivity, int64_t block, int matrix, float *importance);

static inline int64_t nw_level_count(const nw_sensitivity *sensitivity)
{
    return sensitivity->level_starts[sensitivity->count];
}

void nw_add_losses(nw_losses *sum, const nw_losses *more);

/* In place of a measurement, takes every weight to matter alike. */
void nw_sensitivity_assume(nw_sensitivity *sensitivity);

/* The file is JSON, which docs/format.md describes. `fingerprint` is the model's. Reading refuses a damaged
 * file, and one of another model. */
nw_status nw_sensitivity_write(const nw_sensitivity *sensitivity, uint64_t fingerprint, const char *path);
nw_status nw_sensitivity_read(nw_sensitivity *sensitivity, uint64_t fingerprint, const char *path);
