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

/* Start from its job, with the rest zeroed. */
typedef struct {
    const nw_job *job; /* borrowed */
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
    nw_pool pool;
} nw_compression;

/* Collective, and agrees on its status. Resolves the recipe, reads the calibration text or the statistics
 * that the job names, and completes sweep->extent. Without `reads_text`, the extent is taken from the
 * options. It refuses all input that a compression would, and writes nothing. */
nw_status nw_compression_prepare(nw_sweep *sweep, bool reads_text, nw_compression *compression);
/* Local. What the job holds, its saved statistics included. */
nw_needs nw_compression_needs(const nw_compression *compression);
/* Local. */
void nw_compression_free(nw_compression *compression);

/* Local. `compression` must outlast the sweep. */
nw_step nw_compress_step(const nw_sweep *sweep, nw_compression *compression);
