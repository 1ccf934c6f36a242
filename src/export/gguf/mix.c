/* The choices are llama-quantize's, and the tests compare them with its files. */
#include "export/gguf/mix.h"

#include "base/numbers.h"

typedef enum { OTHER, V, Q, K, OUT, DOWN } role;

/* Which blocks a rule is for. */
typedef enum {
    ALL,
    GROUPED, /* all, if four or more query heads share their values, which are then cheap to keep well */
    FIRST_2,
    FIRST_4,
    FIRST_8TH,
    FIRST_16TH,
    SPREAD, /* the first and last eighths, and every third in between */
} block_set;

enum { MOST_RULES = 5 };

/* In the order of the table. */
const char *const nw_mix_names[] = {"Q2_K",    "Q3_K_S", "Q3_K_M", "Q3_K_L",  "Q4_K_S", "Q4_K_M", "Q5_K_S",
                                    "Q5_K_M",  "Q6_K",   "Q8_0",   "IQ2_XXS", "IQ2_XS", "IQ2_S",  "IQ2_M",
                                    "IQ3_XXS", "IQ3_S",  "IQ3_M",  "IQ4_NL",  "IQ4_XS", NULL};

#define T(name) NW_TYPE_##name

/* clang-format off */
static const struct {
    int file_type;
    nw_gguf_type usual, embedding, head;
    struct {
        role role;
        block_set blocks;
        nw_gguf_type type;
    } rules[MOST_RULES]; /* the first that applies decides */
} mixes[] = {
    /* Q2_K    */ {10, T(Q2_K), T(Q2_K), T(Q6_K),
        {{V, GROUPED, T(Q4_K)}, {V, ALL, T(Q3_K)}, {DOWN, ALL, T(Q3_K)}, {OUT, ALL, T(Q3_K)}}},
    /* Q3_K_S  */ {11, T(Q3_K), T(Q3_K), T(Q6_K), {{0}}},
    /* Q3_K_M  */ {12, T(Q3_K), T(Q3_K), T(Q6_K),
        {{V, FIRST_2, T(Q5_K)}, {V, ALL, T(Q4_K)}, {DOWN, FIRST_16TH, T(Q5_K)}, {DOWN, ALL, T(Q4_K)}, {OUT, ALL, T(Q4_K)}}},
    /* Q3_K_L  */ {13, T(Q3_K), T(Q3_K), T(Q6_K),
        {{V, ALL, T(Q5_K)}, {DOWN, ALL, T(Q5_K)}, {OUT, ALL, T(Q5_K)}}},
    /* Q4_K_S  */ {14, T(Q4_K), T(Q4_K), T(Q6_K),
        {{V, FIRST_4, T(Q5_K)}, {DOWN, FIRST_8TH, T(Q5_K)}}},
    /* Q4_K_M  */ {15, T(Q4_K), T(Q4_K), T(Q6_K),
        {{V, SPREAD, T(Q6_K)}, {DOWN, SPREAD, T(Q6_K)}}},
    /* Q5_K_S  */ {16, T(Q5_K), T(Q5_K), T(Q6_K), {{0}}},
    /* Q5_K_M  */ {17, T(Q5_K), T(Q5_K), T(Q6_K),
        {{V, SPREAD, T(Q6_K)}, {DOWN, SPREAD, T(Q6_K)}}},
    /* Q6_K    */ {18, T(Q6_K), T(Q6_K), T(Q6_K), {{0}}},
    /* Q8_0    */ {7, T(Q8_0), T(Q8_0), T(Q8_0), {{0}}},
    /* IQ2_XXS */ {19, T(IQ2_XXS), T(Q2_K), T(Q5_K),
        {{V, GROUPED, T(Q4_K)}, {V, ALL, T(Q2_K)}, {DOWN, FIRST_8TH, T(Q2_K)}}},
    /* IQ2_XS  */ {20, T(IQ2_XS), T(Q2_K), T(Q5_K),
        {{V, GROUPED, T(Q4_K)}, {V, ALL, T(Q2_K)}, {DOWN, FIRST_8TH, T(Q2_K)}}},
    /* IQ2_S   */ {28, T(IQ2_XS), T(IQ3_S), T(Q5_K),
        {{V, GROUPED, T(Q4_K)}, {V, ALL, T(IQ3_S)}, {DOWN, FIRST_8TH, T(IQ3_S)}, {OUT, ALL, T(IQ3_S)}}},
    /* IQ2_M   */ {29, T(IQ2_S), T(IQ3_S), T(Q5_K),
        {{V, GROUPED, T(Q4_K)}, {V, ALL, T(IQ3_S)}, {DOWN, FIRST_8TH, T(IQ3_S)}, {OUT, ALL, T(IQ3_S)}}},
    /* IQ3_XXS */ {23, T(IQ3_XXS), T(IQ3_S), T(Q5_K),
        {{V, GROUPED, T(Q4_K)}, {Q, ALL, T(IQ2_S)}, {K, ALL, T(IQ2_S)}, {OUT, ALL, T(IQ3_S)}}},
    /* IQ3_S   */ {26, T(IQ3_S), T(IQ3_S), T(Q6_K), {{V, GROUPED, T(Q4_K)}}},
    /* IQ3_M   */ {27, T(IQ3_S), T(IQ3_S), T(Q6_K),
        {{V, ALL, T(Q4_K)}, {DOWN, FIRST_8TH, T(Q4_K)}, {OUT, ALL, T(Q4_K)}}},
    /* IQ4_NL  */ {25, T(IQ4_NL), T(IQ4_NL), T(Q6_K), {{V, GROUPED, T(Q5_K)}}},
    /* IQ4_XS  */ {30, T(IQ4_XS), T(IQ4_XS), T(Q6_K), {{V, GROUPED, T(Q5_K)}}},
};
/* clang-format on */

_Static_assert(NW_COUNT(mixes) + 1 == NW_COUNT(nw_mix_names), "each mix has a name");

static role role_of(const nw_slot *matrix)
{
    static const struct {
        const char *kind;
        role role;
    } roles[] = {{"attn_v", V},        {"attn_qkv", V},    {"attn_q", Q},           {"attn_k", K},
                 {"attn_output", OUT}, {"ffn_down", DOWN}, {"ffn_down_exps", DOWN}, {"ffn_down_shexp", DOWN}};
    for (size_t i = 0; i < NW_COUNT(roles); i++)
        if (strcmp(roles[i].kind, matrix->kind) == 0)
            return roles[i].role;
    return OTHER;
}

static bool contains(block_set blocks, const nw_config *config, int64_t block)
{
    const int64_t eighth = config->blocks / 8;
    switch (blocks) {
    case ALL:
        return true;
    case GROUPED:
        return config->heads >= 4 * config->kv_heads;
    case FIRST_2:
        return block < 2;
    case FIRST_4:
        return block < 4;
    case FIRST_8TH:
        return block < eighth;
    case FIRST_16TH:
        return block < config->blocks / 16;
    case SPREAD:
        return block < eighth || block >= 7 * config->blocks / 8 || (block - eighth) % 3 == 2;
    }
    return false;
}

/* llama.cpp tells a 70B model by its depth. */
static bool is_70b(const nw_config *config)
{
    const char *architecture = nw_gguf_architecture(config);
    return config->blocks == 80 &&
           (strcmp(architecture, "qwen2") == 0 ||
            (strcmp(architecture, "llama") == 0 && config->heads != config->kv_heads));
}

static bool is_iq2(int mix)
{
    return strncmp(nw_mix_names[mix], "IQ2", 3) == 0;
}

/* How many down tensors of a GGUF come before this one. A block with a shared expert has two. */
static int64_t downs_before(const nw_config *config, int64_t block, const nw_slot *matrix)
{
    int64_t count = block + (strcmp(matrix->kind, "ffn_down_shexp") == 0);
    for (int64_t earlier = 0; config->mixture.shared_width > 0 && earlier < block; earlier++)
        count += config->mixture.in_block[earlier];
    return count;
}

/* Beside eight experts, as in Mixtral, attention is small enough to be kept well. */
static nw_gguf_type beside_eight_experts(int mix, role own, bool is_spread, nw_gguf_type type)
{
    const char *name = nw_mix_names[mix];
    if (own == V || own == K)
        return is_iq2(mix) ? T(Q4_K) : T(Q8_0);
    if (own == OUT && strcmp(name, "Q3_K_L") == 0)
        return mixes[mix].usual;
    if (own == OUT && type != T(Q6_K) && type != T(Q8_0))
        return T(Q5_K);
    return own == DOWN && is_spread && strcmp(name, "IQ3_M") == 0 ? T(Q4_K) : type;
}

nw_gguf_type nw_mix_matrix_type(int mix, const nw_config *config, int64_t block, const nw_slot *matrix)
{
    const role own = role_of(matrix);
    /* These mixes count tensors where the others count blocks. */
    const int64_t position = own == DOWN && is_iq2(mix) ? downs_before(config, block, matrix) : block;
    nw_gguf_type type = mixes[mix].usual;
    for (int rule = MOST_RULES - 1; own != OTHER && rule >= 0; rule--)
        if (mixes[mix].rules[rule].role == own && contains(mixes[mix].rules[rule].blocks, config, position))
            type = mixes[mix].rules[rule].type;
    if (config->mixture.routed == 8)
        return beside_eight_experts(mix, own, contains(SPREAD, config, block), type);
    if (own == V && is_iq2(mix))
        return config->mixture.routed >= 4 ? T(Q4_K) : type;
    return own == V && is_70b(config) && (type == T(Q3_K) || type == T(Q4_K)) ? T(Q5_K) : type;
}

nw_gguf_type nw_mix_embedding_type(int mix)
{
    return mixes[mix].embedding;
}

nw_gguf_type nw_mix_head_type(int mix, const nw_config *config)
{
    return config->hidden % nw_gguf_types[mixes[mix].usual].format.block ? T(Q8_0) : mixes[mix].head;
}

int nw_mix_file_type(int mix)
{
    return mixes[mix].file_type;
}

int nw_file_type_of(nw_gguf_type type)
{
    static const int others[NW_TYPES] = {[T(F16)] = 1, [T(Q4_0)] = 2, [T(Q5_0)] = 8, [T(Q5_1)] = 9};
    for (size_t mix = 0; mix < NW_COUNT(mixes); mix++)
        if (mixes[mix].usual == type)
            return mixes[mix].file_type;
    return others[type];
}
