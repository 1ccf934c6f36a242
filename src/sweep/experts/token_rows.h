/* A token as it travels to an expert and back: a row of floats that holds its nw_routed, and then its parts
 * or the expert's output. All calls are local, and private to this folder. */
#pragma once

#include "sweep/experts/experts.h"

typedef struct {
    const nw_sweep *sweep;
    const nw_dispatch_request *request;
    int64_t floats; /* of a row */
} nw_token_rows;

/* Of a row whose parts are so many floats in all. */
int64_t nw_token_row_floats(int64_t part_floats);
nw_token_rows nw_token_rows_of(const nw_sweep *sweep, const nw_dispatch_request *request);

nw_routed nw_token_of_row(const float *row);
float *nw_output_in_row(float *row);

/* Fills in a row. One that stays on this rank leaves out the parts that can be read where they are kept. */
nw_status nw_fill_token_row(const nw_token_rows *rows, const nw_routed *token, bool stays, float *row);
/* Where the rank that works on a row finds one of its parts. */
const float *nw_part_of_row(const nw_token_rows *rows, int part, float *row);
