#include <float.h>
#include <math.h>

#include "../check.h"
#include "base/exact_sum.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/recycling.h"
#include "encoding/tensor.h"

/* IEEE 754's own definition of a half. */
static double half_by_definition(unsigned bits)
{
    int exponent = (int)(bits >> 10 & 31);
    double magnitude = exponent ? ldexp(1024 + (bits & 1023), exponent - 25) : ldexp(bits & 1023, -24);
    return bits >> 15 ? -magnitude : magnitude;
}

static void every_half_widens_exactly_and_comes_back(void **state)
{
    (void)state;
    for (unsigned bits = 0; bits < 1 << 16; bits++) {
        uint16_t half = (uint16_t)bits;
        assert_int_equal(nw_all_finite(NW_F16, &half, 1), isfinite(nw_from_f16(half)) != 0);
        assert_int_equal(nw_all_finite(NW_BF16, &half, 1), isfinite(nw_from_bf16(half)) != 0);
        if (isfinite(nw_from_f16(half))) {
            assert_true(nw_from_f16(half) == half_by_definition(bits));
            assert_int_equal(nw_to_f16(nw_from_f16(half)), half);
        }
        if (isfinite(nw_from_bf16(half)))
            assert_int_equal(nw_to_bf16(nw_from_bf16(half)), half);
    }
}

static void ties_round_to_even_and_large_values_stay_finite(void **state)
{
    (void)state;
    for (uint16_t low = 0; low < 0x7BFF; low++) {
        float middle = (float)((half_by_definition(low) + half_by_definition(low + 1U)) / 2);
        assert_int_equal(nw_to_f16(middle), low + (low & 1));
        assert_int_equal(nw_to_f16(nextafterf(middle, INFINITY)), low + 1);
    }
    assert_int_equal(nw_to_bf16(1 + 0x1p-8F), 0x3F80);
    assert_int_equal(nw_to_bf16(1 + 0x3p-8F), 0x3F82);
    assert_int_equal(nw_to_f16(-1e6F), 0xFBFF);
    assert_int_equal(nw_to_bf16(FLT_MAX), 0x7F7F);
}

static void exact_sums_lose_nothing_in_any_order(void **state)
{
    (void)state;
    enum { TERMS = 1000 };
    nw_exact_sum first = {{0}}, second = {{0}};
    for (uint64_t i = 0; i < TERMS; i++) {
        uint64_t other = i * 7 % TERMS;
        nw_exact_add(&first, ldexp(nw_random_unit(1, i), (int)(nw_random(2, i) % 500) - 200));
        nw_exact_add(&second, -ldexp(nw_random_unit(1, other), (int)(nw_random(2, other) % 500) - 200));
    }
    assert_true(nw_exact_value(&first) > 0 && nw_exact_value(&first) == -nw_exact_value(&second));
    nw_exact_add(&first, -0x1.8p-300);
    nw_exact_merge(&first, &second);
    assert_true(nw_exact_value(&first) == -0x1.8p-300);
    nw_exact_add(&first, INFINITY);
    assert_true(isnan(nw_exact_value(&first)));
}

static void indices_of_every_width_come_back(void **state)
{
    (void)state;
    enum { COUNT = 37 };
    for (int bits = 1; bits <= NW_MAX_INDEX_BITS; bits++) {
        uint16_t indices[COUNT];
        uint8_t row[2 * COUNT + 2] = {0};
        for (int i = 0; i < COUNT; i++)
            indices[i] = (uint16_t)(nw_random((uint64_t)bits, (uint64_t)i) >> (64 - bits));
        nw_pack_indices(indices, 1, COUNT, bits, row);
        for (int i = 0; i < COUNT; i++)
            assert_int_equal(nw_index_at(row, i, bits), indices[i]);
    }
    uint8_t row[3];
    nw_pack_indices((const uint16_t[]){0xABC, 0x123}, 1, 2, 12, row);
    assert_memory_equal(row, "\xBC\x3A\x12", 3);
}

static void impossible_allocations_fail_the_pool(void **state)
{
    (void)state;
    nw_pool pool = {0};
    assert_non_null(NW_NEW(&pool, float, 0));
    assert_null(NW_NEW(&pool, double, INT64_MAX / 4));
    assert_int_equal(nw_pool_status(&pool), NW_FAILED);
    nw_pool_free(&pool);
    assert_null(nw_alloc(-1, 1));
}

/* Sizes around a page's end, where a read past a mapping would fault. The sanitizer forbids C to make it. */
__attribute__((no_sanitize_address)) static void the_slack_past_an_allocation_can_be_read(void **state)
{
    (void)state;
    for (int64_t size = (1 << 20) - 1024; size <= 1 << 20; size += 64) {
        volatile char *bytes = nw_alloc(size, 1);
        assert_int_equal(bytes[size + NW_READ_SLACK - 1], 0);
        nw_free((void *)bytes);
    }
}

static void recycled_pools_never_overlap_and_may_outgrow_their_room(void **state)
{
    (void)state;
    enum { BYTES = 100000, BUFFERS = 4 };
    nw_begin_recycling();
    for (int turn = 0; turn < 2; turn++) {
        nw_pool first = nw_recycled_pool((int64_t)2 * BYTES), second = nw_recycled_pool(BYTES);
        char *buffers[BUFFERS];
        for (int at = 0; at < BUFFERS; at++) {
            buffers[at] = NW_NEW(at == 1 ? &second : &first, char, BYTES);
            assert_non_null(buffers[at]);
            assert_int_equal((uintptr_t)buffers[at] % 64, 0);
            memset(buffers[at], at, BYTES);
        }
        for (int at = 0; at < BUFFERS; at++)
            assert_true(buffers[at][0] == at && buffers[at][BYTES - 1] == at);
        nw_recycled_pool_free(&second);
        nw_recycled_pool_free(&first);
    }
    nw_end_recycling();
}

static void sizes_and_times_read_well(void **state)
{
    (void)state;
    assert_string_equal(nw_bytes_text(6LL << 30).text, "6.00 GiB");
    assert_string_equal(nw_duration_text(59.7).text, "1 min 00 s");
    assert_string_equal(nw_duration_text(3 * 86400 + 7200).text, "3 d 02 h");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_half_widens_exactly_and_comes_back),
        cmocka_unit_test(ties_round_to_even_and_large_values_stay_finite),
        cmocka_unit_test(exact_sums_lose_nothing_in_any_order),
        cmocka_unit_test(indices_of_every_width_come_back),
        cmocka_unit_test(impossible_allocations_fail_the_pool),
        cmocka_unit_test(the_slack_past_an_allocation_can_be_read),
        cmocka_unit_test(recycled_pools_never_overlap_and_may_outgrow_their_room),
        cmocka_unit_test(sizes_and_times_read_well),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
