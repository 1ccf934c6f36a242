/* Activations as a block keeps them: in panels of NW_PANEL tokens, each laid out [features, NW_PANEL].
 *
 * With tokens along the vector registers, a product's result is already packed for the next product, weights
 * are widened without being transposed, and a softmax needs no sums across a register. The last panel is
 * padded with finite values. */
#pragma once

#include "base/memory.h"
#include "base/numbers.h"
#include "base/status.h"

enum { NW_PANEL = 32 };

/* Some features of every token. Panel p starts at data + p * stride. */
typedef struct {
    float *data;
    int64_t stride;
} nw_panels;

static inline int64_t nw_panel_count(int64_t tokens)
{
    return nw_ceil_div(tokens, NW_PANEL);
}

/* How many of a panel's tokens are not padding. */
static inline int64_t nw_panel_tokens(int64_t tokens, int64_t panel)
{
    return nw_min(NW_PANEL, tokens - panel * NW_PANEL);
}

static inline float *nw_panel_at(nw_panels panels, int64_t panel, int64_t feature)
{
    return panels.data + panel * panels.stride + feature * NW_PANEL;
}

/* The features from `first` on. */
static inline nw_panels nw_panels_from(nw_panels panels, int64_t first)
{
    return (nw_panels){nw_panel_at(panels, 0, first), panels.stride};
}

/* Room in `pool`, which may only count. Without features, it has no data. */
nw_panels nw_panels_create(int64_t tokens, int64_t features, nw_pool *pool);

/* Working memory for each thread of a parallel region. */
typedef struct {
    float *data;
    int64_t floats; /* of one thread; a multiple of NW_PANEL */
    int threads;
} nw_scratch;

/* How many threads a region may have, and the calling thread's part within one. */
int nw_scratch_threads(const nw_scratch *scratch);
float *nw_scratch_mine(const nw_scratch *scratch);

/* Between rows[tokens, width] and one panel, on the calling thread. Padding is set to zero. */
void nw_panel_from_rows(int64_t tokens, int64_t width, const float *rows, float *panel);
void nw_panel_to_rows(int64_t tokens, int64_t width, const float *panel, float *rows);

/* sums = panel[width, NW_PANEL] times factors[NW_PANEL], plus sums if it `adds`, on the calling thread. */
void nw_panel_add_scaled(int64_t width, const float *factors, const float *panel, bool adds, float *sums);

/* Between rows and panels, for any number of tokens. These and the rest use all OpenMP threads. */
void nw_panels_from_rows(int64_t tokens, int64_t width, const float *rows, nw_panels panels);
void nw_panels_to_rows(int64_t tokens, int64_t width, nw_panels panels, float *rows);
/* For rows that start `stride` floats apart. */
void nw_panels_from_strided_rows(int64_t tokens, int64_t width, const float *rows, int64_t stride,
                                 nw_panels panels);
void nw_panels_to_strided_rows(int64_t tokens, int64_t width, nw_panels panels, float *rows, int64_t stride);
/* From rows[tokens] that lie apart, each of `width`. */
void nw_panels_gather(int64_t tokens, int64_t width, const float *const *rows, nw_panels panels);

/* Activations [tokens, width] where they happen to lie: in rows, or if those are NULL in panels. Each token
 * is to be multiplied by its weight. */
typedef struct {
    const float *rows;
    nw_panels panels;
    const float *weights; /* [tokens], or NULL for ones */
} nw_activations;

/* As plain rows[tokens, width], which may be their own. */
void nw_activations_to_rows(int64_t tokens, int64_t width, nw_activations activations, float *rows);

/* One of those rows, on the calling thread. */
void nw_activations_row(int64_t width, nw_activations activations, int64_t token, float *row);

/* sums[width] over tokens, in double precision, so that no finite value overflows. */
void nw_panels_sum_squares(int64_t tokens, int64_t width, nw_panels panels, double *sums);

/* The largest magnitude. */
double nw_panels_peak(int64_t tokens, int64_t width, nw_panels panels);

/* sums[width] over tokens. */
void nw_panels_sum(int64_t tokens, int64_t width, nw_panels panels, float *sums);

/* How many features each thread takes of a walk over every panel. Long pieces let the CPU read ahead. */
int64_t nw_features_at_once(int64_t width);
