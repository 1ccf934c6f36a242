#include "../check.h"
#include "base/recycling.h"

#include <math.h>
#include <omp.h>

#include "exact_product.h"
#include "kernels/matvec/matvec.h"
#include "kernels/tier.h"
#include "random_matrix.h"

/* Enough for a batch and a remainder. The gap lies between one token's values and the next's. */
enum { TOKENS = 6, GAP = 3 };

static nw_packed *pack(const nw_tensor *tensor, nw_tier tier, nw_matvec_rounding rounding)
{
    nw_tensor copy;
    nw_packed *matrix;
    nw_tier_use(tier);
    assert_ok(nw_tensor_copy(&copy, tensor));
    assert_ok(nw_packed_create_with(&copy, rounding, &matrix));
    return matrix;
}

/* Inputs that rounding keeps as they are: whole numbers times a power of two, with 127 first in each run.
 * Token 0 is as large as can be throughout, which would show a sum that saturates. */
static float *whole_inputs(nw_pool *pool, int64_t columns, int64_t run)
{
    float *x = random_values(pool, TOKENS * (columns + GAP), 5, 127);
    for (int64_t token = 0; token < TOKENS; token++)
        for (int64_t j = 0; j < columns + GAP; j++) {
            float *value = &x[token * (columns + GAP) + j];
            *value = j >= columns
                         ? NAN
                         : ldexpf(j % run && token ? rintf(*value) : 127, (int)((j / run + token) % 3));
        }
    return x;
}

/* On every tier, the products must be those of plain C on the widened matrix, to within `tolerance` of the
 * sum of their terms' sizes. Their bits must depend neither on the batch nor on the threads. */
static void check(const nw_tensor *tensor, nw_matvec_rounding rounding, bool rounds, const float *x,
                  double tolerance)
{
    const int64_t rows = tensor->layout.rows, columns = tensor->layout.columns;
    bool usable[NW_TIERS];
    nw_pool pool = {0};
    float *weights = NW_NEW(&pool, float, rows *columns), *alone = NW_NEW(&pool, float, rows);
    float *y = NW_NEW(&pool, float, TOKENS *(rows + GAP));
    assert_ok(nw_pool_status(&pool));
    assert_ok(nw_tiers_usable(usable));
    nw_tensor_widen_rows(tensor, 0, rows, weights);
    for (nw_tier tier = NW_TIER_REFERENCE; tier < NW_TIERS; tier++) {
        if (!usable[tier])
            continue;
        nw_packed *matrix = pack(tensor, tier, rounding);
        if (rounding == NW_ROUNDED)
            assert_int_equal(nw_would_round(&tensor->layout), rounds && tier != NW_TIER_REFERENCE);
        omp_set_num_threads(2);
        assert_ok(nw_matvecs(matrix, TOKENS, x, columns + GAP, y, rows + GAP));
        omp_set_num_threads(1);
        for (int64_t token = 0; token < TOKENS; token++) {
            const float *input = x + token * (columns + GAP), *output = y + token * (rows + GAP);
            assert_ok(nw_matvec(matrix, input, alone));
            assert_memory_equal(output, alone, (size_t)rows * sizeof *y);
            assert_true(output[rows] == 0);
            for (int64_t row = 0; row < rows; row++) {
                const exact_product exact = multiply_exactly(columns, weights + row * columns, input);
                if (!(fabs(output[row] - exact.sum) <= tolerance * exact.size))
                    fail_msg("%s, type %d, d = %d, row %d: %g for %g", nw_tier_name(tier),
                             tensor->layout.type, tensor->layout.dim, (int)row, output[row], exact.sum);
            }
        }
        nw_packed_release(matrix);
    }
    nw_pool_free(&pool);
}

/* Frees the tensor. */
static void check_whole_and_random(nw_tensor tensor, nw_matvec_rounding rounding, bool rounds, int64_t run)
{
    nw_pool pool = {0};
    const int64_t columns = tensor.layout.columns;
    check(&tensor, rounding, rounds, whole_inputs(&pool, columns, run), 3e-6);
    check(&tensor, rounding, rounds, random_values(&pool, TOKENS * (columns + GAP), 7, 1),
          rounds ? 2e-3 : 3e-6);
    nw_pool_free(&pool);
    nw_tensor_free(&tensor);
}

static void every_gguf_type(void **state)
{
    (void)state;
    for (nw_gguf_type type = 0; type < NW_TYPES; type++) {
        const int64_t columns = nw_gguf_types[type].format.block == 32 ? 544 : 768;
        nw_layout layout = {.encoding = NW_GGUF, .type = type, .rows = 30 + type, .columns = columns};
        check_whole_and_random(random_matrix(layout, 0, (uint64_t)type),
                               type == NW_TYPE_F16 ? NW_EXACT : NW_ROUNDED, type != NW_TYPE_F16, 32);
    }
}

static void grouped_integers(void **state)
{
    (void)state;
    const int groups[] = {16, 32, 96, 576};
    for (int at = 0; at < 4 * 2 * NW_DTYPES; at++) {
        nw_layout layout = {.encoding = NW_INTEGER,
                            .dtype = (nw_dtype)(at / 8),
                            .rows = 1 + 2 * at,
                            .columns = 576,
                            .bits = at / 4 % 2 ? 8 : 4,
                            .group = groups[at % 4]};
        check_whole_and_random(random_matrix(layout, 0, (uint64_t)at), NW_ROUNDED, layout.group % 32 == 0,
                               32);
    }
}

static void quantized_sources(void **state)
{
    (void)state;
    const struct {
        nw_layout layout;
        bool rounds;
    } cases[] = {
        {{.encoding = NW_MXFP4}, true},
        {{.encoding = NW_AFFINE, .bits = 4, .group = 32, .scale_type = NW_BF16}, true},
        {{.encoding = NW_AFFINE, .bits = 8, .group = 576, .scale_type = NW_F16}, true},
        {{.encoding = NW_AFFINE, .bits = 4, .group = 128}, false},
        {{.encoding = NW_AFFINE, .bits = 4, .group = 32, .has_zero_points = true}, false},
        {{.encoding = NW_NVFP4}, false},
    };
    for (size_t at = 0; at < NW_COUNT(cases); at++) {
        nw_layout layout = cases[at].layout;
        layout.rows = 37;
        layout.columns = 576;
        check_whole_and_random(random_matrix(layout, 0, at), NW_ROUNDED, cases[at].rounds, 32);
    }
}

/* The codebook is of whole numbers and the column scales are equal, so that rounding keeps both. */
static void every_subvector_length_and_index_width(void **state)
{
    (void)state;
    for (int dim = 1; dim <= 9; dim++)
        for (int bits = 1; bits <= NW_MAX_INDEX_BITS; bits++) {
            nw_layout layout = {.encoding = NW_VQ,
                                .rows = 3 + 2 * bits,
                                .columns = 500 + bits,
                                .dim = dim,
                                .index_bits = bits};
            nw_tensor tensor = random_matrix(layout, 0, (uint64_t)bits);
            for (int64_t i = 0; i < tensor.layout.centroids * dim; i++)
                tensor.codebook[i] = i < dim ? -127 : rintf(127 * tensor.codebook[i]);
            for (int64_t j = 0; j < layout.columns; j++)
                tensor.column_scales[j] = 0.25F;
            check_whole_and_random(tensor, NW_ROUNDED, dim <= 8, 4 * (int64_t)dim);
        }
}

static void codebooks_and_dense_weights_round_to_the_nearest(void **state)
{
    (void)state;
    const nw_layout layouts[] = {
        {.encoding = NW_VQ, .rows = 70, .columns = 1024, .dim = 6, .index_bits = 12},
        {.encoding = NW_DENSE, .dtype = NW_BF16, .rows = 70, .columns = 1024},
        {.encoding = NW_GGUF, .type = NW_TYPE_F16, .rows = 70, .columns = 1024},
    };
    nw_pool pool = {0};
    for (size_t at = 0; at < NW_COUNT(layouts); at++) {
        nw_tensor tensor = random_matrix(layouts[at], 0, at);
        for (int64_t i = 0; i < tensor.layout.centroids * tensor.layout.dim; i += tensor.layout.dim)
            tensor.codebook[i] /= 4;
        check(&tensor, NW_ROUNDED, true, random_values(&pool, (int64_t)TOKENS * (1024 + GAP), 3, 1), 1.5e-3);
        nw_tensor_free(&tensor);
    }
    nw_pool_free(&pool);
}

static void exact_arrangements_take_batches(void **state)
{
    (void)state;
    const nw_layout layouts[] = {
        {.encoding = NW_DENSE, .dtype = NW_BF16, .rows = 70, .columns = 320},
        {.encoding = NW_DENSE, .dtype = NW_F32, .rows = 70, .columns = 301},
        {.encoding = NW_SPARSE, .dtype = NW_BF16, .rows = 70, .columns = 301},
        {.encoding = NW_SPARSE, .dtype = NW_F16, .rows = 70, .columns = 301, .keep = 2, .group = 4},
        {.encoding = NW_VQ, .rows = 70, .columns = 320, .dim = 6, .index_bits = 8},
        {.encoding = NW_GGUF, .type = NW_TYPE_Q4_K, .rows = 70, .columns = 256},
    };
    for (size_t at = 0; at < NW_COUNT(layouts); at++)
        check_whole_and_random(
            random_matrix(layouts[at], 0.5, at),
            layouts[at].encoding == NW_SPARSE || layouts[at].columns % 32 ? NW_ROUNDED : NW_EXACT, false, 32);
}

/* With NaN, which would show wherever a kernel counted on zeros. */
static void fill_recycled_memory(void)
{
    enum { BYTES = 8 << 20 };
    nw_pool pool = nw_recycled_pool(BYTES);
    memset(NW_NEW(&pool, char, BYTES), 0xFF, BYTES);
    nw_recycled_pool_free(&pool);
}

static void check_batch(nw_layout layout, int64_t tokens)
{
    const int64_t rows = layout.rows, columns = layout.columns;
    bool usable[NW_TIERS];
    nw_pool pool = {0};
    const float *x = random_values(&pool, tokens * columns, 5, 1);
    float *y = NW_NEW(&pool, float, tokens *rows + 1), *alone = NW_NEW(&pool, float, rows);
    assert_ok(nw_pool_status(&pool));
    assert_ok(nw_tiers_usable(usable));
    nw_tensor tensor = random_matrix(layout, 0, 1);
    for (int at = 0; at < 2 * NW_TIERS; at++) {
        if (!usable[at / 2])
            continue;
        nw_packed *matrix = pack(&tensor, (nw_tier)(at / 2), at % 2 ? NW_ROUNDED : NW_EXACT);
        nw_begin_recycling();
        fill_recycled_memory();
        assert_ok(nw_matvecs(matrix, tokens, x, columns, y, rows));
        nw_end_recycling();
        assert_true(y[tokens * rows] == 0);
        for (ptrdiff_t token = 0; token < tokens; token++) {
            assert_ok(nw_matvec(matrix, x + token * columns, alone));
            assert_memory_equal(y + token * rows, alone, (size_t)rows * sizeof *alone);
        }
        nw_packed_release(matrix);
    }
    nw_tensor_free(&tensor);
    nw_pool_free(&pool);
}

static void a_batch_may_take_several_passes(void **state)
{
    (void)state;
    check_batch((nw_layout){.encoding = NW_VQ, .rows = 70, .columns = 100, .dim = 6, .index_bits = 12}, 65);
}

static void a_long_batch_changes_no_bit_at_any_subvector_length(void **state)
{
    (void)state;
    for (int dim = 1; dim <= NW_MAX_DIM; dim++)
        check_batch((nw_layout){.encoding = NW_VQ,
                                .rows = 1 + 4 * dim,
                                .columns = 140 * dim + 1,
                                .dim = dim,
                                .index_bits = dim < 13 ? dim : 14},
                    53 - 3 * dim);
}

static void zeros_stay_zeros_and_an_overflow_shows(void **state)
{
    (void)state;
    const nw_layout layouts[] = {
        {.encoding = NW_VQ, .rows = 1, .columns = 256, .dim = 6, .index_bits = 8},
        {.encoding = NW_GGUF, .type = NW_TYPE_Q4_K, .rows = 1, .columns = 256},
    };
    nw_tier best;
    assert_ok(nw_tier_available(&best));
    for (size_t at = 0; at < NW_COUNT(layouts); at++) {
        nw_tensor tensor = random_matrix(layouts[at], 0, at);
        nw_packed *matrix = pack(&tensor, best, NW_ROUNDED);
        const float values[] = {0, INFINITY, NAN};
        for (size_t which = 0; which < NW_COUNT(values); which++) {
            float x[256] = {[100] = values[which]}, y;
            assert_ok(nw_matvec(matrix, x, &y));
            assert_true(which ? !isfinite(y) : y == 0);
        }
        nw_packed_release(matrix);
        nw_tensor_free(&tensor);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_gguf_type),
        cmocka_unit_test(grouped_integers),
        cmocka_unit_test(quantized_sources),
        cmocka_unit_test(every_subvector_length_and_index_width),
        cmocka_unit_test(codebooks_and_dense_weights_round_to_the_nearest),
        cmocka_unit_test(exact_arrangements_take_batches),
        cmocka_unit_test(a_batch_may_take_several_passes),
        cmocka_unit_test(a_long_batch_changes_no_bit_at_any_subvector_length),
        cmocka_unit_test(zeros_stay_zeros_and_an_overflow_shows),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
