#include "sweep/kept_inputs.h"

#include "cluster/assignment.h"
#include "kernels/dense/panels.h"
#include "model/block.h"

static int64_t window_floats(const nw_block_shape *shape, int site, int64_t length)
{
    return nw_round_up(length, NW_PANEL) * shape->sites[site].width;
}

/* No round mixes held-out windows with others. */
static int64_t followed_rounds(const nw_extent *extent)
{
    int64_t rounds = 0;
    for (int64_t first = 0; first < extent->windows[1]; rounds++)
        first += nw_next_assignment(extent->ranks, first,
                                    first < extent->held_out ? extent->held_out : extent->windows[1],
                                    nw_panel_count(extent->length))
                     .items.count;
    return rounds;
}

int64_t nw_kept_inputs_bytes(const nw_config *config, const nw_block_shape *shape, int site,
                             const nw_extent *extent)
{
    return nw_can_resume_at(config, shape, site)
               ? followed_rounds(extent) * window_floats(shape, site, extent->length) * (int64_t)sizeof(float)
               : 0;
}

float *nw_keep_input(nw_kept_inputs *kept, const nw_config *config, const nw_block_shape *shape, int site,
                     const nw_extent *extent, int64_t window)
{
    const int64_t floats = window_floats(shape, site, extent->length), most = followed_rounds(extent);
    if (kept->block != shape->index || kept->site != site)
        kept->count = 0;
    kept->block = shape->index;
    kept->site = site;
    if (!nw_can_resume_at(config, shape, site) || kept->count >= most ||
        (kept->count + 1) * floats * (int64_t)sizeof(float) > kept->bytes)
        return NULL;
    kept->memory = kept->memory ? kept->memory : nw_alloc(kept->bytes, 1);
    kept->windows = kept->windows ? kept->windows : nw_alloc(most, sizeof *kept->windows);
    if (!kept->memory || !kept->windows)
        return NULL;
    kept->windows[kept->count] = window;
    return kept->memory + kept->count++ * floats;
}

float *nw_kept_input(const nw_kept_inputs *kept, const nw_block_shape *shape, int site, int64_t length,
                     int64_t window)
{
    for (int64_t at = 0; kept->block == shape->index && kept->site == site && at < kept->count; at++)
        if (kept->windows[at] == window)
            return kept->memory + at * window_floats(shape, site, length);
    return NULL;
}

void nw_kept_inputs_free(nw_kept_inputs *kept)
{
    nw_free(kept->memory);
    nw_free(kept->windows);
    *kept = (nw_kept_inputs){0};
}
