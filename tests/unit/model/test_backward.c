#include <omp.h>

#include "exact_block.h"
#include "gradient_store.h"

enum { TOKENS = 75, LOSS_SEED = 5 };

/* The loss is the output's product with fixed random values. */
static double exact_loss(trial *test)
{
    double *sites[SITES], loss = 0;
    const double *output = exact_block(test, sites);
    for (int64_t i = 0; i < test->tokens * test->config.hidden; i++)
        loss += output[i] * random_value(LOSS_SEED, i, 1);
    return loss;
}

static gradient_store gradients_of(trial *test, int threads)
{
    int64_t count = test->tokens * test->config.hidden;
    gradient_store store = {.block = &test->block, .pool = &test->pool};
    omp_set_num_threads(threads);
    assert_ok(store_gradients(&store, &test->config, test->tokens, test->input,
                              NW_NEW(&test->pool, float, count),
                              random_values(&test->pool, count, LOSS_SEED, 1)));
    omp_set_num_threads(1);
    for (int slot = 0; slot < test->block.shape->slot_count; slot++)
        assert_int_equal(store.rows[slot], test->block.tensors[slot].layout.rows);
    return store;
}

/* Along a random direction, which every element of the gradient has a part in. */
static void check_difference(trial *test, int slot, const float *gradient)
{
    nw_tensor *tensor = &test->block.tensors[slot];
    const float *original = widened(test, slot);
    float *weights = tensor->values;
    int64_t count = tensor->layout.rows * tensor->layout.columns;
    double measured = 0, predicted = 0, squares = 0;
    for (int sign = -1; sign <= 1; sign += 2) {
        for (int64_t i = 0; i < count; i++) {
            weights[i] = original[i] + (float)sign * random_value(11, i, 1e-5);
            double change = (double)(weights[i] - original[i]) * gradient[i];
            predicted += sign * change;
            squares += change * change;
        }
        measured += sign * exact_loss(test);
    }
    memcpy(weights, original, (size_t)count * sizeof *weights);
    assert_true(squares > 0);
    assert_near(predicted, measured, 1e-4 * sqrt(squares) + 1e-10);
}

static void gradients_match_finite_differences(void **state)
{
    (void)state;
    for (size_t i = 0; i < NW_COUNT(small_configs) + NW_COUNT(latent_configs); i++) {
        const char *json =
            i < NW_COUNT(small_configs) ? small_configs[i] : latent_configs[i - NW_COUNT(small_configs)];
        trial test = trial_of(json, NW_DENSE, TOKENS);
        gradient_store store = gradients_of(&test, 1);
        for (int slot = 0; slot < test.block.shape->slot_count; slot++)
            if (store.rows[slot] > 0)
                check_difference(&test, slot, store.values[slot]);
        trial_free(&test);
    }
}

static void threads_and_encodings_change_no_bit(void **state)
{
    (void)state;
    for (size_t i = 0; i < NW_COUNT(small_configs); i++) {
        trial test = trial_of(small_configs[i], i % 2 ? NW_VQ : NW_SPARSE, TOKENS);
        gradient_store packed = gradients_of(&test, 3);
        for (int matrix = 0; matrix < test.block.shape->matrix_count; matrix++) {
            nw_tensor *tensor = &test.block.tensors[matrix];
            const float *weights = widened(&test, matrix);
            nw_layout layout = test.block.shape->slots[matrix].layout;
            nw_tensor_free(tensor);
            assert_ok(nw_tensor_alloc(tensor, &layout));
            memcpy(tensor->values, weights, (size_t)nw_layout_bytes(&layout));
        }
        gradient_store dense = gradients_of(&test, 1);
        for (int slot = 0; slot < test.block.shape->slot_count; slot++)
            if (dense.rows[slot] > 0)
                assert_memory_equal(packed.values[slot], dense.values[slot],
                                    (size_t)nw_layout_bytes(&test.block.tensors[slot].layout));
        trial_free(&test);
    }
}

static void a_matrix_that_comes_in_several_panels(void **state)
{
    (void)state;
    const char *json = "{\"model_type\": \"gpt2\", \"n_embd\": 100, \"n_head\": 2, \"n_inner\": 50000, "
                       "\"dtype\": \"float32\"}";
    trial test = trial_of(json, NW_DENSE, 2);
    int down = slot_of(&test, "ffn_down");
    check_difference(&test, down, gradients_of(&test, 1).values[down]);
    trial_free(&test);
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(gradients_match_finite_differences),
                                       cmocka_unit_test(threads_and_encodings_change_no_bit)};
    const struct CMUnitTest large[] = {cmocka_unit_test(a_matrix_that_comes_in_several_panels)};
    int failures = cmocka_run_group_tests(large, NULL, NULL);
    RUN_ON_EVERY_TIER(tests, failures)
    return failures;
}
