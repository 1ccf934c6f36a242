/* The two sides of a linear layer in integers, and how they are rounded. Private to linear.c and operands.c.
 */
#pragma once

#include "kernels/integer/integer.h"

enum { MOST_EXACT = 64, MOST_HELD = 8 };
/* Transposed weights are taken so many rows at a time, and each stretch is rounded by itself. A thread can
 * then widen MOST_HELD panels of columns together, which are whole blocks of any encoding. */
enum { STRETCH = 1024 };

/* Some panels of NW_PANEL lanes, rounded. The inputs that stay exact are zero there. */
typedef struct {
    uint8_t *values; /* [panels, depth, NW_PANEL] */
    float *scales;   /* [panels, NW_PANEL] */
    int32_t *sums;   /* the same */
    float *exact;    /* [panels, MOST_EXACT, NW_PANEL] */
    uint8_t *marks;  /* [panels, depth / NW_MARKED_STRIDE], of weights */
} operand;

typedef struct {
    const nw_linear *linear;
    int64_t inputs, depth; /* the second is rounded up */
    int64_t held;          /* panels of rows in a thread's weights */
    bool transposed, on_amx;
    int64_t first_input; /* of transposed weights: the row at which the stretch starts */
    operand tokens, weights;
    float *scratch; /* [threads, depth + NW_MAX_PATCH_COLUMNS, NW_PANEL] */
    double *peaks;
    float *factors; /* [depth], for the turns: 0 where an input stays exact, or is padding */
    int64_t exact_count, exact[MOST_EXACT];
    nw_exact_tokens exact_tokens; /* those among the layer's own, by their places there */
    float *exact_token_inputs;    /* [inputs, NW_PANEL], with a lane for each */
} product;

/* Up to NW_PANEL outputs of one layer. */
typedef struct {
    const nw_layer *layer;
    int64_t first, count, destination;
    float bias[NW_PANEL];
    float of_exact_tokens[NW_MOST_EXACT_TOKENS * NW_PANEL]; /* made while the weights are in f32 */
} strip;

/* Before any rounding: finds the inputs and the tokens that stay in f32. It uses all OpenMP threads. */
void nw_choose_exact_parts(product *work);

/* These fill panels of an operand on the calling thread, with its part of the scratch. */
void nw_round_tokens(const product *work, int64_t panel, float *scratch);
void nw_round_weights(const product *work, strip *rows, int64_t panel, float *scratch);

/* Some panels of the columns of transposed weights, which are its outputs. Sets outputs[strips]. */
void nw_round_transposed_weights(const product *work, int64_t first_strip, int64_t strips, strip *outputs,
                                 int64_t panel, float *scratch);
