/* A block's description of itself: its tensors, and the inputs that its matrices read. The blocks of one
 * model may differ, so nothing outside this folder assumes how many there are of either. */
#pragma once

#include "base/memory.h"
#include "model/config/config.h"

enum { NW_NAME_BYTES = 128, NW_KIND_BYTES = 32, NW_MAX_SUBLAYERS = 4, NW_MAX_ROLES = 28 };
enum { NW_MAX_SITES = 12 }; /* of a block, besides its experts' */

/* What a tensor is. A bias has the use of the tensor that it belongs to. Only a matrix is ever compressed,
 * and only matrices and norms are trained. */
typedef enum {
    NW_SLOT_MATRIX,
    NW_SLOT_NORM,
    NW_SLOT_FIXED_NORM, /* one that is not trained */
    NW_SLOT_ROUTER,
    NW_SLOT_PARAMETER, /* any other, such as a convolution or a rate of decay */
} nw_slot_use;

/* The place of one tensor. Plain data, so that it can be broadcast. */
typedef struct {
    char name[NW_NAME_BYTES]; /* the checkpoint's */
    char kind[NW_KIND_BYTES]; /* llama.cpp's name for its module: "attn_q", "ffn_norm", "token_embd" */
    nw_layout layout;         /* [d_out, d_in] or a vector; without rows if the tensor is absent */
    int32_t site;             /* of a matrix: the site that it reads */
    int32_t bias;             /* of a matrix or a sublayer's norm: the slot of its bias; otherwise -1 */
    int32_t expert;           /* of a routed expert's matrix: its number, counted from 1; otherwise 0 */
    nw_slot_use use;
    bool is_bias;
    /* Its source has it with another rank or as integers. It is read as `layout` says, and a store keeps it
     * as it was, outside the block's shard. */
    bool is_converted;
} nw_slot;

static inline bool nw_is_norm_weight(const nw_slot *slot)
{
    return (slot->use == NW_SLOT_NORM || slot->use == NW_SLOT_FIXED_NORM) && !slot->is_bias;
}

static inline bool nw_stays_exact(const nw_slot *slot)
{
    return slot->use != NW_SLOT_MATRIX && slot->use != NW_SLOT_NORM;
}

/* An input of one or more matrices, such as the normed stream that q, k and v read. Calibration statistics
 * belong to sites. */
typedef struct {
    int64_t width;
    int64_t offset; /* the sum of the widths of the sites before it */
    int sublayer;
    int first_matrix, matrices; /* the consecutive slots that read it */
    bool reads_stream;          /* it is the first of its sublayer */
    bool feeds_stream;          /* its matrix gives the sublayer's result */
    bool feeds_heads;           /* its matrix gives each head an equal part, which no other head reads */
} nw_site;

typedef struct nw_sublayer_kind nw_sublayer_kind;

/* A kind of sublayer numbers its own tensors below NW_KIND_ROLES. The others surround it: the norms before
 * and after it, a factor on the streams that it leaves, and the tensors that mix several streams. */
enum {
    NW_KIND_ROLES = 20,
    NW_ROLE_NORM = NW_KIND_ROLES,
    NW_ROLE_NORM_BIAS,
    NW_ROLE_POST_NORM,
    NW_ROLE_SCALE,
    NW_ROLE_MIX
};
enum { NW_MIX_ROLES = NW_MAX_ROLES - NW_ROLE_MIX };

/* One residual step, stream += residual_multiplier * f(norm(stream)): attention, or an MLP. */
typedef struct {
    const nw_sublayer_kind *kind;
    bool mixes_tokens; /* a token's result depends on those before it, as under attention */
    int first_site, last_site;
    int roles[NW_MAX_ROLES]; /* the slot of each of its tensors, or -1 */
} nw_sublayer;

/* Slots are in the order of a shard: the matrices, their biases, the sublayers' norms, and other vectors.
 * Matrices, sites and sublayers are in the order of the forward pass. Every matrix is present, and may be
 * given a bias. */
typedef struct {
    int64_t index;
    int slot_count, matrix_count, site_count, sublayer_count;
    int64_t features; /* the sum of the sites' widths */
    /* Experts come last, and the shared one last of them. Each has `expert_matrices` matrices and two
     * sites, which follow the `site_count` others and have offsets of their own. A sweep holds only the
     * matrices before them. */
    int expert_count, expert_matrices, non_expert_matrices;
    int64_t expert_features;
    nw_slot *slots;
    nw_site *sites;
    nw_sublayer sublayers[NW_MAX_SUBLAYERS];
} nw_block_shape;

/* The slot of an expert's first matrix, and the first of its two sites. */
static inline int nw_expert_slot(const nw_block_shape *shape, int expert)
{
    return shape->non_expert_matrices + shape->expert_matrices * expert;
}

static inline int nw_expert_site(const nw_block_shape *shape, int expert)
{
    return shape->site_count + 2 * expert;
}

static inline bool nw_is_expert_matrix(const nw_block_shape *shape, int64_t slot)
{
    return slot >= shape->non_expert_matrices && slot < shape->matrix_count;
}

/* Completes a config with what its blocks need at most, and checks that they are within the bounds above. */
nw_status nw_survey_blocks(nw_config *config);

/* Block `index` as the config has it: dense, in the config's type, under the family's usual names. Its arrays
 * come from `pool`. */
nw_status nw_block_describe(const nw_config *config, int64_t index, nw_pool *pool, nw_block_shape *shape);

/* The slot of the weight of that kind, or -1. */
int nw_find_slot(const nw_block_shape *shape, const char *kind);

static inline const nw_site *nw_site_of(const nw_block_shape *shape, int matrix)
{
    return &shape->sites[shape->slots[matrix].site];
}

static inline const nw_sublayer *nw_sublayer_of(const nw_block_shape *shape, int site)
{
    return &shape->sublayers[shape->sites[site].sublayer];
}

/* Whether a matrix makes queries, keys or values, or a latent form of them. */
bool nw_feeds_attention(const nw_block_shape *shape, int matrix);

typedef struct {
    char text[NW_NAME_BYTES];
} nw_tensor_name;

/* llama.cpp's name for a slot, as "blk.3.attn_q.weight". `block` is negative outside the blocks. The routed
 * experts' matrices of one kind have one name, since llama.cpp stacks them. */
nw_tensor_name nw_gguf_name(const nw_slot *slot, int64_t block);

/* Floating-point operations over one sequence: to reach a site from the start of its sublayer, in the
 * matrices that read a site, in the router and the experts, and in the whole block, where a token counts only
 * the experts that it takes. */
double nw_flops_to_site(const nw_config *config, const nw_block_shape *shape, int site, int64_t tokens);
double nw_flops_at_site(const nw_block_shape *shape, int site, int64_t tokens);
double nw_expert_flops(const nw_config *config, const nw_block_shape *shape, int64_t tokens);
double nw_block_flops(const nw_config *config, const nw_block_shape *shape, int64_t tokens);
