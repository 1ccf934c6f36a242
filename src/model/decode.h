/* A whole model in memory, packed as it rests, run a few tokens at a time with a cache of keys and values. */
#pragma once

#include "kernels/matvec/matvec.h"
#include "model/model.h"

typedef struct nw_predictor nw_predictor;

/* Reads every weight, for a sequence of up to `capacity` tokens, which is within the model's context. The
 * model may be closed afterwards. */
nw_status nw_predictor_create(const nw_model *model, int64_t capacity, nw_matvec_rounding rounding,
                              nw_predictor **predictor);
/* Harmless on NULL. */
void nw_predictor_free(nw_predictor *predictor);

/* Appends one or more tokens of the vocabulary. logits[vocabulary], unless NULL, receives the scores of the
 * next one. Uses all OpenMP threads. The bits depend neither on their number nor on how a text is divided
 * among calls. */
nw_status nw_predictor_append(nw_predictor *predictor, const int32_t *tokens, int64_t count, float *logits);
