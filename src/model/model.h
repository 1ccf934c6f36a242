/* A model: its config, the shape of every block, and the files that hold its weights, which weights.h reads.
 */
#pragma once

#include "model/block.h"
#include "store/source.h"

enum { NW_OUTER_MIXES = 3 };

/* The tensors outside the blocks, besides the lookup tables. */
typedef enum {
    NW_EMBEDDING,
    NW_POSITIONS,
    NW_FINAL_NORM,
    NW_FINAL_NORM_BIAS,
    NW_HEAD,
    NW_LOOKUP_PROJECTION, /* of the embeddings, which is normed and added to Gemma's lookups */
    NW_LOOKUP_NORM,
    NW_FINAL_MIX, /* the first of those that mix several residual streams for the head */
    NW_OUTERS = NW_FINAL_MIX + NW_OUTER_MIXES
} nw_outer;

/* The constants of the n-gram tables' hashes. */
typedef struct {
    int64_t sizes[NW_MAX_LOOKUPS], firsts[NW_MAX_LOOKUPS]; /* each one's range of rows */
    int64_t multipliers[NW_MAX_TABLES][NW_MAX_NGRAM];
} nw_lookup_hashes;

typedef struct nw_model nw_model;

/* A change to some of a model's tensors that keeps its function, made as they are read. */
typedef struct {
    bool (*changes)(const nw_model *model, const nw_slot *slot);
    void (*apply)(const nw_model *model, const nw_slot *slot, nw_tensor *rows); /* in place, to any rows */
    const void *context;
} nw_transform;

struct nw_model {
    const char *path; /* borrowed: what it was opened or described from */
    /* Borrowed: NULL, or for a GGUF the model whose config and tokenizer it goes by, with that config's hash.
     */
    const char *original;
    uint64_t original_config;
    nw_config config;
    nw_block_shape *blocks; /* [config.blocks] */
    nw_slot outer[NW_OUTERS];
    nw_slot *lookups; /* [lookup_count]: the parts of the lookup tables, in order */
    int lookup_count;
    nw_lookup_hashes hashes;
    /* The largest among the blocks, for arrays that serve them all. */
    int most_matrices, most_sites;
    int64_t most_features, most_expert_features;
    nw_source *source; /* NULL for a model that is only described */
    /* NULL, or a head that is an exact copy of the tied table. It is in no slot, and a compression drops it.
     */
    const nw_entry *spare_head;
    nw_transform transform; /* zeroed for none */
    nw_pool pool;
};

/* A model without weights: its slots are as nw_block_describe gives them. Close it whatever the status. */
nw_status nw_model_describe(const nw_config *config, nw_model *model);

/* The same from the text of a config.json, with its matrices as a job on its folder would hold them. */
nw_status nw_model_from_config(const char *json, int64_t size, const char *path, nw_model *model);

/* A folder or store. Each slot has the name and the layout that its tensor has there, turned to [d_out,
 * d_in]. Refuses, by name, a missing tensor, a wrong shape, and a model that is already quantized. */
nw_status nw_model_open(const char *path, nw_model *model);
/* `need` is NW_NEED_MODEL or NW_NEED_SERVED. */
nw_status nw_model_open_for(const char *path, nw_source_need need, nw_model *model);
/* The same for a source that is open already, which a described model takes over whatever the status. */
nw_status nw_model_attach(nw_model *model, nw_source *source);
/* The config.json among a source's side files, and its hash. */
nw_status nw_config_of_source(nw_source *source, nw_config *config, uint64_t *hash);
/* Harmless on a zeroed struct. */
void nw_model_close(nw_model *model);

static inline const char *nw_tokenizer_path(const nw_model *model)
{
    return model->original ? model->original : model->path;
}

/* By the name with the family's prefix, or else without it, or else under one that a multimodal model has. */
const nw_entry *nw_find_weight(const nw_config *config, const nw_entries *entries, const char *name);

/* That of a head that is not tied. */
const char *nw_head_name(const nw_config *config);

static inline bool nw_head_is_embedding(const nw_model *model)
{
    return strcmp(model->outer[NW_HEAD].name, model->outer[NW_EMBEDDING].name) == 0;
}

/* Whether the weights have DeepSeek's block for predicting further tokens, which is in no slot. */
bool nw_has_prediction_block(const nw_model *model);
