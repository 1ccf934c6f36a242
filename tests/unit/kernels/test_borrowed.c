#include "../check.h"

#include <math.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/memory.h"
#include "encoding/encoding.h"
#include "exact_product.h"
#include "kernels/matvec/borrowed.h"
#include "kernels/tier.h"
#include "random_matrix.h"

enum { ROOM = 1 << 21, TOKENS = 2 };

/* Each array ends where a page begins that cannot be read. The tensor is rounded as it would rest. */
static int store_before_guards(const nw_tensor *tensor, nw_span stored[NW_TENSOR_PARTS])
{
    static char *rooms;
    if (!rooms) {
        rooms = mmap(NULL, (size_t)2 * NW_TENSOR_PARTS * ROOM, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        for (size_t i = 0; i < NW_TENSOR_PARTS; i++)
            assert_int_equal(mprotect(rooms + 2 * i * ROOM, ROOM, PROT_READ | PROT_WRITE), 0);
    }
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    int count = 0;
    for (const int parts = nw_layout_arrays(&tensor->layout, arrays); count < parts && arrays[count].name;
         count++) {
        const int64_t size = nw_array_stored_bytes(&arrays[count]);
        void *data = nw_array_data(tensor, &arrays[count]);
        stored[count] = (nw_span){rooms + (2 * (int64_t)count + 1) * ROOM - size, size};
        for (int64_t i = 0; arrays[count].widened && i < size / 2; i++)
            ((uint16_t *)stored[count].bytes)[i] = nw_to_bf16(((const float *)data)[i]);
        if (arrays[count].widened)
            nw_widen(NW_BF16, stored[count].bytes, size / 2, data);
        else
            memcpy(stored[count].bytes, data, (size_t)size);
    }
    return count;
}

static void check_layout(nw_layout layout, double density, uint64_t key)
{
    bool usable[NW_TIERS];
    nw_tensor tensor = random_matrix(layout, density, key);
    nw_span stored[NW_TENSOR_PARTS];
    nw_pool pool = {0};
    const int count = store_before_guards(&tensor, stored);
    const int64_t rows = layout.rows, columns = layout.columns, stride = nw_round_up(columns, 32),
                  first = rows / 3;
    float *weights = NW_NEW(&pool, float, rows *columns), *widened = NW_NEW(&pool, float, rows *stride);
    float *x = random_values(&pool, TOKENS * columns, key + 9, 1), *y = NW_NEW(&pool, float, TOKENS *rows);
    assert_ok(nw_pool_status(&pool));
    assert_ok(nw_tiers_usable(usable));
    nw_tensor_widen_rows(&tensor, 0, rows, weights);
    for (nw_tier tier = NW_TIER_REFERENCE; tier < NW_TIERS; tier++) {
        nw_borrowed *matrix = NULL;
        if (!usable[tier])
            continue;
        nw_tier_use(tier);
        assert_ok(nw_borrowed_create("w", &tensor.layout, stored, count, &matrix));
        assert_ok(nw_borrowed_multiply(matrix, TOKENS, x, y));
        assert_ok(nw_borrowed_widen(matrix, first, rows - first, widened, stride));
        for (int64_t at = 0; at < TOKENS * rows; at++) {
            const exact_product exact =
                multiply_exactly(columns, weights + at % rows * columns, x + at / rows * columns);
            if (!(fabs(y[at] - exact.sum) <= 2e-6 * exact.size))
                fail_msg("%s, key %d, at %d: %g for %g", nw_tier_name(tier), (int)key, (int)at, y[at],
                         exact.sum);
        }
        for (int64_t row = first; row < rows; row++)
            assert_memory_equal(widened + (row - first) * stride, weights + row * columns,
                                (size_t)columns * sizeof *weights);
        assert_int_equal(nw_borrowed_widen(matrix, 1, rows, widened, stride), NW_BAD_INPUT);
        nw_borrowed_release(matrix);
    }
    nw_tensor_free(&tensor);
    nw_pool_free(&pool);
}

static nw_layout random_shape(nw_encoding encoding, uint64_t key)
{
    return (nw_layout){.encoding = encoding,
                       .dtype = (nw_dtype)(key % NW_DTYPES),
                       .rows = 1 + (int64_t)(nw_random(key, 0) % 90),
                       .columns = 1 + (int64_t)(nw_random(key, 1) % (key % 8 ? 150 : 1200))};
}

static void sparse_from_empty_to_full(void **state)
{
    (void)state;
    for (uint64_t key = 0; key < 100; key++)
        check_layout(random_shape(NW_SPARSE, key), key % 7 ? (double)(key % 5) / 4 : 0.01, key);
}

static void every_subvector_length_and_index_width(void **state)
{
    (void)state;
    for (int dim = 1; dim <= NW_MAX_DIM; dim++)
        for (int bits = 1; bits <= (dim <= 8 ? NW_MAX_INDEX_BITS : 9); bits++) {
            const uint64_t key = (uint64_t)dim * 17 + (uint64_t)bits;
            nw_layout layout = random_shape(NW_VQ, key);
            layout.dim = dim;
            layout.index_bits = bits;
            check_layout(layout, 0, key);
        }
}

static void an_encoding_without_a_kernel_of_its_own(void **state)
{
    (void)state;
    for (uint64_t key = 0; key < 30; key++)
        check_layout(random_shape(NW_DENSE, key), 1, key);
}

static void any_false_bit_of_a_mask_or_size_is_refused(void **state)
{
    (void)state;
    nw_tensor tensor = random_matrix((nw_layout){.encoding = NW_SPARSE, .rows = 40, .columns = 29}, 0.5, 1);
    nw_span stored[NW_TENSOR_PARTS];
    nw_borrowed *matrix = NULL;
    const int count = store_before_guards(&tensor, stored);
    uint8_t *mask = stored[0].bytes;
    for (int64_t bit = 0; bit < 8 * stored[0].size; bit++) {
        mask[bit / 8] ^= (uint8_t)(1 << bit % 8);
        assert_int_equal(nw_borrowed_create("w", &tensor.layout, stored, count, &matrix), NW_BAD_INPUT);
        mask[bit / 8] ^= (uint8_t)(1 << bit % 8);
    }
    assert_int_equal(nw_borrowed_create("w", &tensor.layout, stored, 1, &matrix), NW_BAD_INPUT);
    stored[1].size -= 4;
    assert_int_equal(nw_borrowed_create("w", &tensor.layout, stored, count, &matrix), NW_BAD_INPUT);
    nw_tensor_free(&tensor);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(sparse_from_empty_to_full),
        cmocka_unit_test(every_subvector_length_and_index_width),
        cmocka_unit_test(an_encoding_without_a_kernel_of_its_own),
        cmocka_unit_test(any_false_bit_of_a_mask_or_size_is_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
