/* What a user can ask of any sweep: its windows, and the resources that it may use. Strings are borrowed. */
#pragma once

#include "base/string_list.h"
#include "kernels/gemm.h"
#include "text/shares.h"

typedef struct {
    nw_strings calib;
    nw_shares calib_shares;
    const char *text_key, *encoding;
    int64_t samples, seq_len; /* 0 when not given */
    nw_pick pick;
    int64_t seed;

    int64_t threads, memory; /* 0 when not given */
    const char *scratch;
    double checkpoint_every; /* seconds */
    double time_limit;       /* seconds; 0 for none */
    nw_precision precision;
} nw_sweep_options;
