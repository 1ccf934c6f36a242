/* GEMM: blocks of both operands are packed for the tier's register tile, or handed to BLIS. */
#include "kernels/gemm.h"

#include <pthread.h>
#include <stdlib.h>

#include "base/stop.h"
#include "kernels/dense/linear.h"
#include "kernels/dense/on_blis.h"
#include "kernels/table.h"

/* A block of b stays in the second-level cache while strips of a pass over it. */
enum { BLOCK_DEPTH = 256, BLOCK_COLUMNS = 512, PACKED_ROWS = 96, STRIP_ROWS = 24 };
enum { THREAD_TILE_ROWS = 768, DEPTH_BETWEEN_STOPS = 8 * BLOCK_DEPTH };

typedef struct {
    float b[BLOCK_DEPTH * BLOCK_COLUMNS];
    float a[BLOCK_DEPTH * (PACKED_ROWS + 1)];
    float edge[STRIP_ROWS * NW_PANEL];
} packing;

/* A view whose squares of NW_PANEL rows and columns may lie apart. */
typedef struct {
    nw_view view;
    int64_t down, across; /* from one square to the next */
} operand;

typedef struct {
    int64_t m, n, k;
    float alpha, beta;
    operand a, b;
    float *c;
    int64_t c_stride;
} problem;

static pthread_once_t key_made = PTHREAD_ONCE_INIT;
static pthread_key_t packing_key;
static bool have_key;

static void make_key(void)
{
    have_key = pthread_key_create(&packing_key, free) == 0;
}

/* This thread's buffers, which last as long as it does. NULL without memory. */
static packing *my_packing(void)
{
    pthread_once(&key_made, make_key);
    if (!have_key)
        return NULL;
    packing *mine = pthread_getspecific(packing_key);
    if (mine)
        return mine;
    mine = aligned_alloc(64, sizeof *mine);
    if (mine && pthread_setspecific(packing_key, mine) == 0)
        return mine;
    free(mine);
    return NULL;
}

static operand plain(nw_view view)
{
    return (operand){view, NW_PANEL * view.row_stride, NW_PANEL * view.column_stride};
}

/* Both are multiples of NW_PANEL. */
static operand from(operand whole, int64_t row, int64_t column)
{
    whole.view.data += row / NW_PANEL * whole.down + column / NW_PANEL * whole.across;
    return whole;
}

/* Copies source[rows, columns] into strips of NW_PANEL columns, a square at a time along the memory. */
static void pack(const nw_dense_kernels *kernels, operand source, int64_t rows, int64_t columns, float factor,
                 float *out, int64_t strip_stride)
{
    bool row_major = source.view.column_stride == 1;
    for (int64_t slow = 0; slow < (row_major ? rows : columns); slow += NW_PANEL)
        for (int64_t fast = 0; fast < (row_major ? columns : rows); fast += NW_PANEL) {
            int64_t row = row_major ? slow : fast, column = row_major ? fast : slow;
            int64_t height = nw_min(NW_PANEL, rows - row), width = nw_min(NW_PANEL, columns - column);
            nw_view square = from(source, row, column).view;
            float *to = out + column / NW_PANEL * strip_stride + row * NW_PANEL;
            if (width < NW_PANEL)
                memset(to, 0, (size_t)height * NW_PANEL * sizeof *to);
            if (!row_major) {
                kernels->transpose(width, height, square.data, square.column_stride, to, NW_PANEL);
                square = nw_row_major(to, NW_PANEL);
            }
            if (row_major || factor != 1)
                kernels->copy_scaled(height, width, factor, square.data, square.row_stride, to, NW_PANEL);
        }
}

/* A product of which only the first `columns` exist in c. */
static void multiply_edge(const nw_dense_kernels *kernels, nw_product product, int64_t columns, float *edge)
{
    nw_product whole = product;
    whole.c = edge;
    whole.c_stride = NW_PANEL;
    memset(edge, 0, (size_t)product.rows * NW_PANEL * sizeof *edge);
    if (product.accumulate)
        kernels->copy_scaled(product.rows, columns, 1, product.c, product.c_stride, edge, NW_PANEL);
    kernels->multiply(&whole);
    kernels->copy_scaled(product.rows, columns, 1, edge, NW_PANEL, product.c, product.c_stride);
}

/* One block of b, which `part` is no wider or deeper than, by all of a. Its beta is 0 or 1. */
static void multiply_block(const problem *part, packing *buffers)
{
    const nw_dense_kernels *kernels = nw_dense();
    nw_product product = {.depth = part->k,
                          .row_stride = NW_PANEL,
                          .depth_stride = 1,
                          .run_stride = (int64_t)(PACKED_ROWS + 1) * NW_PANEL,
                          .c_stride = part->c_stride,
                          .accumulate = part->beta != 0};
    pack(kernels, part->b, part->k, part->n, 1, buffers->b, part->k * NW_PANEL);
    for (int64_t row = 0; row < part->m; row += STRIP_ROWS) {
        if (row % PACKED_ROWS == 0)
            pack(kernels, from(part->a, row, 0), nw_min(PACKED_ROWS, part->m - row), part->k, part->alpha,
                 buffers->a, product.run_stride);
        float *c = part->c + row * part->c_stride;
        product.rows = nw_min(STRIP_ROWS, part->m - row);
        product.a = buffers->a + row % PACKED_ROWS * NW_PANEL;
        for (int64_t column = 0; column < part->n; column += NW_PANEL) {
            product.b = buffers->b + column * part->k;
            product.c = c + column;
            if (column + NW_PANEL <= part->n)
                kernels->multiply(&product);
            else
                multiply_edge(kernels, product, part->n - column, buffers->edge);
        }
    }
}

/* At most `rows`, `columns` and `depth` of a problem, from multiples of NW_PANEL. */
static problem part_of(problem whole, int64_t row, int64_t rows, int64_t column, int64_t columns,
                       int64_t level, int64_t depth)
{
    return (problem){.m = nw_min(rows, whole.m - row),
                     .n = nw_min(columns, whole.n - column),
                     .k = nw_min(depth, whole.k - level),
                     .alpha = whole.alpha,
                     .beta = level > 0 ? 1 : whole.beta,
                     .a = from(whole.a, row, level),
                     .b = from(whole.b, level, column),
                     .c = whole.c + row * whole.c_stride + column,
                     .c_stride = whole.c_stride};
}

/* BLIS rounds alpha and beta in differently at the edge of c, so it is given none that needs rounding. */
static void multiply_on_blis(problem part)
{
    if (part.alpha == 1 || part.alpha == -1) {
        nw_blis_gemm(part.m, part.n, part.k, part.alpha, part.a.view, part.b.view, part.beta, part.c,
                     part.c_stride);
        return;
    }
    float scaled[NW_PANEL * BLOCK_DEPTH];
    for (int64_t row = 0; row < part.m; row += NW_PANEL) {
        problem strip = part_of(part, row, NW_PANEL, 0, part.n, 0, part.k);
        nw_view a = strip.a.view;
        for (int64_t i = 0; i < strip.m; i++)
            for (int64_t k = 0; k < part.k; k++)
                scaled[i * part.k + k] = part.alpha * a.data[i * a.row_stride + k * a.column_stride];
        nw_blis_gemm(strip.m, part.n, part.k, 1, nw_row_major(scaled, part.k), part.b.view, part.beta,
                     strip.c, part.c_stride);
    }
}

static void solve_on_blis(problem whole)
{
    bool runs_adjoin = whole.a.across == plain(whole.a.view).across;
    int64_t step = runs_adjoin ? BLOCK_DEPTH : NW_PANEL;
    for (int64_t level = 0; level < whole.k; level += step)
        multiply_on_blis(part_of(whole, 0, whole.m, 0, whole.n, level, step));
}

static void solve(problem whole)
{
    if (whole.m <= 0 || whole.n <= 0)
        return;
    if (whole.k <= 0 || (whole.beta != 0 && whole.beta != 1)) {
        for (int64_t i = 0; i < whole.m; i++)
            for (float *c = whole.c + i * whole.c_stride, *end = c + whole.n; c != end; c++)
                *c = whole.beta == 0 ? 0 : whole.beta * *c;
        whole.beta = 1;
    }
    packing *buffers = nw_dense()->has_register_tile ? my_packing() : NULL;
    if (!buffers) {
        solve_on_blis(whole);
        return;
    }
    for (int64_t column = 0; column < whole.n; column += BLOCK_COLUMNS)
        for (int64_t level = 0; level < whole.k; level += BLOCK_DEPTH) {
            problem part = part_of(whole, 0, whole.m, column, BLOCK_COLUMNS, level, BLOCK_DEPTH);
            multiply_block(&part, buffers);
        }
}

/* The size of equal pieces of `size`, none over `limit`. */
static int64_t even_piece(int64_t size, int64_t limit, int64_t multiple)
{
    return nw_round_up(nw_ceil_div(size, nw_ceil_div(size, limit)), multiple);
}

static nw_status solve_threaded(problem whole)
{
    if (whole.m <= 0 || whole.n <= 0 || whole.k <= 0) {
        solve(whole);
        return NW_OK;
    }
    /* Large tiles pack less often, but a small product must still have a few to share out. */
    int64_t columns = even_piece(whole.n, BLOCK_COLUMNS, NW_PANEL), across = nw_ceil_div(whole.n, columns);
    int64_t rows = THREAD_TILE_ROWS;
    while (rows > THREAD_TILE_ROWS / 4 &&
           across * nw_ceil_div(whole.m, rows) < (rows == THREAD_TILE_ROWS ? 256 : 8))
        rows /= 2;
    rows = even_piece(whole.m, rows, PACKED_ROWS);
    int64_t tiles = across * nw_ceil_div(whole.m, rows);
#pragma omp parallel for schedule(dynamic) if (tiles > 1)
    for (int64_t tile = 0; tile < tiles; tile++)
        for (int64_t level = 0; level < whole.k && !nw_stop_requested(); level += DEPTH_BETWEEN_STOPS)
            solve(part_of(whole, tile / across * rows, rows, tile % across * columns, columns, level,
                          DEPTH_BETWEEN_STOPS));
    return nw_stop_status();
}

void nw_gemm(int64_t m, int64_t n, int64_t k, float alpha, nw_view a, nw_view b, float beta, float *c,
             int64_t c_stride)
{
    solve((problem){m, n, k, alpha, beta, plain(a), plain(b), c, c_stride});
}

nw_status nw_gemm_threaded(int64_t m, int64_t n, int64_t k, float alpha, nw_view a, nw_view b, float beta,
                           float *c, int64_t c_stride)
{
    return solve_threaded((problem){m, n, k, alpha, beta, plain(a), plain(b), c, c_stride});
}

nw_status nw_panels_outer_product(int64_t tokens, int64_t rows, nw_panels left, int64_t columns,
                                  nw_panels right, float *sums)
{
    const int64_t square = (int64_t)NW_PANEL * NW_PANEL;
    operand a = {nw_row_major(left.data, NW_PANEL), square, left.stride};
    operand b = {nw_transposed(right.data, NW_PANEL), right.stride, square};
    return solve_threaded((problem){rows, columns, tokens, 1, 0, a, b, sums, columns});
}

int64_t nw_gemm_thread_bytes(void)
{
    /* What BLIS packs: 256 steps of depth for up to 4096 columns, and a block of rows. */
    const int64_t blis_bytes = 5 << 20;
    return nw_dense()->has_register_tile ? (int64_t)sizeof(packing) : blis_bytes;
}

const char *nw_gemm_description(void)
{
    bool on_blis = !nw_dense()->has_register_tile || nw_blis_group_rows() > 0;
    return on_blis ? nw_blis_description() : "built-in register tiles";
}
