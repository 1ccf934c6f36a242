/* A Parquet file's schema, and where its columns lie, a row group at a time. Private to this folder. */
#pragma once

#include "text/parquet/thrift.h"

/* The physical types that are decoded, by the format's numbers. */
enum { NW_PARQUET_INT32 = 1, NW_PARQUET_INT64, NW_PARQUET_FLOAT = 4, NW_PARQUET_DOUBLE, NW_PARQUET_BYTES };

typedef enum {
    NW_NODE_LEAF,
    NW_NODE_STRUCT,
    NW_NODE_WRAPPER, /* a level of a list, which stands for its only child */
    NW_NODE_MAP,     /* its only child is the repeated pair */
} nw_node_kind;

/* The nodes are in depth-first order from the root, so a node's children start right after it. */
typedef struct {
    char name[128];
    nw_node_kind kind;
    int64_t end; /* the first node that is not under it */
    int64_t type, child_count;
    int definition, repetition; /* the levels at which it is there, and at which it repeats */
    bool is_optional, is_repeated, is_json;
} nw_parquet_node;

/* One leaf's pages in one row group. */
typedef struct {
    int64_t start, end; /* in the file */
    int64_t codec, values;
} nw_parquet_chunk;

typedef struct {
    nw_thrift thrift;
    int64_t file_size, data_end;
    nw_parquet_node *nodes;
    int64_t node_count, capacity;
    nw_parquet_chunk *chunks; /* [node_count]: at each leaf, its chunk in the current row group */
    int64_t rows, groups_left;
} nw_parquet_footer;

/* Checks the whole footer. It is to be freed even after a failure. */
nw_status nw_parquet_footer_read(nw_parquet_footer *footer, nw_parquet_input input, int64_t file_size);
void nw_parquet_footer_free(nw_parquet_footer *footer);

/* Fills `chunks`. It needs `groups_left` to be positive. */
nw_status nw_parquet_next_group(nw_parquet_footer *footer, int64_t *rows);
