/* A folder that is quantized for mlx-lm. export/folder/mlx_reading.c knows its names. All calls are local. */
#pragma once

#include "base/memory.h"
#include "store/huggingface/packing.h"

#define NW_MLX_KEY "quantization"

/* The settings in such a folder's config, borrowed, or NULL for any other config. */
const json_t *nw_mlx_settings(const json_t *config);

/* Shows each quantized module among the sorted `entries` as one, M.weight, with a packing from `pool`. A
 * stack keeps its three dimensions and is no weight, and its packing has the rows of all its matrices. */
nw_status nw_mlx_attach(const char *folder, const json_t *settings, nw_entries *entries, nw_pool *pool);
