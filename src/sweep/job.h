/* Everything that a user can ask of a command. Strings and lists are borrowed. */
#pragma once

#include "cluster/cluster.h"
#include "kernels/gemm.h"
#include "method/settings.h"
#include "text/windows.h"

typedef struct {
    const char **items;
    int64_t count;
} nw_strings;

/* Settings for the matrices whose names match a shell pattern. The last rule that matches wins. */
typedef struct {
    const char *pattern;
    nw_settings settings;
} nw_rule;

/* Whether task prompts start with a BOS token: as the tokenizer decides, or never. */
typedef enum { NW_BOS_TOKENIZER, NW_BOS_NONE } nw_bos;

/* What an exported folder holds. */
typedef enum { NW_FORMAT_DENSE, NW_FORMAT_COMPRESSED_TENSORS } nw_folder_format;

typedef struct {
    const char *model;      /* the first operand */
    const char *model_name; /* NULL, or the name on the hub that it was given by */
    const char *output;     /* the second: a store, folder, file or page */
    bool overwrite;

    nw_settings settings;
    const nw_rule *rules;
    int64_t rule_count;
    int64_t refine_samples; /* windows that follow the compressed model under refine; 0 for the default */
    const char *stats;
    int mix;                       /* of export/gguf/mix.h, or -1 */
    nw_gguf_type embeddings, head; /* NW_NO_TYPE when not given */

    int64_t target_size; /* bytes; 0 when not given */
    double target_bits;  /* likewise */
    bool allocate;
    const char *sensitivity;     /* NULL for a file beside the store */
    int64_t sensitivity_samples; /* 0 for the default */

    nw_strings calib, text;
    const char *text_key, *encoding;
    int64_t samples, seq_len; /* 0 when not given */
    nw_pick pick;
    int64_t seed;

    int64_t threads, memory; /* 0 when not given */
    const char *scratch;
    double checkpoint_every; /* seconds */
    double time_limit;       /* seconds; 0 for none */
    nw_precision precision;

    int64_t windows, limit; /* eval; 0 for all */
    const char *against;
    nw_strings tasks; /* NAME=FILE */
    nw_bos bos;
    const char *checkpoint_dir; /* NULL to keep none */

    const char *dense;                         /* finetune and report */
    int64_t epochs, batch, validation_samples; /* finetune; the last is 0 for a quarter of the windows */
    double learning_rate;                      /* finetune; 0 for the default */

    int64_t ranks, ranks_per_node; /* plan */
    int64_t network;               /* plan: bytes a second of a node's link, each way */
    bool typical_core;             /* plan */

    const char *prompt; /* generate */
    int64_t tokens;
    double temperature;

    nw_folder_format format; /* export */

    int dtype;                     /* export: an nw_dtype, or -1 for the source's */
    const char *card, *base_model; /* export */
    nw_strings scores;             /* export */
    int64_t split;                 /* export: most bytes in a part of a GGUF; 0 for one file */
    bool verify;                   /* info */
    const char *write_job;         /* info */
} nw_job;

nw_job nw_job_default(void);

static inline bool nw_job_has_target(const nw_job *job)
{
    return job->target_size > 0 || job->target_bits > 0;
}

/* Whether each tensor gets a setting of its own, under one budget. */
static inline bool nw_job_allocates(const nw_job *job)
{
    return job->allocate || nw_job_has_target(job);
}

/* Whether NoWag-P weighs rows by the model's sensitivity, and whether that is needed at all. */
static inline bool nw_job_weighs_rows(const nw_job *job)
{
    return job->settings.method == NW_METHOD_PRUNE && (nw_job_allocates(job) || job->sensitivity);
}

static inline bool nw_job_needs_sensitivity(const nw_job *job)
{
    return nw_job_allocates(job) || nw_job_weighs_rows(job);
}

/* Collective. Agrees on the kernel tier, and sets the OpenMP threads and the time limit. */
nw_status nw_job_start(nw_cluster *cluster, const nw_job *job);
