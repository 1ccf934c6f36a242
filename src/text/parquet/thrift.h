/* Thrift's compact protocol, in which Parquet writes its footer and its page headers. It is read straight
 * from the file, so a large footer takes no memory. Private to this folder. */
#pragma once

#include "base/status.h"

#define nw_parquet_damage(cause)                                                                             \
    nw_fail(NW_BAD_INPUT, "the Parquet file is damaged (%s); fetch or write it again", (cause))

typedef struct {
    int descriptor;
    const char *path;
} nw_parquet_input;

/* Start from zeros and the first three fields. After a failure, calls give zeros and `status` stays. */
typedef struct {
    nw_parquet_input input;
    int64_t at, end; /* in the file */
    nw_status status;
    int64_t window_at, window_size;
    uint8_t window[4096];
} nw_thrift;

/* Start each struct from zeros. */
typedef struct {
    int64_t id;
    int type;
} nw_thrift_field;

/* Steps to a struct's next field, whose value must then be read or skipped. False at the struct's end. */
bool nw_thrift_next(nw_thrift *thrift, nw_thrift_field *field);
void nw_thrift_skip(nw_thrift *thrift, nw_thrift_field field);
int64_t nw_thrift_integer(nw_thrift *thrift, nw_thrift_field field);
/* Keeps what fits in `size` bytes with a NUL. */
void nw_thrift_string(nw_thrift *thrift, nw_thrift_field field, char *text, int64_t size);
/* The length of a list of structs, which follow. */
int64_t nw_thrift_structs(nw_thrift *thrift, nw_thrift_field field);
/* Reads a struct into numbers[id], for the ids below `count`: an integer or a flag as it is, anything else
 * as 1. The numbers of absent fields are left alone. */
void nw_thrift_numbers(nw_thrift *thrift, nw_thrift_field field, int64_t *numbers, int64_t count);
