/* The schemes of other runtimes: those of compressed-tensors, which vLLM and SGLang run, and MLX's. One
 * encoding holds all but W4A16 and W8A16, which are our grouped integers. Every call is local. */
#pragma once

#include "encoding/tensor.h"

typedef enum {
    NW_SIGNED_CODES, /* stored plus 2^(bits - 1) */
    NW_UNSIGNED_CODES,
    NW_E4M3_CODES,
    NW_E2M1_CODES
} nw_code_kind;

/* How a server rounds a layer's input, a token at a time. */
typedef enum { NW_EXACT_INPUTS, NW_INT8_INPUTS, NW_E4M3_INPUTS, NW_E2M1_INPUTS } nw_input_kind;

typedef struct {
    nw_encoding encoding;
    nw_code_kind codes;
    int bits;
    int group;      /* columns that share a scale, of weights and of inputs; 0 for a whole row */
    int scale_rows; /* rows that share one, each of which has a copy; 0 for one */
    nw_scale_kind scales;
    nw_input_kind inputs;
    bool takes_group; /* --group may change it */
    bool is_mlx;      /* so each group has a bias too */
} nw_scheme_row;

extern const nw_scheme_row nw_schemes[NW_SCHEMES];
/* As their makers spell them, ending with NULL. */
extern const char *const nw_scheme_names[];

/* NULL for a layout of another encoding. */
static inline const nw_scheme_row *nw_scheme_of(const nw_layout *layout)
{
    return layout->encoding == NW_SCHEME ? &nw_schemes[layout->scheme] : NULL;
}

static inline nw_input_kind nw_inputs_of(const nw_layout *layout)
{
    return layout->encoding == NW_SCHEME ? nw_schemes[layout->scheme].inputs : NW_EXACT_INPUTS;
}

static inline bool nw_has_global_scales(const nw_layout *layout)
{
    return layout->encoding == NW_SCHEME && nw_schemes[layout->scheme].scales == NW_E4M3_SCALES;
}

/* A tensor's `codes` are [rows, this], from the lowest bit up. Its scales are `values`, [rows, columns /
 * group] of the layout's dtype, or `group_bytes` where they are e4m3 or e8m0. MLX's biases are `biases`, like
 * the scales. NVFP4 has `global_scales`, which are powers of two that divide the scales of the weights and of
 * the inputs. */
int64_t nw_scheme_row_bytes(const nw_layout *layout);
enum { NW_WEIGHT_GLOBAL_SCALE, NW_INPUT_GLOBAL_SCALE, NW_GLOBAL_SCALES };

/* What a group's codes are multiplied by, and what is then added. */
float nw_scheme_scale(const nw_tensor *tensor, int64_t row, int64_t group);
float nw_scheme_bias(const nw_tensor *tensor, int64_t row, int64_t group);

/* Rounds them to their types. */
void nw_scheme_set_scale(nw_tensor *tensor, int64_t row, int64_t group, float scale, float bias);

/* Sets the codes of columns [first, first + count) from codes[count], as they are stored. */
void nw_scheme_set_codes(nw_tensor *tensor, int64_t row, int64_t first, int64_t count, const uint8_t *codes);
