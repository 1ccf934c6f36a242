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

#include "kernels/tier.h"

static pthread_once_t started = PTHREAD_ONCE_INIT;
static char description[96];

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
    if (tier == NW_TIER_AVX512 && !sets[tier].name)
        tier = NW_TIER_AVX2;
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
    (void)snprintf(description, sizeof description, "BLIS %s (%s)", bli_info_get_version_str(),
                   bli_arch_string(bli_arch_query_id()));
}

const char *nw_blis_description(void)
{
    pthread_once(&started, start);
    return description;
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
