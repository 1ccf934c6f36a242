/* What a model's config says of how its matrices are quantized. All calls are local. */
#pragma once

#include <jansson.h>

#include "encoding/tensor.h"

#define NW_QUANTIZATION_KEY "quantization_config"
#define NW_MODELOPT_NAME "hf_quant_config.json"

enum { NW_MAX_SCHEMES = 64 };

/* One way to quantize a matrix. */
typedef struct {
    nw_encoding encoding; /* NW_FP8, NW_MXFP4, NW_NVFP4 or NW_AFFINE */
    int32_t bits;         /* of a code in the file */
    int32_t rows, group;  /* of the weights that share a scale; 0 for all that the matrix has */
    bool has_zero_points;
    bool rests_widened;    /* its matrices are NW_BLOCK_FP8 */
    bool is_for_experts;   /* and for nothing else */
    const json_t *targets; /* the patterns of its modules, or NULL for any */
    const json_t *inputs;  /* how a server rounds their inputs, or NULL */
} nw_quantized_scheme;

typedef struct {
    json_t *root; /* owns all that is borrowed */
    const char *method;
    const char *shape_keys; /* the settings that decide the shapes of scales, for messages */
    const json_t *ignored;  /* the patterns of the modules that are left dense, or NULL */
    bool rounds_more;       /* a server also rounds outputs or cached keys */
    nw_dtype dtype;         /* of the weights that were quantized */
    int count;              /* 0 if the model is not quantized */
    nw_quantized_scheme schemes[NW_MAX_SCHEMES];
} nw_quantization;

/* Whether we read models of this quant_method, which may be NULL. */
bool nw_reads_quant_method(const char *method);

/* From the text of a config.json, which may be NULL. Where that says nothing, NW_MODELOPT_NAME in `path`
 * counts. Refuses a method or a setting that we do not read, but leaves a faulty config for the model to
 * refuse. Free the result whatever the status. */
nw_status nw_quantization_read(const char *config, int64_t size, const char *path, nw_quantization *found);
void nw_quantization_free(nw_quantization *quantization);

/* The layout of a matrix of that shape under one of its schemes. */
nw_layout nw_scheme_layout(const nw_quantization *quantization, const nw_quantized_scheme *scheme,
                           int64_t rows, int64_t columns);

/* Replaces the text of a config.json, which is for free(), if it calls for a method that we read. */
nw_status nw_quantization_clear_config(char **bytes, int64_t *size);
