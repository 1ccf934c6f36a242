/* FP8 weights: e4m3 codes, and in NAME_scale_inv a scale for each block of them. A source shows them as the
 * f32 matrices that they stand for, and shows neither the scales nor the config's quantization_config. */
#pragma once

#include "store/entry.h"

/* Start from {0}. */
typedef struct {
    int64_t block_rows, block_columns;
    nw_entries scales;
} nw_fp8;

/* If the folder's config calls for FP8, makes its matrices among the sorted `entries` f32 ones with `scales`,
 * and moves those into `fp8`, which must outlive the entries. */
nw_status nw_fp8_attach(const char *folder, nw_entries *entries, nw_fp8 *fp8);
void nw_fp8_free(nw_fp8 *fp8);

/* Elements [first, first + count) of a matrix from their codes. `scales` are all of its own, widened. */
void nw_fp8_widen(const nw_fp8 *fp8, const nw_entry *matrix, const float *scales, const uint8_t *codes,
                  int64_t first, int64_t count, float *values);

/* Replaces the text of a config.json, which is for free(), if it calls for FP8. */
nw_status nw_fp8_clear_config(char **bytes, int64_t *size);
