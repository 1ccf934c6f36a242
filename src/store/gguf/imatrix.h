/* Calibration statistics in llama.cpp's importance matrix files. */
#pragma once

#include "base/status.h"

typedef struct {
    char *name; /* as "blk.0.attn_q.weight" */
    int64_t width;
    float *squares; /* [width]: the sum over tokens of each input's square */
    double tokens;
    /* Where `width` covers the stacked matrices of so many experts, each one's tokens. The older form has
     * none. */
    int64_t experts;
    float *expert_tokens;
} nw_imatrix_entry;

typedef struct {
    nw_imatrix_entry *entries;
    int64_t count;
    int64_t windows, window_length;
    /* [head_width]: the same sums for the output head's input, or NULL. They are a key and no entry, so that
     * llama-quantize treats the head as it does with a file of its own. */
    float *head_squares;
    int64_t head_width;
    uint64_t model; /* its fingerprint; 0 if the file does not say */
} nw_imatrix;

/* Reads GGUF or the older .dat form, told apart by content. Values are not checked. */
nw_status nw_imatrix_read(const char *path, nw_imatrix *imatrix);
/* For what nw_imatrix_read made. */
void nw_imatrix_free(nw_imatrix *imatrix);

/* NULL if there is none. */
const nw_imatrix_entry *nw_imatrix_find(const nw_imatrix *imatrix, const char *name);

/* Writes GGUF, durably. */
nw_status nw_imatrix_write(const char *path, const nw_imatrix *imatrix, const char *const *datasets,
                           int64_t dataset_count);
