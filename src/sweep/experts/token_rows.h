/* A token as it travels to an expert and back: a row that holds its nw_routed, and then its parts or the
 * expert's output. If those are in halves, the expert works on a widened copy. All
 * calls are local, and private to this folder. */
#pragma once

#include "sweep/experts/experts.h"

typedef struct {
    const nw_sweep *sweep;
    const nw_dispatch_request *request;
    bool are_halved;
    int64_t floats; /* the size of a row */
} nw_token_rows;

/* The size of a row whose parts are so many values in all. */
int64_t nw_token_row_floats(bool is_halved, int64_t values);
nw_token_rows nw_token_rows_of(const nw_sweep *sweep, const nw_dispatch_request *request, bool are_halved);

nw_routed nw_token_of_row(const float *row);
float *nw_output_in_row(float *row);

/* Fills in a row. One of f32 that stays on this rank leaves out the parts that can be read where they are
 * kept. */
nw_status nw_fill_token_row(const nw_token_rows *rows, const nw_routed *token, bool stays, float *row);
/* Where the rank that works on a row of f32, or on a widened one, finds one of its parts. */
const float *nw_part_of_row(const nw_token_rows *rows, int part, float *row);

/* From a row's parts to those of a row of f32, and from that one's output back. */
void nw_widen_token_row(const nw_token_rows *rows, const float *row, float *widened);
void nw_narrow_output(const nw_token_rows *rows, float *widened, float *row);

/* Adds `factor` times a row's output to some floats of a window. */
nw_status nw_add_output(const nw_token_rows *rows, float *row, float factor, nw_states *states,
                        int64_t window, nw_range floats);
