/* llama.cpp's tensor types, and the bytes of their blocks. Every call is local. */
#pragma once

#include "encoding/blocks/format.h"

/* NW_TYPE_F16 has no scales: its blocks are single weights. */
typedef enum {
    NW_TYPE_F16,
    NW_TYPE_Q8_0,
    NW_TYPE_Q5_1,
    NW_TYPE_Q5_0,
    NW_TYPE_Q4_0,
    NW_TYPE_Q6_K,
    NW_TYPE_Q5_K,
    NW_TYPE_Q4_K,
    NW_TYPE_Q3_K,
    NW_TYPE_Q2_K,
    NW_TYPE_IQ4_NL,
    NW_TYPE_IQ4_XS,
    NW_TYPE_IQ3_S,
    NW_TYPE_IQ3_XXS,
    NW_TYPE_IQ2_S,
    NW_TYPE_IQ2_XS,
    NW_TYPE_IQ2_XXS,
    NW_TYPES,
    NW_NO_TYPE = -1
} nw_gguf_type;

/* As llama.cpp spells them, ending with NULL. */
extern const char *const nw_gguf_type_names[];

/* A block's numbers as they are stored, each in a byte. */
typedef struct {
    uint8_t scale[2], min_scale[2];                                /* f16 */
    uint8_t steps[NW_MAX_BLOCK_GROUPS], mins[NW_MAX_BLOCK_GROUPS]; /* steps count up from the least */
    /* Whole numbers count up from the least, and levels are indexed. With a grid, the low bytes of the
     * points' numbers. */
    uint8_t codes[NW_GGUF_BLOCK];
    uint8_t high_points[NW_GGUF_BLOCK / 4]; /* the high bytes of those */
    uint8_t signs[NW_GGUF_BLOCK / 8];       /* a set bit for a negative code */
} nw_block_fields;

/* Where `bits` bits, from bit `shift` up, of each of `count` consecutive bytes of nw_block_fields lie in a
 * block. With i = (k * runs[1] + j) * runs[0] + l, those of byte i start at bit
 * start + l * strides[0] + j * strides[1] + k * strides[2]. */
typedef struct {
    int field, count, shift, bits;
    int start, runs[2], strides[3];
    uint8_t flipped; /* these bits are stored inverted */
} nw_bit_field;

enum { NW_MAX_BIT_FIELDS = 10 };

typedef struct {
    int number;            /* in a GGUF file */
    int bytes;             /* of a block */
    nw_gguf_type fallback; /* for a width that its block does not divide */
    nw_block_format format;
    nw_bit_field fields[NW_MAX_BIT_FIELDS]; /* up to the first without a count */
} nw_gguf_type_row;

extern const nw_gguf_type_row nw_gguf_types[NW_TYPES];

/* The type itself if its block divides `columns`, or else the nearest that does, as llama-quantize has it. */
nw_gguf_type nw_gguf_type_for_width(nw_gguf_type type, int64_t columns);

/* Between a block's bytes and its scales and codes[block], for any type but NW_TYPE_F16. The codes and steps
 * must be ones that the format has. Unpacking may read one byte past the block. */
void nw_gguf_pack(nw_gguf_type type, const nw_block_scales *scales, const int8_t *codes, uint8_t *bytes);
void nw_gguf_unpack(nw_gguf_type type, const uint8_t *bytes, nw_block_scales *scales, int8_t *codes);

/* Whether the floating-point numbers of `count` consecutive blocks are finite. */
bool nw_gguf_blocks_are_finite(nw_gguf_type type, const uint8_t *bytes, int64_t count);
