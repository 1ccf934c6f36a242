/* Everything that a user can ask of a command, in parts, so that each layer below is given only its own.
 * Strings and lists are borrowed. */
#pragma once

#include "cluster/cluster.h"
#include "export/request.h"
#include "recipe/quants.h"
#include "sweep/options.h"

/* Whether task prompts start with a BOS token: as the tokenizer decides, or never. */
typedef enum { NW_BOS_TOKENIZER, NW_BOS_NONE } nw_bos;

/* Which tokens of a window are scored: all but the first, or as llama-perplexity has it. */
typedef enum { NW_PROTOCOL_WHOLE, NW_PROTOCOL_LLAMA_CPP } nw_protocol;

typedef struct {
    nw_strings text;
    nw_strings tasks;       /* NAME=FILE */
    int64_t windows, limit; /* 0 for all */
    const char *against;
    nw_bos bos;
    /* For other commands. NULL, or on the coordinator windows of --seq-len to score in place of `text`. */
    const nw_windows *given;
    bool keeps_reference; /* the checkpoint of `against`, or of a model alone, stays for another evaluation */
    nw_protocol protocol;
} nw_eval_options;

typedef struct {
    nw_quants quants;
    bool distills;
    bool has_precision; /* the user chose one for all entries */
} nw_quantize_options;

/* Distilling has these too, but for the third. */
typedef struct {
    int64_t epochs, batch;      /* 0 for the command's default */
    int64_t validation_samples; /* 0 for a quarter of the windows */
    double learning_rate;       /* 0 for the default */
} nw_finetune_options;

/* The nodes and the queue that a plan is for. Each number is 0, and each name NULL, where it is not known. */
typedef struct {
    int64_t cores, memory; /* of a node */
    double max_time;       /* seconds */
    const char *partition, *account;
    /* Only Slurm tells these. */
    int64_t fewest_nodes, most_nodes, sockets;
    int64_t cpus_per_core, memory_per_cpu; /* the latter is the most that a job may ask for */
} nw_site_options;

typedef struct {
    int command;                          /* its row in commands/plan/planned.h */
    int64_t nodes, ranks, ranks_per_node; /* 0 when not given */
    nw_site_options site;
    int64_t network;     /* bytes a second of a node's link, each way */
    int64_t file_system; /* bytes a second that all nodes together read or write */
    bool hidden_model;   /* only the coordinator can read it */
    bool typical_core;
} nw_plan_options;

typedef struct {
    const char *prompt;
    int64_t tokens;
    double temperature;
} nw_generate_options;

typedef struct {
    bool verify;
    const char *write_job;
} nw_info_options;

typedef struct {
    const char *model;          /* the first operand */
    const char *model_name;     /* NULL, or the name on the hub that it was given by */
    const char *output;         /* the second: a store, folder, file or page */
    const char *dense;          /* NULL, or the model that the first operand was made from */
    const char *checkpoint_dir; /* NULL to keep them with the output, and in an evaluation to keep none */
    bool overwrite;
    const char *const *arguments; /* all that followed the program's name, for the record */
    int argument_count;
    double started; /* by nw_now */

    nw_sweep_options sweep;
    nw_recipe_options recipe;
    nw_export_request export; /* without its operands, which are above */
    nw_quantize_options quantize;
    nw_eval_options eval;
    nw_finetune_options finetune;
    nw_plan_options plan;
    nw_generate_options generate;
    nw_info_options info;
} nw_job;

nw_job nw_job_default(void);

/* Collective. Agrees on the kernel tier, and sets the OpenMP threads and the time limit. */
nw_status nw_job_start(nw_cluster *cluster, const nw_job *job);
