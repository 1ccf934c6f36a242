/* Under --refine, a followed window reaches the last site of a sublayer for its statistics, and goes through
 * the whole sublayer once that site's matrix is compressed. What the site read is kept in between, as far as
 * the budget goes. Any window that is not kept is worked out again, to the same bits. All calls are local. */
#pragma once

#include "sweep/budget.h"

typedef struct {
    int64_t bytes; /* that it may take */
    float *memory;
    int64_t block; /* of all that it holds, as is `site` */
    int site;
    int64_t count, *windows;
} nw_kept_inputs;

/* The bytes on a rank that keep every followed window at a site; 0 if no pass can go on from there. */
int64_t nw_kept_inputs_bytes(const nw_config *config, const nw_block_shape *shape, int site,
                             const nw_extent *extent);

/* Room for a window, as nw_pass's `kept`, or NULL. It counts as filled, and those of other sites are lost. */
float *nw_keep_input(nw_kept_inputs *kept, const nw_config *config, const nw_block_shape *shape, int site,
                     const nw_extent *extent, int64_t window);

/* NULL if it was not kept. */
float *nw_kept_input(const nw_kept_inputs *kept, const nw_block_shape *shape, int site, int64_t length,
                     int64_t window);

/* Harmless on a zeroed struct. */
void nw_kept_inputs_free(nw_kept_inputs *kept);
