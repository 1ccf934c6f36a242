/* A model's statistics as llama.cpp's importance matrix holds them. All calls are local. */
#pragma once

#include "recipe/recipe.h"
#include "store/gguf/imatrix.h"

/* Refuses by name an entry that the recipe needs and that is missing, of the wrong width, negative or not
 * finite. `fingerprint` identifies the entries of the model's matrices. */
nw_status nw_load_statistics(const char *path, const nw_recipe *recipe, nw_imatrix *imatrix,
                             uint64_t *fingerprint);

/* Adds to statistics that are to be saved the entries that llama-quantize wants for latent attention. There
 * must be room for two more in each block. Their arrays come from `pool`. */
nw_status nw_add_latent_halves(const nw_config *config, nw_pool *pool, nw_imatrix *imatrix);

/* squares[d_in] for one matrix; ones if the file lacks it. Returns how many tokens they are of, or -1 if the
 * file does not say. */
int64_t nw_saved_squares(const nw_imatrix *imatrix, const nw_slot *matrix, int64_t block, double *squares);
void nw_saved_head_squares(const nw_imatrix *imatrix, const nw_model *model, double *squares);

/* means[hidden]: the mean square of each input of a block's experts, over all tokens. */
void nw_saved_layer_squares(const nw_imatrix *imatrix, const nw_block_shape *shape, double *means);
