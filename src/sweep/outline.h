/* What every rank knows of a model without reading its weights, and what a job will do to each matrix. */
#pragma once

#include <jansson.h>

#include "model/model.h"
#include "sweep/job.h"

enum { NW_NAME_BYTES = 128 };

typedef struct {
    nw_layout layouts[NW_SLOTS]; /* as nw_model_read_block gives them; no rows if absent */
    char names[NW_MATRICES][NW_NAME_BYTES];
} nw_block_outline;

typedef struct {
    nw_config config;
    nw_layout outer[NW_OUTERS];
    nw_block_outline *blocks; /* [config.blocks], for nw_free */
} nw_outline;

nw_status nw_outline_of_model(const nw_model *model, nw_outline *outline);
/* From outline->config alone, with the usual tensor names. */
nw_status nw_outline_of_config(nw_outline *outline);

/* Bytes that a tensor, or the model's largest block, takes in memory. */
int64_t nw_resident_bytes(const nw_layout *layout);
int64_t nw_largest_block_bytes(const nw_outline *outline);

/* Rows of the embedding or the head to handle at a time: no more bytes than a block has. */
int64_t nw_slice_rows(const nw_outline *outline, nw_outer table);

/* The job's settings for the matrix of this name. */
const nw_settings *nw_matrix_settings(const nw_job *job, const char *name);

/* Refuses bad settings, a rule that matches nothing and a matrix that is compressed already, and warns where
 * a codebook outweighs its indices. */
nw_status nw_check_recipe(const nw_job *job, const nw_outline *outline);

/* Whether any matrix is refined, so that the calibration must follow the compressed model too. */
bool nw_recipe_refines(const nw_job *job, const nw_outline *outline);

/* The settings that decide a compressed store, keyed by their options. NULL if memory runs out. */
json_t *nw_recipe_json(const nw_job *job);
