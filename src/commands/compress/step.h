/* The step of `nowag compress`: calibrate a block, and compress its matrices. */
#pragma once

#include "allocate/allocate.h"
#include "calibrate/calibrate.h"
#include "commands/output.h"
#include "commands/rest_shard.h"
#include "cost/estimate.h"
#include "method/compress.h"
#include "store/gguf/imatrix.h"

/* Of one matrix of the current block. Plain data. */
typedef struct {
    bool done;
    nw_outcome outcome;
    int64_t tokens; /* of an expert: how many it saw, or -1 if that is not known */
    bool blended;   /* they were too few */
} nw_matrix_record;

/* Of the embedding table and the head, which are compressed after the blocks. */
typedef struct {
    nw_replacements packed; /* on the coordinator; the rows that are done are filled in */
    struct {
        int64_t rows;       /* that are done */
        double error, size; /* sums of h (W - W')^2 and of h W^2 */
        bool refined;
    } records[NW_OUTERS];
    nw_balance balance;
} nw_tables;

/* Start from its job and its place, with the rest zeroed. */
typedef struct {
    const nw_job *job; /* borrowed */
    int place;         /* among the compressions of the sweep */
    nw_recipe recipe;
    nw_allocation allocation; /* if the job needs the model's sensitivity */
    nw_estimator estimator;
    nw_statistics statistics;
    nw_imatrix imatrix;        /* on the coordinator, under --stats */
    uint64_t imatrix_hash;     /* of what the model uses of it */
    nw_block results;          /* the coordinator's; every rank's when the compressed model is followed */
    nw_matrix_record *records; /* by matrix */
    nw_spill_file spill_file;  /* the coordinator's: the results of the experts */
    nw_tables tables;
    nw_output output;
    nw_status (*run_end)(nw_sweep *sweep, void *compression); /* NULL, or what is left after the blocks */
    nw_pool pool;
} nw_compression;

enum { NW_MOST_COMPRESSIONS = NW_STREAMS - 1 };

/* The compressions of one sweep. If there are several, all refine, and they differ only in their recipes and
 * outputs. They go site by site in step, and the first does the dense model's part for all. */
typedef struct {
    nw_compression *items;
    int count;
    nw_states dense_results; /* of nw_statistics, if there are several */
    /* NULL, or a folder in which to save each block's row of the importance matrix. Borrowed. */
    const char *importance_folder;
    float *importance; /* on the coordinator: that row, for the current block */
} nw_compressions;

/* Local. For so many jobs, which are borrowed. Freeing is due whatever the status. */
nw_status nw_compressions_create(const nw_job *jobs, int count, nw_compressions *all);
void nw_compressions_free(nw_compressions *all);

/* Collective, and agrees on its status. Resolves the recipes, reads the calibration text or the statistics
 * that the jobs name, and completes sweep->extent. Without `reads_text`, the extent is taken from the
 * options. It refuses all input that a compression would, and writes nothing. */
nw_status nw_compressions_prepare(nw_sweep *sweep, bool reads_text, nw_compressions *all);
/* Local. What they hold, any saved statistics included. */
nw_needs nw_compressions_needs(const nw_compressions *all);

/* Local. The most that the step adds to a checkpoint within the blocks, and after them. */
typedef struct {
    int64_t in_blocks, in_tables;
} nw_checkpoint_sizes;
nw_checkpoint_sizes nw_compressions_checkpoint_bytes(const nw_compressions *all);

/* Local. `all` must outlast the sweep. */
nw_step nw_compress_step(const nw_sweep *sweep, nw_compressions *all);
