/* A whole model in memory, packed as it rests, run one token at a time with a cache of keys and values. */
#pragma once

#include "model/model.h"

typedef struct nw_predictor nw_predictor;

/* Reads every weight, for a sequence of up to `capacity` tokens, which is within the model's context. The
 * model may be closed afterwards. */
nw_status nw_predictor_create(const nw_model *model, int64_t capacity, nw_predictor **predictor);
/* Harmless on NULL. */
void nw_predictor_free(nw_predictor *predictor);

/* Appends a token of the vocabulary. logits[vocabulary], unless NULL, receives the scores of the next one.
 * Uses all OpenMP threads; the bits do not depend on their number. */
nw_status nw_predictor_step(nw_predictor *predictor, int32_t token, float *logits);
