/* The sums of squares that make an importance matrix, as one row of floats for each block. A row has the
 * features of the sites before the experts, the experts' inputs, their inner features, and their tokens. All
 * calls are local. */
#pragma once

#include "model/model.h"
#include "store/gguf/imatrix.h"

int64_t nw_importance_floats(const nw_model *model);

/* These put squares[model->most_features] into a row, or those of an expert's input and then of its inner
 * features. False if one was beyond f32, and has been cut to fit. */
bool nw_keep_site_squares(const nw_model *model, const double *squares, float *row);
bool nw_keep_expert_squares(const nw_model *model, const nw_block_shape *shape, int expert,
                            const double *squares, int64_t tokens, float *row);

/* Gives entries to an importance matrix that has its windows, for rows[blocks, nw_importance_floats]. They
 * borrow the rows, and live in `pool`. *matrices is how many of them are the model's own tensors. */
nw_status nw_list_importance(const nw_model *model, float *rows, nw_pool *pool, nw_imatrix *imatrix,
                             int64_t *matrices);

/* A block's row, as a durable file in a folder. *found is false if that is absent or damaged. */
nw_status nw_save_importance(const nw_model *model, const char *folder, int64_t block, const float *row);
nw_status nw_load_importance(const nw_model *model, const char *folder, int64_t block, float *row,
                             bool *found);
