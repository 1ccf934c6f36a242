/* Times the dense kernels for bench_forward.py, and prints one JSON object.
 *
 * - forward block CONFIG TOKENS [KIND]: a calibration pass of the kind dense, sparse, vq, bf16, int8 or
 *   warm-int8; or backward, a training step.
 * - forward scan CONFIG TOKENS: the scan of a recurrent block, alone.
 * - forward tile: the integer tile, on panels in the cache.
 * - forward gemm M N K [rows|inner|outer]: a b, a b^T or a^T b, on one thread.
 */
#include <omp.h>
#include <time.h>
#if defined(__x86_64__)
#include <immintrin.h>
#endif

#include "../unit/model/random_block.h"
#include "base/file.h"
#include "base/log.h"
#include "kernels/dense/on_blis.h"
#include "kernels/integer/integer.h"
#include "kernels/table.h"
#include "kernels/tier.h"
#include "model/backward.h"

enum { CHAINS = 12, PEAK_STEPS = 5000000 };
/* Work is repeated for this long, and the best time counts. */
static const double PATIENCE = 0.4;

/* On one thread, CPU time leaves out what other processes take. */
static double now(void)
{
    if (omp_get_max_threads() > 1)
        return nw_now();
    struct timespec time;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

typedef struct {
    double first, last, best;
} stopwatch;

/* Ends a lap, if one has begun. False when time is up. */
static bool lap(stopwatch *watch)
{
    double time = now();
    *watch = watch->first == 0 ? (stopwatch){time, time, INFINITY}
                               : (stopwatch){watch->first, time, fmin(watch->best, time - watch->last)};
    return time - watch->first < PATIENCE;
}

#if defined(__x86_64__)
static volatile float opaque = 1;

/* Independent chains of fused multiply-adds, in registers. Returns the operations done. */
#define PEAK_LOOP(name, features, vector, splat, multiply_add)                                               \
    __attribute__((target(features))) static double name(void)                                               \
    {                                                                                                        \
        vector sums[CHAINS], factor = splat(opaque);                                                         \
        for (int chain = 0; chain < CHAINS; chain++)                                                         \
            sums[chain] = splat(opaque);                                                                     \
        for (int step = 0; step < PEAK_STEPS; step++)                                                        \
            _Pragma("GCC unroll 12") for (int chain = 0; chain < CHAINS; chain++) sums[chain] =              \
                multiply_add(factor, factor, sums[chain]);                                                   \
        for (int chain = 0; chain < CHAINS; chain++)                                                         \
            opaque = sums[chain][0] / sums[chain][1];                                                        \
        return 2.0 * PEAK_STEPS * CHAINS * (double)sizeof(vector) / sizeof(float);                           \
    }
PEAK_LOOP(peak_avx2, "avx2,fma", __m256, _mm256_set1_ps, _mm256_fmadd_ps)
PEAK_LOOP(peak_avx512, "avx512f", __m512, _mm512_set1_ps, _mm512_fmadd_ps)
#endif

/* In GFLOP/s, or 0 on the reference tier. */
static double peak(void)
{
    double operations = 0;
    stopwatch watch = {0};
    while (lap(&watch)) {
#if defined(__x86_64__)
        if (nw_tier_current() != NW_TIER_REFERENCE)
            operations = nw_tier_current() == NW_TIER_AVX2 ? peak_avx2() : peak_avx512();
#endif
    }
    return operations > 0 ? operations / watch.best * 1e-9 : 0;
}

static nw_status time_gemm(int64_t m, int64_t n, int64_t k, const char *kind, nw_pool *pool)
{
    const float *left = random_values(pool, m * k, 1, 1), *right = random_values(pool, k * n, 2, 1);
    float *c = random_values(pool, m * n, 3, 1);
    nw_view a = strcmp(kind, "outer") == 0 ? nw_transposed(left, m) : nw_row_major(left, k);
    nw_view b = strcmp(kind, "inner") == 0 ? nw_transposed(right, k) : nw_row_major(right, n);
    stopwatch ours = {0}, blis = {0};
    while (lap(&ours))
        nw_gemm(m, n, k, 1, a, b, 0, c, n);
    while (lap(&blis))
        nw_blis_gemm(m, n, k, 1, a, b, 0, c, n);
    double giga = 2e-9 * (double)m * (double)n * (double)k;
    printf("{\"ours\": %.4g, \"blis\": %.4g, \"peak\": %.4g, \"library\": \"%s\"}\n", giga / ours.best,
           giga / blis.best, peak(), nw_blis_description());
    return NW_OK;
}

static nw_status time_tile(nw_pool *pool)
{
    enum { DEPTH = 256, FLOATS = DEPTH * NW_PANEL, REPEATS = 1000 };
    const nw_integer_kernels *kernels = &nw_kernels()->integer;
    uint8_t *left = NW_NEW(pool, uint8_t, FLOATS), *right = NW_NEW(pool, uint8_t, FLOATS),
            marks[DEPTH / NW_MARKED_STRIDE] = {
                0}; /* so every sum may stay in 16 bits, which is the fastest */
    int32_t *sums = NW_NEW(pool, int32_t, (int64_t)NW_PANEL * NW_PANEL);
    float scales[NW_PANEL];
    NW_TRY(nw_pool_status(pool));
    int32_t peaks[NW_PANEL];
    for (int lane = 0; lane < NW_PANEL; lane++)
        peaks[lane] = (int32_t)nw_float_bits(1);
    kernels->round(DEPTH, random_values(pool, FLOATS, 1, 1), peaks, 0, left, scales, sums);
    kernels->round(DEPTH, random_values(pool, FLOATS, 2, 1), peaks, NW_INTEGER_OFFSET, right, scales, sums);
    stopwatch watch = {0};
    while (lap(&watch))
        for (int repeat = 0; repeat < REPEATS; repeat++)
            nw_sum_rounded(DEPTH, (nw_left_panel){.values = (const int8_t *)left, .marks = marks}, right,
                           sums);
    printf("{\"gflops\": %.4g}\n", 2e-9 * REPEATS * FLOATS * NW_PANEL / watch.best);
    return NW_OK;
}

static void drop_gradient(void *context, int slot, int64_t first_row, int64_t count, const float *gradient)
{
    (void)context, (void)slot, (void)first_row, (void)count, (void)gradient;
}

static nw_status time_training(nw_workspace *tape, const nw_block *block, const nw_pass *pass,
                               stopwatch *watch)
{
    nw_status status = NW_OK;
    while (status == NW_OK && lap(watch)) {
        status = nw_tape_forward(tape, block, pass->input, pass->output);
        if (status == NW_OK)
            status = nw_tape_backward(tape, block, &(nw_backward){.receive = drop_gradient}, pass->output);
    }
    return status;
}

static nw_status time_calibration(nw_workspace *workspace, const nw_block *block, const nw_pass *pass,
                                  stopwatch *watch)
{
    nw_status status = NW_OK;
    while (status == NW_OK && lap(watch))
        status = nw_block_forward(workspace, block, pass);
    return status;
}

static nw_status read_config(const char *path, nw_config *config)
{
    char *json = NULL;
    int64_t size = 0;
    NW_TRY(nw_read_file(path, INT32_MAX, &json, &size));
    const nw_status status = nw_config_parse(json, size, path, config);
    free(json);
    return status;
}

static nw_panels random_panels(int64_t tokens, int64_t width, float middle, double spread, nw_pool *pool)
{
    const int64_t floats = nw_round_up(tokens, NW_PANEL) * width;
    float *values = random_values(pool, floats, (uint64_t)width, spread);
    for (int64_t i = 0; i < floats; i++)
        values[i] += middle;
    return (nw_panels){values, width * NW_PANEL};
}

static nw_status time_scan(const char *path, int64_t tokens, nw_pool *pool)
{
    nw_config config;
    NW_TRY(read_config(path, &config));
    const nw_scan_shape shape = config.recurrence.scan;
    const int64_t keys = shape.key_heads * shape.key_dim, values = shape.heads * shape.value_dim,
                  floats = nw_scan_scratch_floats(&shape);
    const nw_scan scan = {shape,
                          tokens,
                          {{random_panels(tokens, keys, 0, 0.1, pool), shape.key_dim},
                           {random_panels(tokens, keys, 0, 0.1, pool), shape.key_dim},
                           {random_panels(tokens, values, 0, 1, pool), shape.value_dim},
                           random_panels(tokens, shape.heads, 0.7F, 0.3, pool),
                           random_panels(tokens, shape.heads, 0.5F, 0.5, pool)}};
    const nw_heads output = {nw_panels_create(tokens, values, pool), shape.value_dim};
    const nw_scratch scratch = {NW_NEW(pool, float, floats *omp_get_max_threads()), floats,
                                omp_get_max_threads()};
    NW_TRY(nw_pool_status(pool));
    stopwatch watch = {0};
    while (lap(&watch))
        NW_TRY(nw_scan_forward(&scan, 0, shape.heads, output, &scratch));
    printf("{\"seconds\": %.6g}\n", watch.best);
    return NW_OK;
}

static nw_status time_block(const char *path, int64_t tokens, const char *kind, nw_pool *pool)
{
    const bool warms = strcmp(kind, "warm-int8") == 0;
    nw_precision precision = strcmp(kind, "bf16") == 0            ? NW_PRECISION_BF16
                             : warms || strcmp(kind, "int8") == 0 ? NW_PRECISION_INT8
                                                                  : NW_PRECISION_F32;
    if (nw_precision_check(precision) != NW_OK) {
        printf("{\"refused\": \"%s\"}\n", nw_message());
        return NW_OK;
    }
    nw_config config;
    NW_TRY(read_config(path, &config));
    nw_encoding encoding = strcmp(kind, "vq") == 0       ? NW_VQ
                           : strcmp(kind, "sparse") == 0 ? NW_SPARSE
                                                         : NW_DENSE;
    nw_block block = random_block(&config, 0, encoding, pool);
    nw_pass pass = {.tokens = tokens,
                    .to = nw_last_site(&block),
                    .input = random_values(pool, tokens * config.state_width, 1, 2),
                    .output = random_values(pool, tokens * config.state_width, 2, 2)};
    pass.squares = NW_NEW(pool, double, block.shape->features);
    int64_t resident = nw_peak_resident_bytes();
    bool training = strcmp(kind, "backward") == 0;
    stopwatch watch = {0};
    int64_t before = pool->bytes;
    nw_workspace *workspace =
        training ? nw_tape_create(&config, tokens, omp_get_max_threads(), pool)
                 : nw_workspace_create(&config, tokens, omp_get_max_threads(), precision, pool);
    nw_status status = nw_pool_status(pool);
    if (status == NW_OK && warms) /* as a job's workspace is, after its first window */
        status = nw_block_forward(workspace, &block, &pass);
    if (status == NW_OK)
        status = (training ? time_training : time_calibration)(workspace, &block, &pass, &watch);
    if (precision == NW_PRECISION_INT8)
        before -= nw_integer_linear_bytes(tokens, config.intermediate, omp_get_max_threads());
    double flops = nw_block_flops(&config, block.shape, tokens);
    nw_block_free(&block);
    NW_TRY(status);
    printf("{\"seconds\": %.6g, \"gflops\": %.4g, \"bytes\": %lld, \"promised_bytes\": %lld}\n", watch.best,
           flops * (training ? 3e-9 : 1e-9) / watch.best, (long long)(nw_peak_resident_bytes() - resident),
           (long long)(pool->bytes - before));
    return NW_OK;
}

static int64_t number(const char *text)
{
    return nw_max(strtoll(text, NULL, 10), 1);
}

int main(int count, char **arguments)
{
    nw_pool pool = {0};
    nw_status status;
    if (count >= 4 && strcmp(arguments[1], "block") == 0)
        status = time_block(arguments[2], number(arguments[3]), count > 4 ? arguments[4] : "dense", &pool);
    else if (count == 4 && strcmp(arguments[1], "scan") == 0)
        status = time_scan(arguments[2], number(arguments[3]), &pool);
    else if (count == 2 && strcmp(arguments[1], "tile") == 0)
        status = time_tile(&pool);
    else if (count >= 5 && strcmp(arguments[1], "gemm") == 0)
        status = time_gemm(number(arguments[2]), number(arguments[3]), number(arguments[4]),
                           count > 5 ? arguments[5] : "rows", &pool);
    else
        status = nw_fail(NW_BAD_INPUT, "usage: forward block CONFIG TOKENS [KIND], forward scan CONFIG "
                                       "TOKENS, forward tile, or forward gemm M N K [KIND]");
    nw_pool_free(&pool);
    if (status != NW_OK)
        nw_log_error(nw_message());
    return (int)status;
}
