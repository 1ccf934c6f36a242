/* The models that a plan is about, which need not have any weights. All calls are local. */
#pragma once

#include "commands/job.h"
#include "recipe/recipe.h"

/* A model without any weights is taken at its config's word. Close it whatever the status. */
nw_status nw_open_planned_model(const char *path, nw_model *model);
/* The same for the model of an evaluation, which may be another runtime's file. */
nw_status nw_open_scored_model(const nw_job *job, nw_model *model);

/* The two models of a training. Start from {0}. */
typedef struct {
    const nw_model *dense, *compressed;
    nw_model other; /* of the two, the one that the plan was not given */
    nw_recipe recipe;
} nw_model_pair;

/* A store is the compressed model. A dense one goes with the store that compress's options would make. */
nw_status nw_pair_models(const nw_model *given, const nw_job *job, nw_model_pair *pair);
void nw_model_pair_free(nw_model_pair *pair);

/* Of the compressed matrices of the blocks. */
double nw_compressed_bits_per_weight(const nw_model *model);
