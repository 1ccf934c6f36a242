/* What every method's row must keep to. */
#include "../check.h"
#include "method/methods.h"

static const nw_layout square = {.dtype = NW_BF16, .rows = 4096, .columns = 4096};

static void rows_are_named_in_order_and_say_whether_they_refine(void **state)
{
    (void)state;
    nw_settings settings = nw_settings_default();
    for (settings.method = 0; settings.method < NW_METHODS; settings.method++) {
        const nw_method_row *method = nw_methods[settings.method];
        assert_string_equal(nw_method_names[settings.method], method->name);
        settings.refine = false;
        settings.type = NW_TYPE_Q4_K;
        settings.scheme = settings.method == NW_METHOD_SCHEME ? NW_SCHEME_MLX2 : NW_NO_SCHEME;
        settings.bits = settings.method == NW_METHOD_INTEGER ? 4 : 2;
        assert_ok(nw_settings_check(&settings));
        assert_int_equal(nw_compress_matrix_work(&square, &settings).weights > 0, method->run != NULL);
        settings.refine = true;
        assert_int_equal(nw_settings_check(&settings), method->run && !method->refine ? NW_BAD_INPUT : NW_OK);
        assert_int_equal(nw_compress_matrix_work(&square, &settings).flops > 0, method->refine != NULL);
    }
    settings.method = NW_METHOD_WANDA;
    assert_int_equal(nw_settings_check(&settings), NW_BAD_INPUT);
    assert_string_equal(
        nw_message(),
        "--refine works with --method vq, prune, gguf, int and scheme, not with the baseline wanda");
}

/* In f32 copies of the matrix. */
static double copies_held(nw_method method, bool refine, int ranks)
{
    nw_settings settings = nw_settings_default();
    settings.method = method;
    settings.refine = refine;
    return (double)nw_compress_matrix_bytes(&square, &settings, ranks, 2) / (4.0 * 4096 * 4096);
}

static void memory_is_that_of_the_large_arrays(void **state)
{
    (void)state;
    assert_true(copies_held(NW_METHOD_PRUNE, false, 1) < 0.1);
    /* The subvectors and their indices. */
    assert_in_range(100 * copies_held(NW_METHOD_VQ, false, 1), 108, 130);
    assert_in_range(100 * copies_held(NW_METHOD_VQ, false, 4), 27, 50);
    /* The target and two more arrays divide among ranks. The Hessian and its factor, half a copy each, do
     * not. */
    for (nw_method method = NW_METHOD_VQ; method <= NW_METHOD_PRUNE; method++) {
        assert_in_range(100 * copies_held(method, true, 1), 400, 470);
        assert_in_range(100 * copies_held(method, true, 4), 175, 245);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(rows_are_named_in_order_and_say_whether_they_refine),
        cmocka_unit_test(memory_is_that_of_the_large_arrays),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
