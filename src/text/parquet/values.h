/* The values of a column's pages, in each of Parquet's encodings. Private to this folder. */
#pragma once

#include "text/parquet/integers.h"

/* One of the two is set, by the column's type. */
typedef struct {
    nw_text bytes;
    double number;
} nw_parquet_value;

/* Start from zeros and the type. */
typedef struct {
    int64_t type;
    struct {
        nw_text bytes;
        uint32_t *starts;
        int64_t count, capacity;
    } dictionary;

    int64_t encoding;
    nw_text rest;
    int64_t used;
    nw_runs indices;
    nw_deltas deltas, prefixes;
    nw_buffer previous;
} nw_parquet_values;

/* False for flags, fixed-size bytes and old timestamps, which no input of ours has a use for. */
bool nw_parquet_decodes(int64_t type);
void nw_parquet_values_free(nw_parquet_values *values);

/* Both borrow `bytes`. `encoding` is the format's number. */
nw_status nw_parquet_set_dictionary(nw_parquet_values *values, int64_t encoding, nw_text bytes,
                                    int64_t count);
nw_status nw_parquet_set_page(nw_parquet_values *values, int64_t encoding, nw_text bytes);

/* The value's bytes are valid until the next call. */
nw_status nw_parquet_next_value(nw_parquet_values *values, nw_parquet_value *value);
