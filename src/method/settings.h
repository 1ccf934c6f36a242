/* How one matrix is to be compressed. Plain data. */
#pragma once

#include "encoding/tensor.h"
#include "method/vq/kmeans.h"

/* NW_METHOD_DENSE leaves the matrix as it is. */
typedef enum {
    NW_METHOD_VQ,
    NW_METHOD_PRUNE,
    NW_METHOD_WANDA,
    NW_METHOD_MAGNITUDE,
    NW_METHOD_DENSE,
    NW_METHOD_GGUF,
    NW_METHOD_INTEGER,
    NW_METHOD_SCHEME,
    NW_METHODS
} nw_method;

typedef enum { NW_NORMALIZE_BOTH, NW_NORMALIZE_ROWS, NW_NORMALIZE_COLUMNS, NW_NORMALIZE_NONE } nw_normalize;

/* Either the fraction to remove, or N:M when `group` is not 0. */
typedef struct {
    double fraction;
    int32_t keep, group;
} nw_sparsity;

typedef struct {
    nw_method method;
    nw_normalize normalize;
    double bits;
    int64_t dim;
    int64_t iterations;
    nw_init init;
    nw_schedule schedule;
    nw_sparsity sparsity;
    nw_gguf_type type; /* NW_NO_TYPE while it is left to a mix */
    nw_tiling tiling;  /* the order in which a GGUF has the matrix's columns; zeroed for their own */
    int64_t group;
    nw_scheme_id
        scheme; /* NW_NO_SCHEME unless one was asked for, which W4A16 and W8A16 are by NW_METHOD_INTEGER */
    bool refine;
} nw_settings;

/* What users call each value of an enum, in its order, ending with NULL. */
extern const char *const nw_method_names[], *const nw_normalize_names[], *const nw_init_names[],
                                                                             *const nw_schedule_names[];

nw_settings nw_settings_default(void);
/* What --bits is unless it is given. */
double nw_default_bits(nw_method method);

/* NW_BAD_INPUT, naming the option, for a value out of range or a combination that cannot work. */
nw_status nw_settings_check(const nw_settings *settings);
