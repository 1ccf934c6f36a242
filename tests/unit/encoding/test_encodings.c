/* What every encoding's row must keep to. */
#include <math.h>

#include "../check.h"
#include "../random_tensors.h"
#include "encoding/encoding.h"
#include "encoding/training.h"

enum { ROWS = 3, COLUMNS = 75, WIDEST = 512, WEIGHTS = ROWS * WIDEST };

static const nw_layout samples[] = {
    {.encoding = NW_DENSE, .dtype = NW_F16, .rows = ROWS, .columns = COLUMNS},
    {.encoding = NW_DENSE, .dtype = NW_BF16, .rows = 1, .columns = COLUMNS, .is_vector = true},
    {.encoding = NW_SPARSE, .dtype = NW_BF16, .rows = ROWS, .columns = COLUMNS},
    {.encoding = NW_VQ, .rows = ROWS, .columns = COLUMNS, .dim = 6, .index_bits = 3},
    {.encoding = NW_VQ, .rows = ROWS, .columns = COLUMNS, .dim = 11, .index_bits = 2},
    {.encoding = NW_INTEGER, .dtype = NW_BF16, .rows = ROWS, .columns = COLUMNS, .bits = 4, .group = 15},
    {.encoding = NW_INTEGER, .dtype = NW_F16, .rows = ROWS, .columns = COLUMNS, .bits = 8, .group = 25},
    {.encoding = NW_GGUF, .rows = ROWS, .columns = COLUMNS, .type = NW_TYPE_F16},
    {.encoding = NW_GGUF, .rows = ROWS, .columns = 96, .type = NW_TYPE_Q5_1},
    {.encoding = NW_GGUF, .rows = ROWS, .columns = WIDEST, .type = NW_TYPE_IQ2_XS},
    {.encoding = NW_TILED_GGUF, .rows = ROWS, .columns = 96, .type = NW_TYPE_Q5_1, .tiling = {16, 2}},
    {.encoding = NW_FP8, .rows = ROWS, .columns = COLUMNS, .group = 32},
    {.encoding = NW_BLOCK_FP8, .rows = ROWS, .columns = COLUMNS, .group = 128},
    {.encoding = NW_FOREIGN_GGUF, .rows = ROWS, .columns = WIDEST},
    {.encoding = NW_MXFP4, .rows = ROWS, .columns = 96},
    {.encoding = NW_NVFP4, .rows = ROWS, .columns = 48},
    {.encoding = NW_AFFINE, .rows = ROWS, .columns = COLUMNS, .bits = 4, .group = 7, .has_zero_points = true},
    {.encoding = NW_AFFINE, .rows = ROWS, .columns = COLUMNS, .bits = 8, .group = 32, .scale_type = NW_BF16},
    {.encoding = NW_SCHEME,
     .dtype = NW_BF16,
     .rows = ROWS,
     .columns = 96,
     .scheme = NW_SCHEME_MLX3,
     .group = 32},
    {.encoding = NW_SCHEME,
     .dtype = NW_F16,
     .rows = ROWS,
     .columns = COLUMNS,
     .scheme = NW_SCHEME_W8A8,
     .group = COLUMNS},
};

static void every_encoding_has_a_sample_and_a_name(void **state)
{
    (void)state;
    bool sampled[NW_ENCODINGS] = {false};
    for (size_t i = 0; i < NW_COUNT(samples); i++)
        sampled[samples[i].encoding] = true;
    for (nw_encoding encoding = 0, found; encoding < NW_ENCODINGS; encoding++) {
        assert_true(sampled[encoding]);
        const bool is_storable = encoding != NW_BLOCK_FP8 && encoding != NW_FOREIGN_GGUF;
        assert_int_equal(nw_encoding_find(nw_encoding_name(encoding), &found), is_storable);
        assert_true(!is_storable || found == encoding);
    }
    assert_false(nw_encoding_find("raw", &(nw_encoding){0}));
}

static void any_columns_widen_as_in_the_whole_row(void **state)
{
    (void)state;
    for (size_t i = 0; i < NW_COUNT(samples); i++) {
        nw_tensor tensor = random_tensor(samples[i], i, 0, 1);
        assert_ok(nw_tensor_check(&tensor, "sample"));
        const int64_t row = tensor.layout.rows - 1, columns = tensor.layout.columns;
        float whole[WIDEST], part[WIDEST + 1];
        nw_tensor_widen_rows(&tensor, row, 1, whole);
        for (int64_t first = 0; first < columns; first++)
            for (int64_t count = 1; first + count <= columns; count++) {
                part[count] = 12345;
                nw_encoding_of(&tensor.layout)->widen(&tensor, row, first, count, part);
                assert_memory_equal(part, whole + first, (size_t)count * sizeof *part);
                assert_true(part[count] == 12345);
            }
        nw_tensor_free(&tensor);
    }
}

/* L = sum of gradient * W. */
static double loss_of(const nw_tensor *tensor, const float *gradient)
{
    float weights[WEIGHTS];
    double loss = 0;
    nw_tensor_widen_rows(tensor, 0, tensor->layout.rows, weights);
    for (int64_t i = 0; i < tensor->layout.rows * tensor->layout.columns; i++)
        loss += (double)gradient[i] * weights[i];
    return loss;
}

/* W is linear in each trained value, so a step of 1 gives the derivative. */
static void gradients_match_differences(void **state)
{
    (void)state;
    for (size_t i = 0; i < NW_COUNT(samples); i++) {
        if (!nw_layout_can_be_trained(&samples[i]))
            continue;
        nw_pool pool = {0};
        nw_tensor stored = random_tensor(samples[i], i, 0, 1), master;
        assert_ok(nw_master_from_stored(&stored, &master));
        const float *gradient = random_values(&pool, WEIGHTS, 9, 1);
        float *sums = NW_NEW(&pool, float, nw_trained_count(&master.layout));
        nw_add_trained_gradient(&master, 0, master.layout.rows, gradient, sums);
        const double loss = loss_of(&master, gradient);
        assert_true(loss == loss_of(&stored, gradient));
        nw_trained_array trained[NW_TENSOR_PARTS];
        int64_t seen = 0;
        for (int array = 0, count = nw_trained_arrays(&master, trained); array < count; array++)
            for (float *value = trained[array].values; value < trained[array].values + trained[array].count;
                 value++) {
                const float before = (*value)++;
                assert_true(fabs(loss_of(&master, gradient) - loss - sums[seen++]) < 1e-4);
                *value = before;
            }
        assert_int_equal(seen, nw_trained_count(&stored.layout));
        nw_tensor_free(&stored);
        nw_tensor_free(&master);
        nw_pool_free(&pool);
    }
}

static void a_master_is_rounded_as_it_will_rest(void **state)
{
    (void)state;
    for (size_t i = 1; i < NW_COUNT(samples); i++) { /* the first has nothing to train */
        if (!nw_layout_can_be_trained(&samples[i]))
            continue;
        nw_tensor stored = random_tensor(samples[i], i, 0, 1), master, rounded, again;
        nw_trained_array trained[NW_TENSOR_PARTS];
        assert_ok(nw_master_from_stored(&stored, &master));
        nw_trained_arrays(&master, trained);
        trained[0].values[0] = 1.0001F;
        assert_ok(nw_master_to_stored(&master, stored.layout.dtype, &rounded));
        assert_int_equal(rounded.layout.dtype, stored.layout.dtype);
        assert_ok(nw_master_from_stored(&rounded, &again));
        nw_trained_arrays(&again, trained);
        assert_true(trained[0].values[0] == 1);
        nw_tensor *all[] = {&stored, &master, &rounded, &again};
        for (size_t j = 0; j < NW_COUNT(all); j++)
            nw_tensor_free(all[j]);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_encoding_has_a_sample_and_a_name),
        cmocka_unit_test(any_columns_widen_as_in_the_whole_row),
        cmocka_unit_test(gradients_match_differences),
        cmocka_unit_test(a_master_is_rounded_as_it_will_rest),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
