#include "method/refine/triangle.h"

#include <math.h>
#include <omp.h>
#include <string.h>

#include "base/stop.h"
#include "kernels/gemm.h"
#include "method/rows.h"

enum { DAMPING_TRIES = 8 };

int64_t nw_triangle_floats(int64_t size, int64_t panel)
{
    int64_t first = (size - 1) / panel * panel;
    return first * (first + panel) / 2 + (size - first) * size;
}

int64_t nw_triangle_panel_height(int64_t size, int64_t unit)
{
    return nw_max((size >= 4096 ? 256 : 128) / unit, 1) * unit;
}

nw_triangle nw_cholesky_alloc(nw_pool *pool, int64_t size, int64_t unit)
{
    nw_triangle factor = {size, nw_triangle_panel_height(size, unit), NULL, NULL, pool->share != NULL};
    factor.values = nw_pool_alloc_shared(pool, nw_triangle_floats(size, factor.panel), sizeof(float));
    factor.inverses =
        nw_pool_alloc_shared(pool, nw_triangle_panels(&factor) * factor.panel * factor.panel, sizeof(float));
    return factor;
}

static void fill_panel(const nw_cholesky_input *what, const float *const *source_rows, double damping,
                       nw_panel panel)
{
    enum { BAND = 16 }; /* rows that share a cache line where the source is read down a column */
#pragma omp parallel for schedule(dynamic)
    for (int64_t band = panel.first; band < panel.end; band += BAND)
        for (int64_t j = 0; j < panel.end; j++) {
            int64_t b = what->order ? what->order[j] : j;
            for (int64_t i = band; i < nw_min(band + BAND, panel.end); i++) {
                int64_t a = what->order ? what->order[i] : i;
                float value = a < 0 || b < 0 ? 0 : a >= b ? source_rows[a][b] : source_rows[b][a];
                panel.values[(i - panel.first) * panel.end + j] = what->scales[i] * value * what->scales[j];
            }
        }
    for (int64_t i = panel.first; i < panel.end; i++)
        panel.values[(i - panel.first) * panel.end + i] +=
            (float)(what->shift + damping * (what->ridge ? what->ridge[i] : 1));
}

/* Factors the panel's diagonal square in double, and inverts it. Returns false at a pivot that is not above
 * its `least`, since that is mostly rounding error. `work` holds 2 * count^2 values. */
static bool factor_square(nw_panel panel, const float *least, double *work, float *inverse,
                          int64_t inverse_stride)
{
    int64_t n = panel.count;
    double *columns = work, *inverted = work + n * n; /* columns[j, i] is L[i, j] */
    float *square = panel.values + panel.first;
    for (int64_t j = 0; j < n; j++) {
        double *column = columns + j * n;
        for (int64_t i = j; i < n; i++)
            column[i] = square[i * panel.end + j];
        nw_subtract_rows(column + j, n - j, columns + j, n, columns + j, j);
        if (!(column[j] > least[j] && column[j] < INFINITY))
            return false;
        double root = sqrt(column[j]);
        for (int64_t i = j; i < n; i++)
            column[i] /= root;
    }
    memset(inverted, 0, (size_t)(n * n) * sizeof *inverted);
    for (int64_t i = 0; i < n; i++) {
        double *row = inverted + i * n;
        row[i] = 1;
        /* Row k of the inverse ends at its diagonal. */
        for (int64_t k = 0; k < i; k += 4)
            nw_subtract_rows(row, nw_min(k + 4, i), inverted + k * n, n, columns + k * n + i,
                             nw_min(4, i - k));
        for (int64_t j = 0; j < n; j++) {
            row[j] /= columns[i * n + i];
            inverse[i * inverse_stride + j] = (float)row[j];
            square[i * panel.end + j] = j <= i ? (float)columns[j * n + i] : 0;
        }
    }
    return true;
}

/* x[rows, panel's columns] = (those - x[rows, earlier] L[panel, earlier]^T) inv(L[panel, panel])^T. */
static void substitute_forward(const nw_triangle *factor, int64_t index, float *x, int64_t stride,
                               int64_t rows, float *scratch)
{
    nw_panel panel = nw_triangle_panel(factor, index);
    for (int64_t row = 0; row < rows; row++)
        memcpy(scratch + row * panel.count, x + row * stride + panel.first, (size_t)panel.count * sizeof *x);
    if (panel.first > 0)
        nw_gemm(rows, panel.count, panel.first, -1, nw_row_major(x, stride),
                nw_transposed(panel.values, panel.end), 1, scratch, panel.count);
    nw_gemm(rows, panel.count, panel.count, 1, nw_row_major(scratch, panel.count),
            nw_transposed(nw_cholesky_inverse(factor, index), factor->panel), 0, x + panel.first, stride);
}

typedef struct {
    nw_cluster *cluster;
    nw_triangle *factor;
    double *square_scratch;    /* [2, panel, panel] */
    float *least;              /* [panel] */
    float *scratch;            /* [panels, panel, panel] */
    const float **source_rows; /* [source's size] */
} cholesky;

static void set_up(cholesky *work, nw_pool *pool, const nw_triangle *factor, int64_t source_size)
{
    const int64_t square = factor->panel * factor->panel;
    work->square_scratch = NW_NEW(pool, double, 2 * square);
    work->least = NW_NEW(pool, float, factor->panel);
    work->scratch = NW_NEW(pool, float, nw_triangle_panels(factor) * square);
    work->source_rows = NW_NEW(pool, const float *, source_size);
}

int64_t nw_cholesky_bytes(const nw_triangle *factor)
{
    nw_pool counter = NW_COUNTING_POOL;
    set_up(&(cholesky){0}, &counter, factor, factor->size);
    return counter.bytes;
}

static nw_status finish_panel(cholesky *work, int64_t index, bool *definite)
{
    nw_panel panel = nw_triangle_panel(work->factor, index);
    float *square = panel.values + panel.first;
    for (int64_t i = 0; i < panel.count; i++)
        work->least[i] = 1e-5F * square[i * panel.end + i];
    if (panel.first > 0)
        NW_TRY(nw_gemm_threaded(panel.count, panel.count, panel.first, -1,
                                nw_row_major(panel.values, panel.end), nw_transposed(panel.values, panel.end),
                                1, square, panel.end));
    *definite = factor_square(panel, work->least, work->square_scratch,
                              nw_cholesky_inverse(work->factor, index), work->factor->panel);
    return NW_OK;
}

/* From its owner to all. */
static void send_panel(nw_cluster *cluster, const nw_triangle *factor, int64_t index)
{
    const int owner = (int)(index % nw_cluster_size(cluster));
    const int64_t first = index * factor->panel, end = nw_min(first + factor->panel, factor->size);
    void (*send)(nw_cluster *, void *, int64_t, int) =
        factor->shared ? nw_cluster_publish : nw_cluster_broadcast;
    send(cluster, nw_triangle_panel(factor, index).values, (end - first) * end * 4, owner);
    send(cluster, nw_cholesky_inverse(factor, index), factor->panel * factor->panel * 4, owner);
}

/* Takes the step of panel `index` in this rank's later panels, cut so that every thread has some rows. */
static void update_own_panels(const cholesky *work, int64_t index)
{
    enum { LEAST_ROWS = 12 };
    const nw_triangle *factor = work->factor;
    const int64_t ranks = nw_cluster_size(work->cluster), rank = nw_cluster_rank(work->cluster);
    const int64_t first = index + 1 + (rank + ranks - (index + 1) % ranks) % ranks;
    const int64_t own = nw_ceil_div(nw_max(nw_triangle_panels(factor) - first, 0), ranks);
    const int64_t cuts =
        nw_min(nw_ceil_div(omp_get_max_threads(), nw_max(own, 1)), factor->panel / LEAST_ROWS + 1);
    const int64_t height = nw_ceil_div(factor->panel, cuts);
#pragma omp parallel for schedule(dynamic)
    for (int64_t unit = 0; unit < own * cuts; unit++) {
        const int64_t later = first + unit / cuts * ranks, top = unit % cuts * height;
        const nw_panel below = nw_triangle_panel(factor, later);
        if (top < below.count && !nw_stop_requested())
            substitute_forward(factor, index, below.values + top * below.end, below.end,
                               nw_min(height, below.count - top),
                               work->scratch + (later * factor->panel + top) * factor->panel);
    }
}

/* A panel's owner finishes it and sends it round, and every rank then takes the same step in each later panel
 * of its own. */
static nw_status factor_panels(cholesky *work, bool *definite)
{
    const int ranks = nw_cluster_size(work->cluster), rank = nw_cluster_rank(work->cluster);
    for (int64_t index = 0; index < nw_triangle_panels(work->factor); index++) {
        const int owner = (int)(index % ranks);
        nw_status status = nw_stop_status();
        if (status == NW_OK && rank == owner)
            status = finish_panel(work, index, definite);
        NW_TRY(nw_cluster_agree(work->cluster, status));
        nw_cluster_broadcast(work->cluster, definite, sizeof *definite, owner);
        if (!*definite)
            return NW_OK;
        send_panel(work->cluster, work->factor, index);
        update_own_panels(work, index);
    }
    return NW_OK;
}

static nw_status factor_with_damping(cholesky *work, const nw_cholesky_input *what, double *damping,
                                     nw_pool *pool)
{
    nw_triangle *factor = work->factor;
    const int64_t panels = nw_triangle_panels(factor);
    set_up(work, pool, factor, what->source->size);
    NW_TRY(nw_agree_to_go_on(work->cluster, pool));
    for (int64_t row = 0; row < what->source->size; row++) {
        nw_panel panel = nw_triangle_panel(what->source, row / what->source->panel);
        work->source_rows[row] = panel.values + (row - panel.first) * panel.end;
    }
    for (int attempt = 0; attempt < DAMPING_TRIES; attempt++) {
        for (int64_t index = nw_cluster_rank(work->cluster); index < panels && !nw_stop_requested();
             index += nw_cluster_size(work->cluster))
            fill_panel(what, work->source_rows, *damping, nw_triangle_panel(factor, index));
        bool definite = true;
        NW_TRY(factor_panels(work, &definite));
        if (definite)
            return NW_OK;
        *damping *= 10;
    }
    *damping = INFINITY;
    return NW_OK;
}

nw_status nw_cholesky(nw_cluster *cluster, const nw_cholesky_input *what, double *damping,
                      nw_triangle *factor)
{
    cholesky work = {.cluster = cluster, .factor = factor};
    nw_pool pool = {0};
    nw_status status = factor_with_damping(&work, what, damping, &pool);
    nw_pool_free(&pool);
    return status;
}

void nw_cholesky_whiten(const nw_triangle *factor, float *x, int64_t rows, float *scratch)
{
    for (int64_t index = 0; index < nw_triangle_panels(factor) && !nw_stop_requested(); index++)
        substitute_forward(factor, index, x, factor->size, rows, scratch);
}

void nw_cholesky_solve(const nw_triangle *factor, float *x, int64_t rows, float *scratch)
{
    int64_t panels = nw_triangle_panels(factor), size = factor->size;
    nw_cholesky_whiten(factor, x, rows, scratch);
    for (int64_t index = panels - 1; index >= 0 && !nw_stop_requested(); index--) {
        nw_panel panel = nw_triangle_panel(factor, index);
        nw_gemm(rows, panel.count, panel.count, 1, nw_row_major(x + panel.first, size),
                nw_row_major(nw_cholesky_inverse(factor, index), factor->panel), 0, scratch, panel.count);
        for (int64_t row = 0; row < rows; row++)
            memcpy(x + row * size + panel.first, scratch + row * panel.count,
                   (size_t)panel.count * sizeof *x);
        if (panel.first > 0)
            nw_gemm(rows, panel.first, panel.count, -1, nw_row_major(scratch, panel.count),
                    nw_row_major(panel.values, panel.end), 1, x, size);
    }
}

void nw_triangle_quadratic(const nw_triangle *symmetric, const float *x, int64_t rows, float *scratch,
                           double *forms)
{
    int64_t size = symmetric->size;
    memset(forms, 0, (size_t)rows * sizeof *forms);
    for (int64_t index = 0; index < nw_triangle_panels(symmetric) && !nw_stop_requested(); index++) {
        nw_panel panel = nw_triangle_panel(symmetric, index);
        nw_gemm(rows, panel.count, panel.count, 1, nw_row_major(x + panel.first, size),
                nw_transposed(panel.values + panel.first, panel.end), 0, scratch, panel.count);
        if (panel.first > 0) /* twice, for the upper half */
            nw_gemm(rows, panel.count, panel.first, 2, nw_row_major(x, size),
                    nw_transposed(panel.values, panel.end), 1, scratch, panel.count);
        for (int64_t row = 0; row < rows; row++)
            for (int64_t j = 0; j < panel.count; j++)
                forms[row] += (double)scratch[row * panel.count + j] * x[row * size + panel.first + j];
    }
}
