/* Linear layers over panels, with weights in any encoding. They use all OpenMP threads, the bits do not
 * depend on their number, and NW_STOPPED leaves the output unfinished. */
#pragma once

#include "encoding/tensor.h"
#include "kernels/dense/panels.h"
#include "kernels/dense/rows.h"
#include "kernels/gemm.h"

typedef struct {
    const nw_tensor *weights; /* [d_out, d_in] */
    const nw_tensor *bias;    /* NULL, zeroed, or a dense [d_out] */
} nw_layer;

/* What becomes of the layers' results, while they are still in the cache. */
typedef enum {
    NW_LINEAR_STORE,    /* stored in `output`, one layer's features after another's */
    NW_LINEAR_ADD,      /* added there */
    NW_LINEAR_ACTIVATE, /* activated, and stored there */
    NW_LINEAR_GATE,     /* activation(first layer) * second layer is stored there */
    NW_LINEAR_ROWS,     /* one layer's are stored in rows[tokens, d_out] */
    NW_LINEAR_SCATTER,  /* one layer's are stored in scattered[tokens], each of d_out */
} nw_linear_finish;

enum { NW_MAX_LAYERS = 4 };

/* Tokens of a window whose products stay in f32 under int8, unless the weights are transposed. */
enum { NW_MOST_EXACT_TOKENS = 8 };
typedef struct {
    int count;
    int64_t places[NW_MOST_EXACT_TOKENS];
} nw_exact_tokens;

/* Layers that read the same input. It is first rounded if the first one's scheme says so, unless
 * `transposed`. */
typedef struct {
    int64_t tokens;
    nw_panels input;
    nw_layer layers[NW_MAX_LAYERS]; /* up to the first without weights */
    bool transposed;                /* by one layer's transposed weights, to store or add; bf16 becomes f32 */
    nw_precision precision;
    nw_linear_finish finish;
    nw_activation activation;
    nw_panels output;
    float *rows;
    float *const *scattered;
    const double *peaks; /* NULL, or for int8 those of each input over a whole window, of which these tokens
                            are a part */
    nw_exact_tokens exact;
    int64_t first_token; /* the place of these tokens in that window */
} nw_linear;

int64_t nw_linear_scratch_floats(int64_t tokens);
nw_status nw_linear_run(const nw_linear *linear, const nw_scratch *scratch);

/* For the kernels. Does what `finish` says with sums[count, NW_PANEL], which are a layer's outputs from
 * `first` on for one panel, and under NW_LINEAR_GATE are followed by the second layer's. */
void nw_linear_finish_panel(const nw_linear *linear, int64_t panel, int64_t first, int64_t count,
                            int64_t destination, const float *sums);

/* sums[rows, columns] over tokens of left's features times right's: the gradient of a layer's weights. */
nw_status nw_panels_outer_product(int64_t tokens, int64_t rows, nw_panels left, int64_t columns,
                                  nw_panels right, float *sums);
