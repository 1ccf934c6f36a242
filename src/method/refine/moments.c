#include "method/refine/moments.h"

#include <math.h>
#include <omp.h>
#include <string.h>

#include "base/numbers.h"
#include "base/recycling.h"
#include "base/stop.h"
#include "cluster/exchange.h"
#include "kernels/gemm.h"
#include "kernels/integer/integer.h"
#include "method/rows.h"

int64_t nw_product_sum_panels(const nw_product_sum *sum)
{
    return nw_ceil_div(sum->rows, NW_MOMENT_PANEL);
}

static int64_t panel_rows(const nw_product_sum *sum, int64_t index)
{
    return nw_min(NW_MOMENT_PANEL, sum->rows - index * NW_MOMENT_PANEL);
}

static int64_t panel_columns(const nw_product_sum *sum, int64_t index)
{
    return sum->symmetric ? index * NW_MOMENT_PANEL + panel_rows(sum, index) : sum->columns;
}

int64_t nw_product_sum_floats(const nw_product_sum *sum, int64_t index)
{
    return panel_rows(sum, index) * panel_columns(sum, index);
}

static nw_range own_columns(const nw_cluster *cluster, const nw_product_sum *sum, int64_t index)
{
    return nw_cluster_share(cluster, nw_cluster_rank(cluster), panel_columns(sum, index), 1);
}

static int64_t floats_before(const nw_cluster *cluster, const nw_product_sum *sum, int64_t index)
{
    int64_t floats = 0;
    for (int64_t earlier = 0; earlier < index; earlier++)
        floats += panel_rows(sum, earlier) * own_columns(cluster, sum, earlier).count;
    return floats;
}

nw_product_sum nw_product_sum_create(const nw_cluster *cluster, int64_t rows, int64_t columns, bool symmetric,
                                     nw_pool *pool)
{
    nw_product_sum sum = {rows, columns, symmetric, NULL, NULL};
    sum.slices = NW_NEW(pool, float, floats_before(cluster, &sum, nw_product_sum_panels(&sum)));
    sum.next_windows = NW_NEW(pool, int64_t, nw_product_sum_panels(&sum));
    return sum;
}

void nw_product_sum_clear(const nw_cluster *cluster, nw_product_sum *sum)
{
    const int64_t panels = nw_product_sum_panels(sum);
    if (panels == 0)
        return;
    memset(sum->slices, 0, (size_t)floats_before(cluster, sum, panels) * sizeof *sum->slices);
    memset(sum->next_windows, 0, (size_t)panels * sizeof *sum->next_windows);
}

void nw_product_sum_copy(const nw_cluster *cluster, const nw_product_sum *from, nw_product_sum *to)
{
    const int64_t panels = nw_product_sum_panels(from);
    if (panels == 0)
        return;
    memcpy(to->slices, from->slices, (size_t)floats_before(cluster, from, panels) * sizeof *from->slices);
    memcpy(to->next_windows, from->next_windows, (size_t)panels * sizeof *from->next_windows);
}

void nw_moments_free(nw_moments *moments)
{
    nw_pool_free(&moments->pool);
    *moments = (nw_moments){0};
}

typedef struct {
    float *products[2]; /* one window's terms of two panels; one is made while the other travels */
    float *scratch;     /* for nw_cluster_fold */
} adding;

static adding set_up_adding(int64_t rows, int64_t columns, int ranks, nw_pool *pool)
{
    const int64_t height = nw_min(NW_MOMENT_PANEL, rows);
    float *first = NW_NEW(pool, float, height *columns);
    if (ranks == 1)
        return (adding){{first, NULL}, NULL};
    return (adding){{first, NW_NEW(pool, float, height *columns)},
                    NW_NEW(pool, float, height *(columns + ranks))};
}

int64_t nw_product_sum_add_bytes(int64_t rows, int64_t columns, int ranks)
{
    nw_pool pool = NW_COUNTING_POOL;
    (void)set_up_adding(rows, columns, ranks, &pool);
    return pool.bytes;
}

bool nw_sums_in_integers(nw_precision precision, int64_t tokens)
{
    return precision == NW_PRECISION_INT8 && tokens > 0 && tokens <= NW_DEEPEST_INTEGERS;
}

/* False if the products are to be in f32. */
static bool set_up_rounding(int64_t rows, int64_t columns, int64_t tokens, int threads,
                            nw_precision precision, nw_rounded sides[2], nw_pool *pool)
{
    if (!nw_sums_in_integers(precision, tokens))
        return false;
    sides[0] = nw_rounded_create(tokens, rows, rows ? threads : 0, pool);
    sides[1] = nw_rounded_create(tokens, columns, threads, pool);
    return true;
}

int64_t nw_product_sum_rounding_bytes(int64_t rows, int64_t columns, int64_t tokens, int threads,
                                      nw_precision precision)
{
    nw_pool pool = NW_COUNTING_POOL;
    nw_rounded sides[2];
    return set_up_rounding(rows, columns, tokens, threads, precision, sides, &pool) ? pool.bytes : 0;
}

static nw_fold fold_of(const nw_product_sum *sum, int64_t index, nw_assignment windows, int64_t next_window)
{
    return (nw_fold){windows, nw_max(windows.items.first, next_window), panel_rows(sum, index),
                     panel_columns(sum, index)};
}

typedef struct {
    nw_fold fold;
    int64_t index;
    const float *product; /* NULL if nothing travels */
} travelling;

static void land(nw_cluster *cluster, nw_product_sum *sum, const adding *work, travelling *sent)
{
    if (!sent->product)
        return;
    nw_cluster_finish_fold(cluster, &sent->fold, sent->product,
                           sum->slices + floats_before(cluster, sum, sent->index), work->scratch);
    sum->next_windows[sent->index] = sent->fold.assignment.items.first + sent->fold.assignment.items.count;
    sent->product = NULL;
}

/* The two sides of one rank's product: rounded, or else as rows. */
typedef struct {
    int64_t tokens;
    const nw_rounded *rounded_left, *rounded_right;
    const float *left, *right;
} factors;

/* From the last panel to the first: the last to travel has no product to hide behind, and is the smallest. */
static nw_status add_product(nw_cluster *cluster, nw_product_sum *sum, nw_assignment windows,
                             const adding *work, factors own)
{
    const int64_t end = windows.items.first + windows.items.count;
    nw_status status = NW_OK;
    travelling sent = {0};
    for (int64_t index = nw_product_sum_panels(sum) - 1; index >= 0 && status == NW_OK; index--) {
        const nw_fold fold = fold_of(sum, index, windows, sum->next_windows[index]);
        const int64_t top = index * NW_MOMENT_PANEL;
        if (fold.first >= end)
            continue;
        if (own.rounded_left && nw_cluster_size(cluster) == 1) { /* no other term can come between */
            status = nw_stop_status();
            if (status == NW_OK)
                status =
                    nw_rounded_product(own.rounded_left, top, fold.rows, own.rounded_right, 0, fold.columns,
                                       true, sum->slices + floats_before(cluster, sum, index));
            sum->next_windows[index] = status == NW_OK ? end : sum->next_windows[index];
            continue;
        }
        if (!work->products[1])
            land(cluster, sum, work, &sent);
        float *product = work->products[sent.product == work->products[0]];
        const nw_range made = nw_fold_columns(cluster, &fold);
        if (own.tokens == 0)
            memset(product, 0, (size_t)(fold.rows * made.count) * sizeof *product);
        else if (made.count > 0 && own.rounded_left)
            status = nw_rounded_product(own.rounded_left, top, fold.rows, own.rounded_right, made.first,
                                        made.count, false, product);
        else if (made.count > 0)
            status = nw_gemm_threaded(
                fold.rows, made.count, own.tokens, 1, nw_transposed(own.left + top, sum->rows),
                nw_row_major(own.right + made.first, sum->columns), 0, product, made.count);
        status = nw_cluster_agree(cluster, status);
        land(cluster, sum, work, &sent);
        if (status == NW_OK) {
            nw_cluster_start_fold(cluster, &fold, product, work->scratch, index > 0);
            sent = (travelling){fold, index, product};
        }
    }
    land(cluster, sum, work, &sent);
    return status;
}

nw_status nw_product_sums_add(nw_cluster *cluster, nw_product_sum *symmetric, nw_product_sum *cross,
                              nw_assignment windows, const nw_moment_terms *terms)
{
    const int64_t tokens = terms->tokens, columns = symmetric->columns, cross_rows = cross ? cross->rows : 0,
                  most_rows = nw_max(columns, cross_rows);
    const int ranks = nw_cluster_size(cluster), threads = omp_get_max_threads();
    nw_pool pool = nw_recycled_pool(
        nw_product_sum_add_bytes(most_rows, columns, ranks) +
        nw_product_sum_rounding_bytes(cross_rows, columns, tokens, threads, terms->precision));
    const adding work = set_up_adding(most_rows, columns, ranks, &pool);
    nw_rounded sides[2] = {{0}};
    const bool rounds = (terms->inputs.rows || terms->inputs.panels.data) &&
                        set_up_rounding(cross_rows, columns, tokens, threads, terms->precision, sides, &pool);
    nw_status status = nw_agree_to_go_on(cluster, &pool);
    if (rounds && status == NW_OK) {
        nw_round_columns(tokens, terms->wanted, &sides[0]);
        nw_round_columns(tokens, terms->inputs, &sides[1]);
    }
    const nw_rounded *wanted = rounds ? &sides[0] : NULL, *inputs = rounds ? &sides[1] : NULL;
    if (status == NW_OK)
        status = add_product(cluster, symmetric, windows, &work,
                             (factors){tokens, inputs, inputs, terms->inputs.rows, terms->inputs.rows});
    if (status == NW_OK && cross_rows > 0)
        status = add_product(cluster, cross, windows, &work,
                             (factors){tokens, wanted, inputs, terms->wanted.rows, terms->inputs.rows});
    nw_recycled_pool_free(&pool);
    return status;
}

void nw_product_sum_add_whole(const nw_cluster *cluster, nw_product_sum *sum, float factor,
                              const float *whole)
{
    float *slice = sum->slices;
    for (int64_t index = 0; index < nw_product_sum_panels(sum);
         whole += nw_product_sum_floats(sum, index++)) {
        const nw_range own = own_columns(cluster, sum, index);
        const int64_t rows = panel_rows(sum, index), columns = panel_columns(sum, index);
#pragma omp parallel for if (rows * own.count > 1 << 16)
        for (int64_t row = 0; row < rows; row++)
            for (int64_t j = 0; j < own.count; j++)
                slice[row * own.count + j] += factor * whole[row * columns + own.first + j];
        slice += rows * own.count;
    }
}

/* Puts this rank's columns of a panel in their places, and gathers the others. */
static void spread_panel(nw_cluster *cluster, const nw_product_sum *sum, const nw_product_sum *more,
                         int64_t index, float *panel)
{
    const nw_range own = own_columns(cluster, sum, index);
    const int64_t rows = panel_rows(sum, index), columns = panel_columns(sum, index);
    const int64_t start = floats_before(cluster, sum, index);
#pragma omp parallel for if (rows * own.count > 1 << 16)
    for (int64_t row = 0; row < rows; row++)
        for (int64_t j = 0, at = start + row * own.count; j < own.count; j++, at++)
            panel[row * columns + own.first + j] = sum->slices[at] + (more->rows ? more->slices[at] : 0);
    nw_cluster_gather_grid(cluster, panel, (nw_grid_cut){rows, columns, 4, 4 * columns, true},
                           NW_TO_EVERY_NODE);
}

void nw_product_sum_spread(nw_cluster *cluster, const nw_product_sum *sum, const nw_product_sum *more,
                           float *whole)
{
    for (int64_t index = 0, start = 0; index < nw_product_sum_panels(sum); index++) {
        spread_panel(cluster, sum, more, index, whole + start);
        start += nw_product_sum_floats(sum, index);
    }
}

bool nw_product_sum_diagonal(nw_cluster *cluster, const nw_product_sum *sum, const nw_product_sum *more,
                             float *diagonal)
{
    int64_t overflows = 0, start = 0;
    memset(diagonal, 0, (size_t)sum->rows * sizeof *diagonal);
    for (int64_t index = 0; index < nw_product_sum_panels(sum); index++) {
        const nw_range own = own_columns(cluster, sum, index);
        const int64_t rows = panel_rows(sum, index);
#pragma omp parallel for reduction(+ : overflows) if (rows * own.count > 1 << 16)
        for (int64_t row = 0; row < rows; row++) {
            const int64_t at = start + row * own.count, j = index * NW_MOMENT_PANEL + row - own.first;
            for (int64_t i = at; i < at + own.count; i++)
                overflows += !isfinite(sum->slices[i] + (more->rows ? more->slices[i] : 0));
            if (j >= 0 && j < own.count)
                diagonal[own.first + j] = sum->slices[at + j] + (more->rows ? more->slices[at + j] : 0);
        }
        start += rows * own.count;
    }
    nw_cluster_merge(cluster, diagonal, sum->rows * (int64_t)sizeof *diagonal);
    nw_cluster_sum(cluster, &overflows, 1);
    return overflows == 0;
}

typedef struct {
    const nw_cluster *cluster;
    const nw_product_sum *sum;
    nw_row_turn turn;
    bool puts_back;
} taking;

/* The columns that `keeper` has of the rows that `taker` takes: in the slices, or else among those rows. */
static nw_piece taken_piece(const taking *work, int keeper, int taker, bool in_slices)
{
    const nw_product_sum *sum = work->sum;
    const int64_t top = work->turn.first + taker * work->turn.height;
    const nw_range rows = work->turn.height ? (nw_range){top, nw_min(work->turn.height, sum->rows - top)}
                                            : nw_cluster_share(work->cluster, taker, sum->rows, 1);
    if (rows.count <= 0)
        return (nw_piece){0};
    const int64_t index = rows.first / NW_MOMENT_PANEL, columns = panel_columns(sum, index);
    const nw_range kept = nw_cluster_share(work->cluster, keeper, columns, 1);
    if (!in_slices)
        return (nw_piece){4 * kept.first, 4 * kept.count, rows.count, 4 * columns};
    const int64_t start = floats_before(work->cluster, sum, index);
    return (nw_piece){4 * (start + rows.first % NW_MOMENT_PANEL * kept.count), 4 * kept.count, rows.count,
                      4 * kept.count};
}

static nw_piece moved_piece(const void *context, int from, int to, bool arriving)
{
    const taking *work = context;
    return work->puts_back ? taken_piece(work, to, from, arriving) : taken_piece(work, from, to, !arriving);
}

void nw_product_sum_take_rows(nw_cluster *cluster, const nw_product_sum *sum, nw_row_turn turn, float *own,
                              bool puts_back)
{
    const taking work = {cluster, sum, turn, puts_back};
    const int rank = nw_cluster_rank(cluster);
    float *source = puts_back ? own : sum->slices, *destination = puts_back ? sum->slices : own;
    nw_cluster_exchange(cluster, &(nw_exchange){source, destination, moved_piece, &work, false});
    const nw_piece from = moved_piece(&work, rank, rank, false), to = moved_piece(&work, rank, rank, true);
#pragma omp parallel for if (own && from.runs * from.size > 1 << 18)
    for (int64_t run = 0; run < (own ? from.runs : 0); run++)
        memcpy((char *)destination + to.offset + run * to.stride,
               (char *)source + from.offset + run * from.stride, (size_t)from.size);
}
