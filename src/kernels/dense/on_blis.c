#include "kernels/dense/on_blis.h"

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* blis.h defines this again, and has unused functions and parameters. */
#undef _POSIX_C_SOURCE
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wunused-function"
#pragma GCC diagnostic ignored "-Wunused-parameter"
#include <blis.h>
#pragma GCC diagnostic pop

#include "kernels/dense/versions.h"
#include "kernels/tier.h"

static pthread_once_t started = PTHREAD_ONCE_INIT;
static char description[96];

enum { HASWELL_TOKENS = 16 };

/* Rows of weights in the tile of BLIS's micro-kernel, or 0 if it is none that we can drive. */
static int micro_rows;

#ifdef NW_BLIS_MICRO_KERNEL
#ifdef NW_BLIS_UNTYPED_KERNELS
#define LOOK_UP_KERNEL bli_cntx_get_ukr_dt
static const cntx_t *context;
static gemm_ukr_ft micro_kernel;
#else
#define LOOK_UP_KERNEL bli_cntx_get_l3_nat_ukr_dt
static cntx_t *context;
static sgemm_ukr_ft micro_kernel;
#endif

static void find_micro_kernel(void)
{
    context = bli_gks_query_cntx();
    void_fp found = LOOK_UP_KERNEL(BLIS_FLOAT, BLIS_GEMM_UKR, context);
    memcpy(&micro_kernel, &found, sizeof micro_kernel);
    dim_t rows = bli_cntx_get_blksz_def_dt(BLIS_FLOAT, BLIS_MR, context);
    dim_t columns = bli_cntx_get_blksz_def_dt(BLIS_FLOAT, BLIS_NR, context);
    if (rows == NW_PANEL && columns == NW_SKX_ROWS)
        micro_rows = NW_SKX_ROWS;
    else if (rows == NW_HASWELL_ROWS && columns == HASWELL_TOKENS)
        micro_rows = NW_HASWELL_ROWS;
}

static void run_micro_kernel(int64_t m, int64_t n, const nw_product *product, const float *left,
                             const float *right, float *c, int64_t row_stride, int64_t column_stride)
{
    float one = 1, beta = product->accumulate;
    auxinfo_t upcoming = {0};
    bli_auxinfo_set_next_ab((float *)left, (float *)right, &upcoming);
    micro_kernel(m, n, product->depth, &one, (float *)left, (float *)right, &beta, c, row_stride,
                 column_stride, &upcoming, context);
}

/* skx's tile is a whole panel of tokens by 12 rows. haswell's is 6 rows by half a panel, which it wants
 * apart. */
void nw_blis_multiply(const nw_product *product)
{
    int64_t group = nw_blis_group_rows(), tokens = group == NW_SKX_ROWS ? NW_PANEL : HASWELL_TOKENS;
    int64_t share = nw_round_up(nw_ceil_div(product->depth * tokens, nw_ceil_div(product->rows, group)), 16);
    _Alignas(64) float half[NW_MAX_PATCH_COLUMNS * HASWELL_TOKENS];
    for (int64_t token = 0, fetched = 0; token < NW_PANEL; token += tokens) {
        if (tokens < NW_PANEL)
            nw_dense()->copy_scaled(product->depth, tokens, 1, product->b + token, NW_PANEL, half, tokens);
        for (int64_t row = 0; row < product->rows; row += group) {
            for (int64_t end = nw_min(fetched + share, product->depth * NW_PANEL);
                 product->upcoming && fetched < end; fetched += 16)
                __builtin_prefetch(product->upcoming + fetched, 0, 2);
            const float *weights = product->a + row * product->row_stride;
            float *c = product->c + row * product->c_stride + token;
            int64_t rows = nw_min(group, product->rows - row);
            if (tokens == NW_PANEL)
                run_micro_kernel(tokens, rows, product, product->b, weights, c, 1, product->c_stride);
            else
                run_micro_kernel(rows, tokens, product, weights, half, c, product->c_stride, 1);
        }
    }
}
#else
static void find_micro_kernel(void) {}

void nw_blis_multiply(const nw_product *product)
{
    (void)product; /* never called, since nw_blis_group_rows is 0 */
}
#endif

/* BLIS picks kernels by the CPU's model number, and falls to plain C on models newer than itself. Every
 * version takes a kernel set's number from the environment. The numbers vary, so the name is checked. */
static void choose_kernels(void)
{
    static const struct {
        arch_t number;
        const char *name;
    } sets[NW_TIERS] = {
#if defined(BLIS_CONFIG_GENERIC) && defined(__x86_64__)
        [NW_TIER_REFERENCE] = {BLIS_ARCH_GENERIC, "generic"},
#else
        [NW_TIER_REFERENCE] = {BLIS_ARCH_GENERIC, NULL},
#endif
#ifdef BLIS_CONFIG_HASWELL
        [NW_TIER_AVX2] = {BLIS_ARCH_HASWELL, "haswell"},
#endif
#ifdef BLIS_CONFIG_SKX
        [NW_TIER_AVX512] = {BLIS_ARCH_SKX, "skx"},
#endif
    };
    nw_tier tier = nw_tier_current();
    /* A vector tier without a set takes that of a vector tier that it includes, or else BLIS's own choice. */
    for (nw_tier lower = tier; !sets[tier].name && lower > NW_TIER_REFERENCE; lower--)
        if (sets[lower].name && nw_tier_includes(tier, lower))
            tier = lower;
    if (!sets[tier].name || strcmp(bli_arch_string(sets[tier].number), sets[tier].name) != 0)
        return;
    char number[16];
    (void)snprintf(number, sizeof number, "%d", (int)sets[tier].number);
    (void)setenv("BLIS_ARCH_TYPE", number, 0);
}

static void start(void)
{
    choose_kernels();
    bli_init();
    find_micro_kernel();
    (void)snprintf(description, sizeof description, "BLIS %s (%s)", bli_info_get_version_str(),
                   bli_arch_string(bli_arch_query_id()));
}

int64_t nw_blis_group_rows(void)
{
    pthread_once(&started, start);
    return micro_rows == nw_dense()->blis_tile_rows ? micro_rows : 0;
}

const char *nw_blis_description(void)
{
    pthread_once(&started, start);
    return description;
}

const char *nw_blis_version(void)
{
    return bli_info_get_version_str();
}

/* BLIS refuses two strides of 1 unless both dimensions are 1, though one of them is then never used. */
static nw_view with_legal_strides(nw_view view, int64_t rows, int64_t columns)
{
    if (rows == 1)
        view.row_stride = view.column_stride * columns;
    else if (columns == 1)
        view.column_stride = view.row_stride * rows;
    return view;
}

void nw_blis_gemm(int64_t m, int64_t n, int64_t k, float alpha, nw_view a, nw_view b, float beta, float *c,
                  int64_t c_stride)
{
    pthread_once(&started, start);
    rntm_t one_thread = BLIS_RNTM_INITIALIZER;
    bli_rntm_set_ways(1, 1, 1, 1, 1, &one_thread);
    /* The path for small matrices sums in an order that depends on the shape. */
    bli_rntm_disable_l3_sup(&one_thread);
    a = with_legal_strides(a, m, k);
    b = with_legal_strides(b, k, n);
    nw_view result = with_legal_strides(nw_row_major(c, c_stride), m, n);
    /* Before 1.0, BLIS declares no operand const. */
    bli_sgemm_ex(BLIS_NO_TRANSPOSE, BLIS_NO_TRANSPOSE, m, n, k, &alpha, (float *)a.data, a.row_stride,
                 a.column_stride, (float *)b.data, b.row_stride, b.column_stride, &beta, c, result.row_stride,
                 result.column_stride, NULL, &one_thread);
}
