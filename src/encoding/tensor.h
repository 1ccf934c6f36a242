/* A tensor in memory, in any encoding. encoding.h says how an encoding is defined. Every call is local. */
#pragma once

#include "encoding/blocks/types.h"

typedef enum {
    NW_DENSE,
    NW_SPARSE,
    NW_VQ,
    NW_GGUF,
    NW_INTEGER,
    NW_FP8,
    NW_BLOCK_FP8,
    NW_MXFP4,
    NW_NVFP4,
    NW_AFFINE,
    NW_TILED_GGUF,
    NW_SCHEME,
    NW_FOREIGN_GGUF,
    NW_ENCODINGS
} nw_encoding;

/* Described in scheme.h. */
typedef enum {
    NW_SCHEME_W4A16,
    NW_SCHEME_W8A16,
    NW_SCHEME_W8A8,
    NW_SCHEME_FP8_DYNAMIC,
    NW_SCHEME_FP8_BLOCK,
    NW_SCHEME_NVFP4,
    NW_SCHEME_NVFP4A16,
    NW_SCHEME_MXFP4A16,
    NW_SCHEME_MLX2,
    NW_SCHEME_MLX3,
    NW_SCHEME_MLX4,
    NW_SCHEME_MLX5,
    NW_SCHEME_MLX6,
    NW_SCHEME_MLX8,
    NW_SCHEMES,
    NW_NO_SCHEME = -1
} nw_scheme_id;

enum {
    NW_MAX_WEIGHT_SIDE = 1 << 22, /* rows or columns */
    NW_MAX_DIM = 16,              /* longest subvector */
    NW_MAX_INDEX_BITS = 16,       /* so at most 65536 centroids */
    NW_TENSOR_SLACK = 64,         /* readable bytes past the end of each array */
};

/* An order of columns. They come in runs, the runs are cut into `ways` equal parts, and a row takes one run
 * from each part in turn. */
typedef struct {
    int32_t run, ways;
} nw_tiling;

/* All that describes a tensor but its arrays. Plain data. A vector has one row. */
typedef struct {
    nw_encoding encoding;
    nw_dtype dtype;        /* of `values`, or else of the weights that it was made from */
    int64_t rows, columns; /* [d_out, d_in] for a linear layer */
    int32_t is_vector;     /* its source has one dimension */
    int32_t transposed;    /* its source holds it as [columns, rows], as GPT-2 does */
    int64_t kept;          /* sparse: how many values */
    int32_t keep, group;   /* sparse: N and M, or 0 and 0 when unstructured. Else columns to a scale */
    int32_t dim;           /* vq: subvector length */
    int32_t index_bits;    /* vq: bits of an index */
    int64_t centroids;     /* vq: at most 2^index_bits */
    union {
        nw_gguf_type type;    /* gguf */
        nw_scheme_id scheme;  /* scheme */
        int32_t foreign_type; /* gguf_foreign: its row in foreign_gguf.c */
    };
    int32_t bits;            /* int, affine: of a code */
    nw_dtype scale_type;     /* affine */
    int32_t has_zero_points; /* affine */
    nw_tiling tiling;        /* gguf_tiled */
} nw_layout;

/* Owns its arrays. Bits are packed from the least significant up, and each row starts on a byte.
 * VQ's codebook and scales rest as bf16, and are widened here. */
typedef struct {
    nw_layout layout;
    void *values;  /* dense: [rows, columns]; sparse: [kept], in row-major order; int, affine: the scales,
                      [rows,  columns / group]; fp8: the scales as f32, [rows, ceil(columns / group)] */
    uint8_t *mask; /* sparse: [rows, nw_mask_row_bytes], a set bit for a kept weight */
    int64_t *row_starts;  /* sparse: [rows + 1], where each row starts in `values`; never stored */
    uint8_t *indices;     /* vq: [rows, nw_index_row_bytes] */
    float *codebook;      /* vq: [centroids, dim] */
    float *column_scales; /* vq: [columns], the paper's r1 */
    float *row_scales;    /* vq: [rows], the paper's r2; nvfp4, gguf_foreign: [rows] */
    uint8_t *codes;       /* of every other encoding: [rows, the bytes of a row] */
    uint8_t *group_bytes; /* nvfp4: the scales; affine: the zero points; both [rows, groups] */
    void *biases;         /* scheme: see scheme.h */
    float *global_scales; /* likewise */
} nw_tensor;

/* As in the manifest, such as "vq". */
const char *nw_encoding_name(nw_encoding encoding);

/* Bytes at rest before zstd, with padding, codebook and scales: the basis of true bits per weight. */
int64_t nw_layout_bytes(const nw_layout *layout);
/* Of all its arrays in memory. */
int64_t nw_layout_memory_bytes(const nw_layout *layout);

/* Zeroed arrays for `layout`. Freeing is harmless on a zeroed struct, and leaves one. */
nw_status nw_tensor_alloc(nw_tensor *tensor, const nw_layout *layout);
void nw_tensor_free(nw_tensor *tensor);
nw_status nw_tensor_copy(nw_tensor *copy, const nw_tensor *tensor);

/* Whether it is the encoding of a quantized Hugging Face folder. Such a matrix travels packed, and is
 * compressed like a dense one. */
bool nw_is_quantized_source(const nw_layout *layout);
/* The layout of the f32 matrix that it stands for. Any other layout is returned as it is. */
nw_layout nw_layout_widened(const nw_layout *layout);
/* How a store keeps a matrix unchanged: NW_BLOCK_FP8 widened, and any other as it is. */
nw_layout nw_layout_as_kept(const nw_layout *layout);
/* As nw_tensor_copy, into that layout. Runs over all OpenMP threads. */
nw_status nw_tensor_copy_as_kept(nw_tensor *copy, const nw_tensor *tensor);

/* The tensor's arrays as plain bytes, to send, hash or checkpoint it. Returns how many there are. */
enum { NW_TENSOR_PARTS = 4 };
typedef struct {
    void *bytes;
    int64_t size;
} nw_span;
int nw_tensor_parts(const nw_tensor *tensor, nw_span parts[NW_TENSOR_PARTS]);

/* For arrays from a file: derives those that are never stored, and refuses (NW_BAD_INPUT) arrays that
 * disagree with the layout or each other, or a value that is not finite. `name` is for the message. */
nw_status nw_tensor_check(nw_tensor *tensor, const char *name);

/* Rows [first, first + count) as f32 into out[count, columns]. Runs on the calling thread. */
void nw_tensor_widen_rows(const nw_tensor *tensor, int64_t first, int64_t count, float *out);

/* Some rows as a tensor that borrows its arrays, for a layout with nw_layout_has_even_rows. */
nw_tensor nw_tensor_rows(const nw_tensor *tensor, int64_t first, int64_t count);

/* For dense tensors alone. */

/* Swaps rows and columns, and flips `transposed`. */
nw_status nw_tensor_transpose(nw_tensor *tensor);

/* For sparse tensors alone. */

int64_t nw_mask_row_bytes(const nw_layout *layout);

/* Sets row_starts from the mask. */
void nw_tensor_count_rows(nw_tensor *tensor);

static inline bool nw_has_gguf_type(const nw_layout *layout)
{
    return layout->encoding == NW_GGUF || layout->encoding == NW_TILED_GGUF;
}

/* The matrix's column that a stored row has in that place. */
int64_t nw_column_at(const nw_layout *layout, int64_t place);

/* The columns that `layout` has in places [first, first + count), of one row of `tensor`, into out[count]. */
void nw_widen_places(const nw_tensor *tensor, const nw_layout *layout, int64_t row, int64_t first,
                     int64_t count, float *out);

/* Sets the encoding and the type of a matrix from GGUF's number for that. Returns the columns of one block,
 * or 0 for a type that holds no weights or is unknown. */
int nw_set_gguf_type(uint64_t number, nw_layout *layout);

/* For GGUF and for integer tensors alone. */

int64_t nw_gguf_row_bytes(const nw_layout *layout);
int64_t nw_integer_row_bytes(const nw_layout *layout);

/* Sets the group of an integer tensor that starts at column `first`. */
void nw_put_integer_group(nw_tensor *tensor, int64_t row, int64_t first, float scale, const int8_t *codes);

/* For VQ tensors alone. */

int64_t nw_subvectors_per_row(const nw_layout *layout);
int64_t nw_index_row_bytes(const nw_layout *layout);

/* Index `position` of a packed row. May read two bytes past the row. */
static inline uint32_t nw_index_at(const uint8_t *row, int64_t position, int index_bits)
{
    int64_t bit = position * index_bits;
    const uint8_t *at = row + (bit >> 3);
    uint32_t word = at[0] | (uint32_t)at[1] << 8 | (uint32_t)at[2] << 16;
    return word >> (bit & 7) & ((1U << index_bits) - 1);
}

/* Packs indices[0], indices[stride], ... into one row. */
void nw_pack_indices(const uint16_t *indices, int64_t stride, int64_t count, int index_bits, uint8_t *row);
