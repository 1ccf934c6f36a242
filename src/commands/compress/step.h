/* The step of `nowag compress`: calibrate a block, and compress its matrices. */
#pragma once

#include "commands/compress/calibrate.h"
#include "commands/compress/estimate.h"
#include "commands/output.h"
#include "method/compress.h"
#include "store/gguf/imatrix.h"

/* Start from {0}, and create the statistics. */
typedef struct {
    nw_statistics statistics;
    nw_imatrix imatrix; /* on the coordinator, under --stats */
    nw_rates rates;
    nw_block results; /* the coordinator's; every rank's when the compressed model is followed */
    struct {
        bool done[NW_MATRICES];
        nw_outcome outcomes[NW_MATRICES];
    } record;
    nw_parcel parcel;
} nw_compression;

/* Local. `compression` must outlast the sweep. */
nw_step nw_compress_step(const nw_sweep *sweep, nw_compression *compression);
void nw_compression_free(nw_compression *compression);
