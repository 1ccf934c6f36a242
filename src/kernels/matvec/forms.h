/* The forms in which the kernels read a matrix. A kernel computes one band of consecutive rows. */
#pragma once

#include "base/memory.h"
#include "kernels/matvec/matvec.h"

/* A matrix takes the first that suits it and has a kernel on the tier. */
typedef enum {
    NW_FORM_DENSE,   /* the tensor as it is */
    NW_FORM_GROUPED, /* N:M with M up to NW_WIDEST_GROUP */
    NW_FORM_MASKED,  /* the tensor as it is: any sparse matrix */
    NW_FORM_CODED,   /* VQ */
    NW_FORMS
} nw_form;

enum {
    NW_BAND_STREAMS = 4, /* places in memory read at once, which keeps more cache misses in flight */
    NW_MOST_LANES = 16,
    NW_WIDEST_GROUP = 8,
    NW_CODED_ROWS = 8,   /* rows in a band of the coded form */
    NW_STEP_INDICES = 4, /* indices that one 64-bit load yields */
    NW_ENTRY_WIDTH = 8,  /* bf16 coordinates in a padded centroid: one 128-bit load */
    NW_STEP_INPUTS = NW_STEP_INDICES * NW_ENTRY_WIDTH,
};

/* A tile is one row for each vector lane. Slot s of a row is its kept weight s % N of group s / N, or zero.
 */
typedef struct {
    int64_t slots, words;
    int position_bits;
    void *values;        /* [tiles, slots, lanes] */
    uint32_t *positions; /* [tiles, words, lanes]: each slot's place in its group, from the low bits up */
} nw_grouped;

/* Centroids longer than NW_ENTRY_WIDTH are cut into planes of that width. */
typedef struct {
    int64_t planes, steps, step_bytes;
    uint16_t *entries; /* [planes, centroids, NW_ENTRY_WIDTH] */
    uint8_t *indices;  /* [bands, steps, NW_CODED_ROWS, step_bytes] */
} nw_coded;

/* Lays x[columns] out for a form's kernel in prepared[input_floats], which is zeroed. */
typedef void nw_input_preparer(const nw_packed *matrix, const float *x, float *prepared);

/* `x` is prepared, and followed by NW_MOST_LANES zeros. Sums past the last row are written too, and mean
 * nothing. */
typedef void nw_band_kernel(const nw_packed *matrix, const float *x, int64_t band, float *sums);

typedef struct {
    int lanes;
    nw_band_kernel *multiply[NW_FORMS]; /* any may be NULL */
} nw_matvec_kernels;

struct nw_packed {
    nw_tensor tensor;         /* without the arrays that were rearranged */
    nw_band_kernel *multiply; /* NULL if it has no form, and is multiplied through its encoding's `widen` */
    nw_input_preparer *prepare_input;
    const float *output_scales; /* [rows], by which the kernel's sums are multiplied; or NULL */
    int lanes;
    int64_t band_rows, input_floats, bytes;
    nw_pool pool;
    nw_grouped grouped;
    nw_coded coded;
    /* Masked form, without AVX-512: for each mask byte, which kept value each of its columns has, or -1. */
    const int32_t (*sources)[8];
};

/* Rearranges matrix->tensor into its form, if it has one among `kernels`. */
nw_status nw_packed_arrange(nw_packed *matrix, const nw_matvec_kernels *kernels);
