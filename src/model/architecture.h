/* What tells one family of models from another, as data. Private to this folder. */
#pragma once

#include "model/config.h"

/* The tensors' names, after `prefix`, which a checkpoint may leave out. A block's are under "BLOCKS.N.". */
typedef struct {
    const char *prefix, *embedding, *positions, *final_norm, *blocks;
    const char *matrices[NW_MATRICES];
    const char *attention_norm, *mlp_norm, *query_norm, *key_norm;
    bool transposed; /* matrices are stored [d_in, d_out] */
} nw_tensor_names;

/* A key of config.json that a family spells its own way. */
typedef struct {
    const char *usual, *own;
    bool is_alias; /* the usual key counts too, and comes first */
} nw_spelling;

typedef struct {
    const char *model_type, *class_name;
    const nw_tensor_names *names;
    nw_norm_kind norm;
    bool head_norms;
    bool always_biased[NW_MATRICES];
    const nw_spelling *spellings; /* NULL, or up to a zeroed one */
    const char *defaults;         /* a JSON object: what absent keys mean */
    const char *fixed;            /* a JSON object: keys that this family does not let a config change */
} nw_architecture;

enum { NW_ARCHITECTURES = 5 };
extern const nw_architecture nw_architectures[NW_ARCHITECTURES];
