#include "method/allocate/fisher.h"

#include <math.h>

#include "base/memory.h"
#include "kernels/dense/rows.h"
#include "kernels/gemm.h"

/* Every other panel of these finds the directions, and the rest show what they leave. */
enum { DIRECTIONS = NW_PANEL, MOST_PANELS = 16 };

typedef struct {
    int64_t width;
    double *squares;      /* [width], of this window */
    float *start, *panel; /* [width, NW_PANEL] each, with every feature scaled to one size */
    float *basis;         /* [DIRECTIONS, width] */
} projection;

static projection lay_out(int64_t width, nw_pool *pool)
{
    return (projection){width, NW_NEW(pool, double, width), NW_NEW(pool, float, NW_PANEL *width),
                        NW_NEW(pool, float, NW_PANEL *width), NW_NEW(pool, float, DIRECTIONS *width)};
}

int64_t nw_fisher_bytes(int64_t width, int64_t tokens)
{
    nw_pool pool = NW_COUNTING_POOL;
    (void)lay_out(width, &pool);
    return pool.bytes + nw_round_up(tokens, NW_PANEL) * (int64_t)sizeof(double);
}

static void scale_panel(const projection *work, const float *from, float *to)
{
#pragma omp parallel for schedule(static)
    for (int64_t j = 0; j < work->width; j++) {
        const double scale = work->squares[j] > 0 ? 1 / sqrt(work->squares[j]) : 0;
        for (int64_t at = j * NW_PANEL; at < (j + 1) * NW_PANEL; at++)
            to[at] = (float)(from[at] * scale);
    }
}

/* A direction that the others already span becomes zero. */
static void orthonormalize(const projection *work)
{
    const int64_t width = work->width;
    for (float *row = work->basis; row < work->basis + DIRECTIONS * width; row += width) {
        const float before = nw_dot(width, row, row);
        for (int pass = 0; pass < 2; pass++)
            for (const float *other = work->basis; other < row; other += width)
                nw_add_scaled(width, -nw_dot(width, row, other), other, row);
        const float after = nw_dot(width, row, row), scale = after > 1e-10F * before ? 1 / sqrtf(after) : 0;
        for (int64_t j = 0; j < width; j++)
            row[j] *= scale;
    }
}

static void add_panel_squares(int64_t width, const float *panel, double *sums)
{
#pragma omp parallel for schedule(static)
    for (int64_t j = 0; j < width; j++)
        sums[j] += nw_dot(NW_PANEL, panel + j * NW_PANEL, panel + j * NW_PANEL);
}

/* One step of subspace iteration, which starts from the first panel's tokens. */
static nw_status project(const projection *work, const nw_fisher *fisher, int64_t panels, nw_panels input)
{
    const int64_t width = work->width;
    const nw_view panel = nw_row_major(work->panel, NW_PANEL);
    float along[DIRECTIONS * NW_PANEL];
    scale_panel(work, input.data, work->start);
    for (int64_t at = 0; at < panels; at += 2) {
        scale_panel(work, nw_panel_at(input, at, 0), work->panel);
        nw_gemm(DIRECTIONS, NW_PANEL, width, 1, nw_transposed(work->start, NW_PANEL), panel, 0, along,
                NW_PANEL);
        NW_TRY(nw_gemm_threaded(DIRECTIONS, width, NW_PANEL, 1, nw_row_major(along, NW_PANEL),
                                nw_transposed(work->panel, NW_PANEL), 1, work->basis, width));
    }
    orthonormalize(work);
    for (int64_t at = 1; at < panels; at += 2) {
        scale_panel(work, nw_panel_at(input, at, 0), work->panel);
        add_panel_squares(width, work->panel, fisher->seen);
        nw_gemm(DIRECTIONS, NW_PANEL, width, 1, nw_row_major(work->basis, width), panel, 0, along, NW_PANEL);
        NW_TRY(nw_gemm_threaded(width, NW_PANEL, DIRECTIONS, -1, nw_transposed(work->basis, width),
                                nw_row_major(along, NW_PANEL), 1, work->panel, NW_PANEL));
        add_panel_squares(width, work->panel, fisher->left);
    }
    return NW_OK;
}

nw_status nw_fisher_add_input(const nw_fisher *fisher, int64_t tokens, nw_panels input)
{
    nw_pool pool = {0};
    const projection work = lay_out(fisher->width, &pool);
    nw_status status = nw_pool_status(&pool);
    if (status == NW_OK) {
        nw_panels_sum_squares(tokens, work.width, input, work.squares);
        for (int64_t j = 0; j < work.width; j++)
            fisher->squares[j] += work.squares[j];
        const int64_t whole = tokens / NW_PANEL, panels = nw_min(whole, MOST_PANELS);
        if (panels > 1)
            status = project(&work, fisher, panels, (nw_panels){input.data, input.stride * (whole / panels)});
    }
    nw_pool_free(&pool);
    return status;
}

/* Each token's squared length, and zeros for the padding. */
static void find_lengths(int64_t tokens, int64_t width, nw_panels panels, double *lengths)
{
#pragma omp parallel for schedule(static)
    for (int64_t panel = 0; panel < nw_panel_count(tokens); panel++) {
        double sums[NW_PANEL] = {0};
        for (const float *values = nw_panel_at(panels, panel, 0); values < nw_panel_at(panels, panel, width);
             values += NW_PANEL)
            for (int lane = 0; lane < NW_PANEL; lane++)
                sums[lane] += (double)values[lane] * values[lane];
        memcpy(lengths + panel * NW_PANEL, sums, (size_t)nw_panel_tokens(tokens, panel) * sizeof *sums);
    }
}

static void add_weighted_squares(int64_t tokens, int64_t width, nw_panels panels, const double *weights,
                                 double *sums)
{
#pragma omp parallel
    for (int64_t panel = 0; panel < nw_panel_count(tokens); panel++) {
#pragma omp for schedule(static) nowait
        for (int64_t j = 0; j < width; j++)
            sums[j] +=
                nw_weighted_squares(NW_PANEL, nw_panel_at(panels, panel, j), weights + panel * NW_PANEL);
    }
}

nw_status nw_fisher_add_gradient(const nw_fisher *fisher, int64_t tokens, nw_panels input, nw_panels gradient)
{
    double *lengths = nw_alloc(nw_round_up(tokens, NW_PANEL), sizeof *lengths);
    if (!lengths)
        return NW_FAILED;
    find_lengths(tokens, fisher->height, gradient, lengths);
    add_weighted_squares(tokens, fisher->width, input, lengths, fisher->columns);
    find_lengths(tokens, fisher->width, input, lengths);
    add_weighted_squares(tokens, fisher->height, gradient, lengths, fisher->importance);
    for (int64_t token = 0; token < tokens; token++)
        lengths[token] = 1;
    add_weighted_squares(tokens, fisher->height, gradient, lengths, fisher->rows);
    nw_free(lengths);
    return NW_OK;
}
