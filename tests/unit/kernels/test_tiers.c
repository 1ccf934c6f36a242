/* Choosing a tier, and the names of tiers and precisions. */
#include <stdlib.h>

#include "../check.h"
#include "kernels/precision.h"
#include "kernels/table.h"
#include "kernels/tier.h"

static void a_named_tier_allows_those_that_it_includes(void **state)
{
    (void)state;
    bool present[NW_TIERS], usable[NW_TIERS];
    unsetenv("NOWAG_KERNELS");
    assert_ok(nw_tiers_usable(present));
    for (nw_tier cap = 0, best; cap < NW_TIERS; cap++) {
        setenv("NOWAG_KERNELS", nw_tier_name(cap), 1);
        assert_ok(nw_tiers_usable(usable));
        assert_true(usable[NW_TIER_REFERENCE]);
        for (nw_tier tier = cap + 1; tier < NW_TIERS; tier++)
            assert_false(usable[tier]);
        assert_ok(nw_tier_available(&best));
        assert_int_equal(best == cap, present[cap]);
    }
    assert_true(nw_tier_includes(NW_TIER_AVX512, NW_TIER_AVX2));
    assert_false(nw_tier_includes(NW_TIER_AVX2, NW_TIER_AVX512));

    setenv("NOWAG_KERNELS", "sse", 1);
    assert_int_equal(nw_tiers_usable(usable), NW_BAD_INPUT);
    assert_non_null(strstr(nw_message(), "'sse'; use reference, avx2"));
    unsetenv("NOWAG_KERNELS");
}

static void a_vector_tier_overrides_plain_c(void **state)
{
    (void)state;
    bool usable[NW_TIERS];
    assert_ok(nw_tiers_usable(usable));
    nw_tier_use(NW_TIER_REFERENCE);
    const nw_kernel_table *plain = nw_kernels();
    assert_null(plain->dense.widen[NW_VQ]); /* so that this tier tests the encodings' own widening */
    for (nw_tier tier = NW_TIER_REFERENCE + 1; tier < NW_TIERS; tier++) {
        if (!usable[tier])
            continue;
        nw_tier_use(tier);
        assert_int_equal(nw_tier_current(), tier);
        assert_true(nw_kernels()->search != plain->search);
        assert_non_null(nw_kernels()->add_totals);
    }
}

static void precisions_are_listed_by_name(void **state)
{
    (void)state;
    for (nw_precision precision = 0; precision < NW_PRECISIONS; precision++)
        assert_string_equal(nw_precision_names[precision], nw_precision_name(precision));
    assert_null(nw_precision_names[NW_PRECISIONS]);
    assert_string_equal(nw_precision_name(NW_PRECISION_BF16), "bf16");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_named_tier_allows_those_that_it_includes),
        cmocka_unit_test(a_vector_tier_overrides_plain_c),
        cmocka_unit_test(precisions_are_listed_by_name),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
