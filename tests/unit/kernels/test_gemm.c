/* Products and linear layers against double precision. */
#include <omp.h>

#include "base/stop.h"
#include "dense_check.h"
#include "kernels/dense/linear.h"
#include "kernels/dense/on_blis.h"

static nw_view random_view(nw_pool *pool, int64_t rows, int64_t columns, bool turned, int64_t gap,
                           uint64_t seed)
{
    int64_t length = turned ? rows : columns, lines = turned ? columns : rows;
    const float *data = random_values(pool, lines * (length + gap), seed, 1);
    return turned ? nw_transposed(data, length + gap) : nw_row_major(data, length + gap);
}

static double exact_entry(nw_view a, nw_view b, int64_t i, int64_t j, int64_t depth)
{
    double sum = 0;
    for (int64_t k = 0; k < depth; k++)
        sum += (double)a.data[i * a.row_stride + k * a.column_stride] *
               b.data[k * b.row_stride + j * b.column_stride];
    return sum;
}

static void check_gemm(int64_t m, int64_t n, int64_t k, int variant)
{
    nw_pool pool = {0};
    int64_t gap = variant % 5 % 2 * 3, stride = n + gap;
    nw_view a = random_view(&pool, m, k, variant & 1, gap, 1),
            b = random_view(&pool, k, n, variant & 2, gap, 2);
    float alpha = variant & 4 ? -0.3F : 1, beta = (float[]){0, 1, 0.7F}[variant % 3], *results[3];
    const float *before = random_values(&pool, m * stride, 3, 1);
    for (int threads = 0; threads < 3; threads++) {
        float *c = results[threads] = random_values(&pool, m * stride, 3, 1);
        for (int64_t i = 0; beta == 0 && i < m * stride; i++)
            c[i] = i % stride < n ? NAN : c[i];
        omp_set_num_threads(threads == 2 ? 3 : 1);
        if (threads)
            assert_ok(nw_gemm_threaded(m, n, k, alpha, a, b, beta, c, stride));
        else
            nw_gemm(m, n, k, alpha, a, b, beta, c, stride);
    }
    omp_set_num_threads(1);
    for (int64_t i = 0; i < m * stride; i++) {
        double exact = i % stride < n
                           ? alpha * exact_entry(a, b, i / stride, i % stride, k) + beta * before[i]
                           : before[i];
        assert_near(results[0][i], exact, 1e-6 + 1e-7 * (double)k);
        assert_near(results[1][i], exact, 1e-6 + 1e-7 * (double)k);
    }
    /* No cut of the rows or columns changes a bit. */
    float *pieces = random_values(&pool, m * stride, 3, 1);
    for (int quarter = 0; quarter < 4; quarter++) {
        int64_t row = quarter & 1 ? m / 3 : 0, column = quarter & 2 ? n / 5 : 0;
        nw_view rows = {a.data + row * a.row_stride, a.row_stride, a.column_stride};
        nw_view columns = {b.data + column * b.column_stride, b.row_stride, b.column_stride};
        nw_gemm(quarter & 1 ? m - row : m / 3, quarter & 2 ? n - column : n / 5, k, alpha, rows, columns,
                beta, pieces + row * stride + column, stride);
    }
    for (int threads = 0; threads < 3; threads++)
        assert_memory_equal(pieces, results[threads], (size_t)(m * stride) * sizeof(float));
    nw_pool_free(&pool);
}

static void gemm_of_any_shape_and_orientation(void **state)
{
    (void)state;
    const int64_t sizes[][3] = {{1, 1, 1}, {1, 40, 7},     {40, 1, 7},    {9, 9, 1},    {5, 6, 0},
                                {0, 4, 4}, {221, 37, 300}, {13, 550, 33}, {3, 34, 2100}};
    for (int variant = 0; variant < 12; variant++) {
        for (size_t i = 0; i < NW_COUNT(sizes); i++)
            check_gemm(sizes[i][0], sizes[i][1], sizes[i][2], variant);
        check_gemm(1 + (int64_t)(nw_random(1, variant) % 70), 1 + (int64_t)(nw_random(2, variant) % 70),
                   1 + (int64_t)(nw_random(3, variant) % 70), variant);
    }
}

/* Gathering and scattering the tokens in reverse must give the bits that `linear.rows` has, and no more. */
static void check_rows_that_lie_apart(nw_linear linear, const nw_scratch *scratch, int64_t inputs,
                                      int64_t outputs, const float *x)
{
    nw_pool pool = {0};
    const float **from = NW_NEW(&pool, const float *, linear.tokens);
    float **to = NW_NEW(&pool, float *, linear.tokens),
          *y = NW_NEW(&pool, float, linear.tokens *(outputs + 1));
    for (int64_t token = 0; token < linear.tokens; token++) {
        from[linear.tokens - 1 - token] = x + token * inputs;
        to[linear.tokens - 1 - token] = y + token * (outputs + 1);
    }
    linear.finish = NW_LINEAR_SCATTER;
    linear.scattered = to;
    nw_panels_gather(linear.tokens, inputs, from, linear.input);
    assert_ok(nw_linear_run(&linear, scratch));
    for (int64_t token = 0; token < linear.tokens; token++) {
        assert_memory_equal(y + token * (outputs + 1), linear.rows + token * outputs,
                            (size_t)outputs * sizeof *y);
        assert_true(y[token * (outputs + 1) + outputs] == 0);
    }
    nw_pool_free(&pool);
}

/* y[tokens, outputs] on some threads. */
static float *run_linear(nw_pool *pool, nw_linear linear, int64_t inputs, int64_t outputs, const float *x,
                         int threads)
{
    omp_set_num_threads(threads);
    nw_scratch scratch = {.floats = nw_linear_scratch_floats(linear.tokens), .threads = threads};
    scratch.data = NW_NEW(pool, float, scratch.floats *threads);
    linear.input =
        (nw_panels){NW_NEW(pool, float, nw_round_up(linear.tokens, NW_PANEL) * inputs), inputs * NW_PANEL};
    linear.rows = NW_NEW(pool, float, linear.tokens *outputs);
    nw_panels_from_rows(linear.tokens, inputs, x, linear.input);
    assert_ok(nw_linear_run(&linear, &scratch));
    check_rows_that_lie_apart(linear, &scratch, inputs, outputs, x);
    omp_set_num_threads(1);
    return linear.rows;
}

static void check_linear(nw_layout layout, int64_t tokens, bool transposed, nw_precision precision)
{
    nw_pool pool = {0};
    int64_t inputs = transposed ? layout.rows : layout.columns,
            outputs = transposed ? layout.columns : layout.rows;
    nw_tensor weights = random_tensor(layout, 1, 0, 1);
    nw_tensor bias = random_tensor(
        (nw_layout){.dtype = layout.dtype, .rows = 1, .columns = outputs, .is_vector = 1}, 9, 0, 1);
    float *x = random_values(&pool, tokens * inputs, 2, 1), *wide = NW_NEW(&pool, float, inputs *outputs);
    float *offsets = NW_NEW(&pool, float, outputs);
    nw_tensor_widen_rows(&weights, 0, layout.rows, wide);
    nw_tensor_widen_rows(&bias, 0, 1, offsets);
    nw_linear linear = {.tokens = tokens,
                        .layers = {{&weights, &bias}},
                        .transposed = transposed,
                        .precision = precision,
                        .finish = NW_LINEAR_ROWS};
    const float *y = run_linear(&pool, linear, inputs, outputs, x, 1);
    assert_memory_equal(y, run_linear(&pool, linear, inputs, outputs, x, 3),
                        (size_t)(tokens * outputs) * sizeof *y);
    for (int64_t i = 0; precision == NW_PRECISION_BF16 && i < inputs * nw_max(tokens, outputs); i++) {
        x[i % (inputs * tokens)] = nw_round_bf16(x[i % (inputs * tokens)]);
        wide[i % (inputs * outputs)] = nw_round_bf16(wide[i % (inputs * outputs)]);
    }
    nw_view right = transposed ? nw_row_major(wide, outputs) : nw_transposed(wide, inputs);
    for (int64_t i = 0; i < tokens * outputs; i++)
        assert_near(y[i],
                    exact_entry(nw_row_major(x, inputs), right, i / outputs, i % outputs, inputs) +
                        offsets[i % outputs],
                    5e-5);
    nw_tensor_free(&weights);
    nw_tensor_free(&bias);
    nw_pool_free(&pool);
}

static void linear_layers_of_every_encoding(void **state)
{
    (void)state;
    const int64_t shapes[][3] = {{1, 1, 1}, {419, 531, 3}, {29, 45, 1100}};
    for (size_t i = 0; i < NW_COUNT(shapes); i++)
        for (int variant = 0; variant < 18; variant++) {
            nw_layout layout = {.encoding = (nw_encoding)(variant % 3),
                                .dtype = (nw_dtype)(variant / 3 % 3),
                                .rows = shapes[i][0],
                                .columns = shapes[i][1]};
            if (layout.encoding == NW_VQ) {
                layout.dim = (int32_t[]){1, 7, NW_MAX_DIM}[layout.dtype];
                layout.index_bits = 3 + variant / 2;
            }
            check_linear(layout, shapes[i][2], variant >= 9, NW_PRECISION_F32);
        }
}

/* Groups that are shorter than a vector, that end within one, and that outlast a patch. */
static void fp8_is_widened_as_by_its_row(void **state)
{
    (void)state;
    enum { COLUMNS = 1100 };
    const int32_t groups[] = {1, 5, 24, 128, 700, 2000};
    for (size_t i = 0; i < NW_COUNT(groups); i++) {
        const nw_layout layout = {.encoding = NW_FP8, .rows = 7, .columns = COLUMNS, .group = groups[i]};
        nw_tensor weights = random_tensor(layout, i, 0, 1);
        for (int64_t row = 0; row < layout.rows; row++) {
            float expected[COLUMNS], found[COLUMNS + NW_ROW_SLACK];
            nw_tensor_widen_rows(&weights, row, 1, expected);
            nw_widen_row(&weights, row, found);
            assert_memory_equal(found, expected, sizeof expected);
        }
        nw_tensor_free(&weights);
        check_linear(layout, 3, i % 2, NW_PRECISION_F32);
    }
}

/* Patches that start within a group, and end within a vector. */
static void other_sources_are_widened_as_by_their_rows(void **state)
{
    (void)state;
    enum { ROWS = 7, COLUMNS = 1120 };
    const nw_layout layouts[] = {
        {.encoding = NW_MXFP4},
        {.encoding = NW_NVFP4},
        {.encoding = NW_AFFINE, .bits = 4, .group = 32, .scale_type = NW_BF16},
        {.encoding = NW_AFFINE, .bits = 4, .group = 5, .scale_type = NW_F16, .has_zero_points = true},
        {.encoding = NW_AFFINE, .bits = 8, .group = 1, .has_zero_points = true},
        {.encoding = NW_AFFINE, .bits = 8, .group = 700},
    };
    for (size_t i = 0; i < NW_COUNT(layouts); i++) {
        nw_layout layout = layouts[i];
        layout.rows = ROWS;
        layout.columns = COLUMNS;
        nw_tensor weights = random_tensor(layout, i, 0, 1);
        for (int64_t first = 0; first < COLUMNS; first += 72) {
            const int64_t count = nw_min(NW_MAX_PATCH_COLUMNS - first % 5, COLUMNS - first);
            float expected[NW_MAX_PATCH_COLUMNS], found[ROWS][NW_MAX_PATCH_COLUMNS];
            nw_widen_patch(&weights, &(nw_patch){.rows = ROWS,
                                                 .first_column = first,
                                                 .columns = count,
                                                 .out = found[0],
                                                 .row_stride = NW_MAX_PATCH_COLUMNS,
                                                 .run_stride = NW_PANEL});
            for (int64_t row = 0; row < ROWS; row++) {
                nw_encoding_of(&layout)->widen(&weights, row, first, count, expected);
                assert_memory_equal(found[row], expected, (size_t)count * sizeof *expected);
            }
        }
        nw_tensor_free(&weights);
        check_linear(layout, 3, i % 2, NW_PRECISION_F32);
    }
}

/* oneDNN emulates bf16 on any AVX-512, so this reaches further than nw_precision_check lets a job. */
static void bf16_works_or_is_refused(void **state)
{
    (void)state;
    assert_ok(nw_precision_check(NW_PRECISION_F32));
    nw_status status = nw_precision_check(NW_PRECISION_BF16);
    bool built = status == NW_OK || !strstr(nw_message(), "this build lacks");
    assert_true(status == NW_OK || (status == NW_BAD_INPUT && strstr(nw_message(), "--precision f32")));
    if (built && nw_tier_current() == NW_TIER_AVX512)
        check_linear((nw_layout){.dtype = NW_F16, .rows = 419, .columns = 531}, 45, false, NW_PRECISION_BF16);
}

static void blis_follows_the_tier(void **state)
{
    (void)state;
    nw_tier best;
    assert_ok(nw_tier_available(&best));
    assert_non_null(strstr(nw_blis_description(), "BLIS"));
    if (best != NW_TIER_REFERENCE)
        assert_null(strstr(nw_blis_description(), "generic"));
}

static void a_stop_is_reported(void **state)
{
    (void)state;
    float value = 1, result = 0;
    nw_stop_request();
    nw_status status =
        nw_gemm_threaded(1, 1, 1, 1, nw_row_major(&value, 1), nw_row_major(&value, 1), 0, &result, 1);
    nw_stop_reset(0);
    assert_int_equal(status, NW_STOPPED);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(gemm_of_any_shape_and_orientation),
        cmocka_unit_test(linear_layers_of_every_encoding),
        cmocka_unit_test(fp8_is_widened_as_by_its_row),
        cmocka_unit_test(other_sources_are_widened_as_by_their_rows),
        cmocka_unit_test(bf16_works_or_is_refused),
        cmocka_unit_test(a_stop_is_reported),
    };
    const struct CMUnitTest first[] = {cmocka_unit_test(blis_follows_the_tier)};
    int failures = cmocka_run_group_tests(first, NULL, NULL);
    RUN_ON_EVERY_TIER(tests, failures)
    return failures;
}
