/* A kind of sublayer: its tensors, and its forward, backward and decoding passes. Each kind is one file, and
 * a family's row says which kinds a family's blocks are made of. Private to the model folder.
 *
 * The norms around a sublayer and the residual sum are the work of residual/residual.h, not the kind's. */
#pragma once

#include "kernels/matvec/matvec.h"
#include "model/parameters.h"
#include "model/team.h"

/* Describing. A kind lists its sites in the order of the forward pass, each followed by the matrices that
 * read it. `role` is the kind's own number for a tensor, and the family must have a name for each `kind`. */

typedef struct nw_describer nw_describer;

void nw_describe_site(nw_describer *describer, int64_t width, bool feeds_stream);
/* One that `feeds_heads`. In a team, its forward product leaves each rank only its share of the heads. */
void nw_describe_site_of_heads(nw_describer *describer, int64_t width);
void nw_describe_matrix(nw_describer *describer, int role, const char *kind, int64_t rows, bool biased);

void nw_describe_tensor(nw_describer *describer, int role, nw_exact_tensor tensor);
void nw_describe_norm(nw_describer *describer, int role, const char *kind, int64_t width);
/* The router of the config, in routing.c, and all its experts, as the last thing in a block. */
void nw_describe_router(nw_describer *describer, const nw_config *config, int64_t block);
void nw_describe_experts(nw_describer *describer);

/* One sublayer's turn in a pass over many tokens. */
typedef struct {
    nw_workspace *workspace;
    void *buffers; /* what the kind's lay_out returned */
    const nw_block *block;
    const nw_sublayer *sublayer;
    int64_t tokens;
    nw_parameters parameters;
    nw_rows state;       /* the tokens' states before the sublayer, which it must not change */
    const nw_pass *pass; /* NULL in a backward pass */
    nw_rows next;        /* forward: their states after it, of which it may set what later blocks borrow;
                            without data if the pass ends before that */
    const nw_backward *backward; /* NULL, except on the way back, when a forward pass may be made again */
    nw_rows state_gradient;      /* backward: to add to, for whatever it reads of the states by itself */
} nw_visit;

enum { NW_DECODE_BATCH = 32 };

/* One sublayer's turn for up to NW_DECODE_BATCH consecutive tokens. A token's bits do not depend on the
 * batch. Whatever each token has for itself is given for the first, and lies `stride` floats on for the next.
 */
typedef struct {
    const nw_config *config;
    const nw_block_shape *shape;
    const nw_sublayer *sublayer;
    const nw_parameters *parameters;
    nw_packed *const *matrices; /* by slot */
    float *const *vectors;      /* by slot; NULL where absent */
    int64_t tokens, stride;
    int64_t position, capacity;      /* of the first token, and of the sequence */
    const float *rotation;           /* each token's: [nw_rope_width], at its position */
    float *state;                    /* each token's: [state_width] */
    float *cache, *scratch, *scores; /* as decode_needs asked */
} nw_decoding;

/* Floats that one sublayer keeps from token to token, that it needs for each token while it runs, and that
 * the tokens use in turn. */
typedef struct {
    int64_t cache, scratch, scores;
} nw_decode_needs;

struct nw_sublayer_kind {
    const char
        *norm_kind; /* NULL, or llama.cpp's name for the norm before it, in the families that name one */
    const char *post_norm_kind; /* NULL, or for the one after it, in the families that have one */
    /* It reads and writes the residual streams by itself, so nothing surrounds it. */
    bool joins_streams;
    /* Its forward pass ends with the plain product of its last site. */
    bool ends_in_product;
    /* A kind that lists no site is no part of that block. */
    void (*describe)(nw_describer *describer, const nw_config *config, int64_t block);
    /* Whether a token's result depends on those before it; and then the operations that this takes over one
     * sequence, besides the linear layers. */
    bool mixes_tokens;
    double (*mixing_flops)(const nw_config *config, int64_t block, int64_t tokens);

    /* How many features of workspace->shared it uses. */
    int64_t (*shared_features)(const nw_workspace *workspace);
    bool tapes_in_shared; /* so its forward pass is made again if another sublayer has followed it */
    /* NULL, or takes its other buffers from `pool`, which may only be counting. */
    void *(*lay_out)(const nw_workspace *workspace, nw_pool *pool);
    /* workspace->stream holds the normed stream, and receives what is to be added to the residual stream.
     * Returns early once nw_reach says that the pass has ended. */
    nw_status (*forward)(const nw_visit *visit);
    /* From workspace->gradient, delivers its tensors' gradients, and ends with
     * nw_first_site_backward. */
    nw_status (*backward)(const nw_visit *visit);

    nw_decode_needs (*decode_needs)(const nw_config *config, int64_t block, int64_t capacity);
    /* From each token's normed[hidden] to its change[hidden], which is to be added to the residual stream. */
    nw_status (*decode)(const nw_decoding *batch, const float *normed, float *change);
};

extern const nw_sublayer_kind nw_attention_sublayer, nw_latent_attention_sublayer, nw_mlp_sublayer,
    nw_experts_sublayer, nw_recurrent_sublayer, nw_pooled_attention_sublayer, nw_block_input_sublayer,
    nw_ngram_sublayer;

/* Steps of a forward pass, in block.c. */

/* Gives the caller what it wants of a site, which `input` holds. True if the pass ends here. */
bool nw_reach(const nw_visit *visit, int site, nw_panels input);
/* Runs the matrices that read a site. */
nw_status nw_site_forward(const nw_visit *visit, int site, nw_panels input, nw_linear_finish finish,
                          nw_panels output);
/* Runs a tensor that is never compressed as a linear layer, in f32 and on every rank. Transposed, it adds. */
nw_status nw_exact_linear(const nw_visit *visit, const nw_tensor *weights, bool transposed, nw_panels input,
                          nw_panels output);
/* Sets workspace->stream to what the sublayer reads of the states, and the workspace's rooms. */
nw_status nw_read_stream(const nw_visit *visit);
static inline const nw_tensor *nw_role_tensor(const nw_visit *visit, int role)
{
    return &visit->block->tensors[visit->sublayer->roles[role]];
}
static inline const nw_block_traits *nw_traits_of_visit(const nw_visit *visit)
{
    return &visit->workspace->config.of_block[visit->block->shape->index];
}
/* Points a visit at one of its block's sublayers. */
void nw_visit_sublayer(nw_visit *visit, int index);

/* Steps of a backward pass, in backward.c. */

/* Goes back through the matrices that read a site. `gradient` has their outputs' features one after the
 * other. `input_gradient` may be `input`. */
nw_status nw_site_backward(const nw_visit *visit, int site, nw_panels input, nw_panels gradient,
                           nw_panels input_gradient);
/* The same for the sublayer's first site, whose input is worked out again. */
nw_status nw_first_site_backward(const nw_visit *visit, nw_panels gradient);
/* Zeroed room, [2, width], for one panel's share of the gradients of a norm's weight and bias. */
float *nw_norm_gradient_share(const nw_workspace *workspace, int64_t panel, int64_t width);
/* Adds up the panels' shares and delivers them, unless the role is -1, or has no norm that is trained. */
void nw_deliver_norm_gradients(const nw_visit *visit, int role);

/* Steps of decoding, in decode.c. */

/* y = W x + b for each token, with the matrix in `role`. */
nw_status nw_decode_linear(const nw_decoding *batch, int role, const float *x, float *y);
/* The same for one token, with a tensor that is never compressed. */
nw_status nw_decode_exact(const nw_decoding *token, int role, const float *x, float *y);
/* The same with all the matrices that read a site, one's results after another's. */
nw_status nw_decode_site(const nw_decoding *batch, int site, const float *x, float *y);
/* The MLP or the expert whose first site that is, in mlp.c. `y` may be `x`. */
nw_status nw_decode_mlp(const nw_decoding *batch, int site, const float *x, float *products, float *y);
/* One of a batch's tokens, as a batch of its own. */
nw_decoding nw_decoding_token(const nw_decoding *batch, int64_t index);
