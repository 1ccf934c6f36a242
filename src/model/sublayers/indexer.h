/* An indexer scores each earlier run of tokens for a query, which then attends to the best runs alone. A
 * score is a weighted sum, over small heads of the query, of their positive products with the run's one key.
 * Its tensors stay exact, and no gradient passes through a choice. Private to this folder.
 *
 * GLM's and DeepSeek-V4's queries come from the attention's latent, and Qwen's from the stream. */
#pragma once

#include "model/sublayers/sublayer.h"

/* It takes the roles from this one on. */
enum { NW_INDEXER_ROLES = NW_KIND_ROLES - 7 };

/* Lists nothing in a block without one. */
void nw_describe_indexer(nw_describer *describer, const nw_config *config, int64_t block);

/* A token's choice is [indexer.keeps] numbers of runs within its sequence, as floats. It is neither set nor
 * read while there are no more runs than that. */
static inline bool nw_must_choose(const nw_config *config, int64_t age)
{
    return config->indexer.keeps > 0 && (age + 1) / config->indexer.pooling > config->indexer.keeps;
}

/* The run that a choice has in that place, held within the sequence whatever the choice holds. */
int64_t nw_chosen_run(const nw_config *config, int64_t age, const float *choice, int64_t place);

/* Sets hidden[age + 1], for a token's keys: minus infinity for those outside both its choice and its
 * unfinished run, and otherwise 0. */
void nw_hide_unchosen(const nw_config *config, int64_t age, const float *choice, float *hidden);

typedef struct {
    nw_rows normed, latent, queries, raws, keys, choices;
    nw_scratch scratch;
    uint32_t *chosen; /* as in nw_attention */
} nw_indexer_buffers;

/* Empty in a model without an indexer. */
nw_indexer_buffers nw_lay_out_indexer(const nw_workspace *workspace, nw_pool *pool);

/* Among the team. Sets own->choices: by the block's indexer, from workspace->stream and the normed `latent`,
 * or from the states in a block that reuses a choice. It passes them on to the next states if any block does.
 */
nw_status nw_choose_runs(const nw_visit *visit, const nw_indexer_buffers *own, const int32_t *ages,
                         nw_panels latent);

/* Those choices for nw_attention. NULL if every token sees all its keys. */
const uint32_t *nw_mask_choices(const nw_visit *visit, const nw_indexer_buffers *own, const int32_t *ages);

/* Decoding. These floats are needed besides the attention's own. */
nw_decode_needs nw_indexer_decode_needs(const nw_config *config, int64_t block, int64_t capacity);

/* Sets *choice for one token, within `scores` or its state. */
nw_status nw_decode_choice(const nw_decoding *token, const float *normed, const float *latent, float *cache,
                           float *scores, const float **choice);
