/* The arrangements in which the kernels read a matrix. A kernel computes one band of consecutive rows. */
#pragma once

#include "base/memory.h"
#include "kernels/matvec/matvec.h"

/* A matrix takes the first that suits it and has a kernel on the tier. */
typedef enum {
    NW_ARRANGED_BLOCKS,     /* rounded input: GGUF blocks, grouped integers, and dense weights, rounded too */
    NW_ARRANGED_BYTE_CODED, /* rounded input and codebook: VQ with d up to NW_ENTRY_WIDTH */
    NW_ARRANGED_DENSE,      /* the tensor as it is */
    NW_ARRANGED_GROUPED,    /* N:M with M up to NW_WIDEST_GROUP */
    NW_ARRANGED_MASKED,     /* any sparse matrix */
    NW_ARRANGED_CODED,      /* VQ */
    NW_ARRANGEMENTS,
    NW_FIRST_EXACT_ARRANGEMENT = NW_ARRANGED_DENSE
} nw_arrangement;

enum {
    NW_BAND_STREAMS = 4, /* places in memory read at once, which keeps more cache misses in flight */
    NW_MOST_LANES = 16,
    NW_WIDEST_GROUP = 8,
    NW_MASKED_ROWS = 8,  /* rows in a band of the masked arrangement */
    NW_CODED_ROWS = 8,   /* rows in a band of the coded arrangement */
    NW_STEP_INDICES = 4, /* indices that one 64-bit load yields */
    NW_ENTRY_WIDTH = 8,  /* coordinates in a padded centroid: one load */
    NW_STEP_INPUTS = NW_STEP_INDICES * NW_ENTRY_WIDTH,
    NW_RUN = 32,               /* inputs that are rounded with one scale */
    NW_TOKENS_AT_ONCE = 4,     /* that share the unpacking of a band, where their sums are in registers */
    NW_MOST_TOKENS = 32,       /* in one pass over a matrix, so that their inputs stay in a core's cache */
    NW_PANEL_ROWS = 48,        /* that one call of a panel kernel computes */
    NW_BYTE_CODED_VECTORS = 2, /* of rows in a band of the byte-coded arrangement */
    NW_PAIRED_TAILS_DIM = 6,   /* up to which two subvectors' coordinates past the fourth fit in one quad */
    NW_MOST_BAND_SUMS = NW_BAND_STREAMS * NW_MOST_LANES,
};

/* A run of the input, rounded: x[j] = scale * codes[j]. A group is the run, or each half of it. */
typedef struct {
    int8_t codes[NW_RUN];
    float scale;
    int32_t starts[2]; /* of a group's integer sums: what cancels the bias of the weights' codes */
    float totals[2];   /* of a group's inputs */
} nw_rounded_run;

/* What a block holds for each group, in a byte for each row. */
typedef enum {
    NW_NO_STEPS,
    NW_STEPS,
    NW_STEPS_THEN_MINS,
    NW_STEPS_UNDER_MINS /* 4 bits each */
} nw_step_kind;

/* W[j] = unit * (scale * step[g] * (code[j] - bias) - min_scale * min[g]), for group g of a block.
 *
 * A band is one row for each lane. A lane's word has a byte for each of a quad of 4 columns, and the 8 quads
 * of a run share `bits` words: first their low 2, 4 or 8 bits, from the bottom of each byte up, and then
 * likewise the bits that are left. */
typedef struct {
    int bits, group, bias;
    bool looks_up; /* the codes are `levels` of what is stored */
    uint8_t levels[NW_CODE_LEVELS];
    bool has_mins;
    nw_step_kind steps;
    nw_dtype scale_type;
    float unit;
    int64_t blocks, block_runs, header_bytes;
    uint32_t *codes; /* [bands, runs, bits, lanes] */
    /* [bands, blocks, header_bytes]: the lanes' scales, their min_scales if any, and each group's steps */
    uint8_t *headers;
} nw_blocks;

static inline int nw_low_bits(int bits)
{
    return bits == 8 ? 8 : bits >= 4 ? 4 : 2;
}

/* A step is the columns of one vector, and at least 8. A band's rows take turns step by step, so that one
 * pointer follows the values of them all. */
typedef struct {
    int64_t steps;
    uint8_t *masks;  /* [bands, steps, NW_MASKED_ROWS, a step's bytes] */
    char *values;    /* the kept ones, in the order of the masks' bits */
    int64_t *starts; /* [bands]: each one's first value */
    /* For AVX2: which kept value each column of a mask byte has, or a negative number. [256, 32 bytes]: for
     * f32 as 8 words; for f16 as 16 bytes, each naming a byte; for bf16 as the 32 bytes of 8 f32. */
    const void *sources;
} nw_masked;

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
    /* The byte-coded arrangement has these for `entries`. Coordinate j is units[j] * (bytes[j] - bias). There
     * a word of indices is for consecutive rows: [bands, steps, NW_STEP_INDICES, band_rows / NW_STEP_INDICES,
     * step_bytes]. */
    uint8_t *bytes; /* [centroids, NW_ENTRY_WIDTH], padded with zeros */
    float units[NW_ENTRY_WIDTH];
    int bias;
} nw_coded;

/* Lays x[columns] out for an arrangement's kernel in prepared[input_floats], which is zero where it never
 * writes. An arrangement that rounds it puts an array of nw_rounded_run there. */
typedef void nw_input_preparer(const nw_packed *matrix, const float *x, float *prepared);

/* `x` is prepared, and followed by NW_MOST_LANES zeros. Sums past the last row are written too, and mean
 * nothing. */
typedef void nw_band_kernel(const nw_packed *matrix, const float *x, int64_t band, float *sums);

/* The same bits for the first of 2 to NW_MOST_TOKENS inputs, input_stride apart, in sums[tokens, band_rows].
 * Returns how many it took, which is none if they are too few for it. */
typedef int nw_batch_kernel(const nw_packed *matrix, const float *x, int tokens, int64_t band, float *sums);

typedef struct {
    /* The prepared inputs as [groups of 2 * lanes tokens, lanes, terms, 2 * lanes]: for each lane of the band
     * kernel, the inputs that it takes, in their order. */
    const float *inputs;
    const float *pairs; /* the codebook as [pairs of coordinates, centroids, 2] */
    int64_t rows_ahead; /* how far on a thread's next call is likely to start */
} nw_panel_operands;

/* The same bits again, for NW_PANEL_ROWS rows from a first, in sums[NW_MOST_TOKENS, NW_PANEL_ROWS]. */
typedef void nw_panel_kernel(const nw_packed *matrix, nw_panel_operands operands, int tokens,
                             int64_t first_row, float *sums);

/* Where among a step's inputs the first lane finds that term of the step. */
static inline int64_t nw_place_in_step(int64_t lanes, int64_t term)
{
    return term / 2 * lanes + term % 2 * (NW_STEP_INPUTS / 2);
}

typedef struct {
    int lanes;
    nw_band_kernel *multiply[NW_ARRANGEMENTS];          /* any may be NULL */
    nw_batch_kernel *multiply_several[NW_ARRANGEMENTS]; /* likewise */
    nw_panel_kernel *multiply_panel[NW_ARRANGEMENTS];   /* likewise */
    /* NULL, or for a borrowed tensor's own arrays. A band has NW_BAND_STREAMS rows. */
    nw_band_kernel *sparse_in_place, *vq_in_place;
    int block_lanes; /* rows in a band of blocks */
    int byte_bias;   /* 128 if the rounded arrangements' codes of 8 bits are to be unsigned, 0 if signed */
} nw_matvec_kernels;

/* The kernels of the rounded arrangements, which a tier's installer adds. */
void nw_install_rounded_avx2(nw_matvec_kernels *kernels);
void nw_install_rounded_vnni(nw_matvec_kernels *kernels);
void nw_install_rounded_neon(nw_matvec_kernels *kernels);
void nw_install_rounded_neon_dot(nw_matvec_kernels *kernels);

struct nw_packed {
    nw_tensor tensor; /* without the arrays that were rearranged */
    nw_band_kernel
        *multiply; /* NULL if it has no arrangement, and is multiplied through its encoding's `widen` */
    nw_batch_kernel *multiply_several;
    nw_panel_kernel *multiply_panel;
    nw_input_preparer *prepare_input;
    bool rounds, borrows;
    const float *output_scales; /* [rows], by which the kernel's sums are multiplied; or NULL */
    int lanes;
    int64_t band_rows, input_floats, input_stride, bytes;
    nw_pool pool;
    nw_grouped grouped;
    nw_masked masked;
    nw_coded coded;
    nw_blocks blocks;
};

/* NW_ARRANGEMENTS if it has none among `kernels`. */
nw_arrangement nw_arrangement_of(const nw_layout *layout, nw_matvec_rounding rounding,
                                 const nw_matvec_kernels *kernels);
/* Rearranges matrix->tensor into its arrangement, if it has one among `kernels`. */
nw_status nw_packed_arrange(nw_packed *matrix, nw_matvec_rounding rounding, const nw_matvec_kernels *kernels);

/* Chooses a kernel for a borrowed tensor, and lays out only what is small. */
nw_status nw_packed_leave_in_place(nw_packed *matrix, const nw_matvec_kernels *kernels);

/* Zeroed memory that counts as the matrix's own. */
void *nw_packed_take(nw_packed *matrix, int64_t size);

/* The arrangement of blocks, in blocks.c. */
bool nw_suits_blocks(const nw_layout *layout);
nw_status nw_arrange_blocks(nw_packed *matrix, const nw_matvec_kernels *kernels);

/* Rounding, in rounded_input.c. A value that is not finite gives a scale that is not. */

/* Returns the scale of codes[NW_RUN], which lie within 127 of zero. */
float nw_round_run(const float *values, int8_t *codes);
nw_input_preparer nw_round_for_blocks, nw_round_for_byte_coded;

static inline int64_t nw_rounded_floats(int64_t runs)
{
    return runs * (int64_t)(sizeof(nw_rounded_run) / sizeof(float));
}
