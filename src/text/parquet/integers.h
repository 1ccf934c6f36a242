/* Parquet's two ways to pack integers, read one at a time. The bytes are borrowed. Each call is false if
 * they are malformed or run out. Private to this folder. */
#pragma once

#include "text/parquet/bytes.h"

/* Runs that are repeated or bit-packed: levels, and indices into a dictionary. Start from zeros and the
 * first two fields. */
typedef struct {
    nw_text rest;
    int width; /* in bits, at most 32 */
    bool is_packed;
    uint64_t count, used; /* of this run */
    uint64_t repeated;
    nw_text packed;
} nw_runs;

bool nw_runs_next(nw_runs *runs, uint64_t *value);

/* DELTA_BINARY_PACKED. Sums wrap around, so the caller cuts a value to its type. */
typedef struct {
    nw_text rest;
    uint64_t miniblocks, miniblock_size; /* of every block */
    uint64_t left, last, least_delta;
    bool has_started;
    nw_text widths; /* of this block's remaining miniblocks */
    nw_text packed;
    uint64_t width, used; /* of this miniblock */
} nw_deltas;

/* Takes all the integers' bytes off *bytes. */
bool nw_deltas_open(nw_deltas *deltas, nw_text *bytes);
bool nw_deltas_next(nw_deltas *deltas, uint64_t *value);
