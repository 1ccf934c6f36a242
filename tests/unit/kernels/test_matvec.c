#include "../check.h"

#include <math.h>
#include <omp.h>

#include "base/memory.h"
#include "exact_product.h"
#include "kernels/matvec/matvec.h"
#include "kernels/tier.h"
#include "random_matrix.h"

static void multiply(const nw_tensor *tensor, nw_tier tier, int threads, const float *x, float *y)
{
    nw_tensor copy;
    nw_packed *matrix;
    nw_tier_use(tier);
    omp_set_num_threads(threads);
    assert_ok(nw_tensor_copy(&copy, tensor));
    assert_ok(nw_packed_create(&copy, &matrix));
    assert_ok(nw_matvec(matrix, x, y));
    nw_packed_release(matrix);
}

/* Every tier must give the product of the widened matrix, write no further, and not depend on threads. */
static void check_layout(nw_layout layout, double density, uint64_t key)
{
    bool usable[NW_TIERS];
    nw_tensor tensor = random_matrix(layout, density, key);
    nw_pool pool = {0};
    int64_t rows = layout.rows, columns = layout.columns;
    assert_ok(nw_tiers_usable(usable));
    float *weights = NW_NEW(&pool, float, rows *columns), *x = random_values(&pool, columns + 1, key + 9, 1);
    float *y = NW_NEW(&pool, float, rows + 1), *threaded = NW_NEW(&pool, float, rows);
    assert_ok(nw_pool_status(&pool));
    nw_tensor_widen_rows(&tensor, 0, rows, weights);
    x[columns] = NAN;
    y[rows] = 7;
    for (nw_tier tier = NW_TIER_REFERENCE; tier < NW_TIERS; tier++) {
        if (!usable[tier])
            continue;
        multiply(&tensor, tier, 1, x, y);
        assert_true(y[rows] == 7);
        for (int64_t row = 0; row < rows; row++) {
            const exact_product exact = multiply_exactly(columns, weights + row * columns, x);
            if (!(fabs(y[row] - exact.sum) <= 2e-6 * exact.size))
                fail_msg("%s, key %d, row %d: %g for %g", nw_tier_name(tier), (int)key, (int)row, y[row],
                         exact.sum);
        }
        if (rows * columns > 100000) {
            multiply(&tensor, tier, 3, x, threaded);
            assert_memory_equal(y, threaded, (size_t)rows * sizeof *y);
        }
    }
    nw_tensor_free(&tensor);
    nw_pool_free(&pool);
}

/* Mostly small and ragged; key 0 is large enough for threads. */
static nw_layout random_shape(nw_encoding encoding, uint64_t key)
{
    return (nw_layout){.encoding = encoding,
                       .dtype = (nw_dtype)(key % NW_DTYPES),
                       .rows = key ? 1 + (int64_t)(nw_random(key, 0) % 80) : 333,
                       .columns = key ? 1 + (int64_t)(nw_random(key, 1) % 150) : 517};
}

static void dense_of_every_type(void **state)
{
    (void)state;
    for (uint64_t key = 0; key < 60; key++)
        check_layout(random_shape(NW_DENSE, key), 1, key);
}

static void unstructured_from_empty_to_full(void **state)
{
    (void)state;
    for (uint64_t key = 0; key < 100; key++)
        check_layout(random_shape(NW_SPARSE, key), (double)((key + 2) % 5) / 4, key);
}

static void every_n_of_m(void **state)
{
    (void)state;
    for (int group = 2; group <= 12; group++)
        for (int keep = 1; keep <= group; keep++)
            for (uint64_t trial = 0; trial < 4; trial++) {
                uint64_t key =
                    trial == 0 && keep * 2 == group ? 0 : trial + 4 * (uint64_t)(group * 12 + keep);
                nw_layout layout = random_shape(NW_SPARSE, key);
                layout.keep = keep;
                layout.group = group;
                check_layout(layout, 0, key);
            }
}

static void every_subvector_length_and_index_width(void **state)
{
    (void)state;
    for (int dim = 1; dim <= NW_MAX_DIM; dim++)
        for (int bits = 1; bits <= NW_MAX_INDEX_BITS; bits++) {
            uint64_t key = bits == 2 * dim && dim >= 6 ? 0 : (uint64_t)dim * 17 + (uint64_t)bits;
            nw_layout layout = random_shape(NW_VQ, key);
            layout.dim = dim;
            layout.index_bits = bits;
            check_layout(layout, 0, key);
        }
}

static void rearranging_keeps_the_size(void **state)
{
    (void)state;
    const nw_layout layouts[] = {
        {.encoding = NW_SPARSE, .dtype = NW_BF16, .rows = 256, .columns = 1024, .keep = 2, .group = 4},
        {.encoding = NW_SPARSE, .dtype = NW_BF16, .rows = 256, .columns = 1024, .keep = 4, .group = 8},
        {.encoding = NW_VQ, .rows = 1024, .columns = 4096, .dim = 6, .index_bits = 12},
    };
    nw_tier best;
    assert_ok(nw_tier_available(&best));
    nw_tier_use(best);
    for (size_t i = 0; i < NW_COUNT(layouts); i++) {
        nw_tensor tensor = random_matrix(layouts[i], 0, i);
        nw_packed *matrix;
        int64_t at_rest = nw_layout_bytes(&tensor.layout);
        assert_ok(nw_packed_create(&tensor, &matrix));
        assert_in_range(nw_packed_bytes(matrix), at_rest, at_rest + at_rest / 10);
        nw_packed_release(matrix);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(dense_of_every_type),
        cmocka_unit_test(unstructured_from_empty_to_full),
        cmocka_unit_test(every_n_of_m),
        cmocka_unit_test(every_subvector_length_and_index_width),
        cmocka_unit_test(rearranging_keeps_the_size),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
