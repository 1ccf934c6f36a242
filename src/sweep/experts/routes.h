/* Where the current block's router sends the tokens of a stream. */
#pragma once

#include "sweep/sweep.h"

typedef struct {
    int32_t position, window;
    float weight, total; /* of this route, and of all the token's */
} nw_routed;

/* A slice is some consecutive positions of every window, so few that no expert has more than nw_slice_tokens
 * of them. An expert with fewer takes several at once, as a batch, which keeps its products large. Neither
 * depends on the ranks. */
typedef struct {
    int64_t count;
    int32_t *ends; /* [count] */
} nw_slices;

typedef struct {
    int64_t *tokens;     /* [experts], of all ranks */
    nw_slices slices[2]; /* for the routed experts, and for the shared one */
    int32_t *spans;      /* [experts]: the slices in each one's batch, a power of two */
    nw_routed *own;      /* this rank's tokens, by expert, position and window */
    int64_t *starts;     /* [experts + 1], in `own` */
} nw_routes;

int64_t nw_slice_tokens(const nw_extent *extent);

/* Collective, and agrees on its status. From sweep->routed. The arrays live in `pool`. */
nw_status nw_find_routes(const nw_sweep *sweep, int stream, nw_pool *pool, nw_routes *routes);

/* Local. The most that it holds for one stream, and what of that lasts. */
int64_t nw_routes_bytes(const nw_config *config, const nw_extent *extent, int stream, bool lasting);

/* Local. Shortens spans until they never fall along order[routed]. If a batch goes when its last slice is
 * due, the experts then meet every token in that order, however many work at once. */
void nw_nest_batches(nw_routes *routes, const int32_t *order, int routed);

/* Local. Where in `own` an expert's tokens of one batch are. Past the last batch there are none. */
nw_range nw_routed_in(const nw_routes *routes, int expert, const nw_slices *slices, int64_t batch);
