#include <omp.h>

#include "base/stop.h"
#include "exact_block.h"
#include "model/outer.h"

enum { LONG = 301, SHORT = 70 };

static const char several_tiles[] =
    "{\"model_type\": \"llama\", \"hidden_size\": 400, \"intermediate_size\": 410, "
    "\"num_attention_heads\": 2, \"mlp_bias\": true}";

static nw_workspace *workspace_of(trial *test, int64_t tokens)
{
    nw_workspace *workspace =
        nw_workspace_create(&test->config, tokens, omp_get_max_threads(), NW_PRECISION_F32, &test->pool);
    assert_non_null(workspace);
    return workspace;
}

static void run(trial *test, nw_pass pass, int threads)
{
    omp_set_num_threads(threads);
    assert_ok(nw_block_forward(workspace_of(test, test->tokens), &test->block, &pass));
    omp_set_num_threads(1);
}

static nw_pass whole_pass(trial *test)
{
    nw_pass pass = {.tokens = test->tokens,
                    .to = MLP_OUT,
                    .input = test->input,
                    .output = NW_NEW(&test->pool, float, test->tokens * test->config.hidden)};
    pass.squares = NW_NEW(&test->pool, double, test->block.shape->features);
    return pass;
}

static void assert_same_results(const trial *test, nw_pass one, nw_pass other)
{
    assert_memory_equal(one.output, other.output,
                        (size_t)(test->tokens * test->config.hidden) * sizeof(float));
    assert_memory_equal(one.squares, other.squares, (size_t)test->block.shape->features * sizeof(double));
}

static void check_against_exact(const char *config, nw_encoding encoding, int64_t tokens)
{
    trial test = trial_of(config, encoding, tokens);
    double *sites[SITES];
    const double *exact = exact_block(&test, sites);
    nw_pass pass = whole_pass(&test);
    run(&test, pass, 1);
    for (int64_t i = 0; i < test.tokens * test.config.hidden; i++)
        assert_near(pass.output[i], exact[i], 5e-5);
    for (int site = 0; site < SITES; site++) {
        int64_t width = test.block.shape->sites[site].width;
        float *activations = NW_NEW(&test.pool, float, test.tokens *width);
        run(&test,
            (nw_pass){.tokens = test.tokens, .to = site, .input = test.input, .activations = activations}, 1);
        for (int64_t feature = 0; feature < width; feature++) {
            double squares = 0;
            for (int64_t i = feature; i < test.tokens * width; i += width) {
                assert_near(activations[i], sites[site][i], 5e-5);
                squares += (double)activations[i] * activations[i];
            }
            assert_near(pass.squares[test.block.shape->sites[site].offset + feature], squares,
                        1e-12 * squares);
        }
    }
    trial_free(&test);
}

static void every_architecture_matches_the_exact_block(void **state)
{
    (void)state;
    for (size_t i = 0; i < NW_COUNT(small_configs); i++) {
        check_against_exact(small_configs[i], (nw_encoding)(i % 3), LONG);
        check_against_exact(small_configs[i], NW_DENSE, 1);
    }
    check_against_exact(several_tiles, NW_SPARSE, 5);
}

static void latent_attention_matches_the_exact_block(void **state)
{
    (void)state;
    for (size_t i = 0; i < NW_COUNT(latent_configs); i++) {
        trial test = trial_of(latent_configs[i], NW_DENSE, LONG);
        double *sites[SITES];
        const double *exact = exact_block(&test, sites);
        nw_pass pass = whole_pass(&test);
        pass.to = nw_last_site(&test.block);
        run(&test, pass, 3);
        for (int64_t at = 0; at < test.tokens * test.config.hidden; at++)
            assert_near(pass.output[at], exact[at], 5e-5);
        trial_free(&test);
    }
}

static void threads_and_halves_change_no_bit(void **state)
{
    (void)state;
    for (size_t i = 0; i <= NW_COUNT(small_configs); i++) {
        trial test = i < NW_COUNT(small_configs) ? trial_of(small_configs[i], NW_DENSE, LONG)
                                                 : trial_of(several_tiles, NW_VQ, SHORT);
        nw_pass whole = whole_pass(&test), threaded = whole_pass(&test), second = whole_pass(&test),
                first = second;
        run(&test, whole, 1);
        run(&test, threaded, 3);
        assert_same_results(&test, whole, threaded);
        first.to = ATTENTION_OUT;
        second.from = MLP_IN;
        second.input = first.output = whole_pass(&test).output;
        run(&test, first, 1);
        run(&test, second, 1);
        assert_same_results(&test, whole, second);
        trial_free(&test);
    }
}

static void packed_sequences_match_separate_ones(void **state)
{
    (void)state;
    const int64_t starts[] = {0, 1, 32, 45, 47, 260, LONG};
    for (size_t i = 0; i < NW_COUNT(small_configs); i++) {
        trial test = trial_of(small_configs[i], NW_DENSE, LONG);
        nw_workspace *workspace = workspace_of(&test, LONG);
        nw_pass packed = whole_pass(&test), separate = whole_pass(&test);
        int32_t positions[LONG];
        for (size_t j = 0; j + 1 < NW_COUNT(starts); j++) {
            nw_pass one = separate;
            one.tokens = starts[j + 1] - starts[j];
            one.input += starts[j] * test.config.hidden;
            one.output += starts[j] * test.config.hidden;
            assert_ok(nw_block_forward(workspace, &test.block, &one));
            for (int32_t position = 0; position < one.tokens; position++)
                positions[starts[j] + position] = position;
        }
        packed.positions = positions;
        assert_ok(nw_block_forward(workspace, &test.block, &packed));
        for (int64_t at = 0; at < LONG * test.config.hidden; at++)
            assert_near(packed.output[at], separate.output[at], 2e-5);
        trial_free(&test);
    }
}

static void nan_reaches_every_statistic_and_does_not_linger(void **state)
{
    (void)state;
    trial test = trial_of(small_configs[0], NW_DENSE, SHORT);
    nw_workspace *workspace = workspace_of(&test, SHORT);
    nw_pass pass = whole_pass(&test);
    test.input[50 * test.config.hidden] = NAN;
    for (; pass.tokens >= 40; pass.tokens -= 30) {
        assert_ok(nw_block_forward(workspace, &test.block, &pass));
        for (int site = 0; site < SITES; site++) {
            double square = pass.squares[test.block.shape->sites[site].offset + 3];
            assert_true(pass.tokens > 50 ? isnan(square) : isfinite(square));
        }
    }
    nw_stop_request();
    nw_status status = nw_block_forward(workspace, &test.block, &pass);
    nw_stop_reset(0);
    assert_int_equal(status, NW_STOPPED);
    pass.tokens = SHORT + 1;
    assert_int_equal(nw_block_forward(workspace, &test.block, &pass), NW_FAILED);
    trial_free(&test);
}

static void the_output_head_matches_the_exact_one(void **state)
{
    (void)state;
    trial test = trial_of(small_configs[4], NW_DENSE, SHORT);
    const nw_tensor *tensors = test.block.tensors;
    double *sites[SITES];
    exact_block(&test, sites);
    int up = slot_of(&test, "ffn_up"), norm = slot_of(&test, "attn_norm");
    test.block.tensors[bias_of(&test, up)].layout.rows = 0;
    const double *exact = exact_linear(&test, "ffn_up", sites[ATTENTION_IN]);
    float *logits = NW_NEW(&test.pool, float, SHORT *test.config.intermediate);
    nw_workspace *workspace = workspace_of(&test, LONG);
    nw_outer_values outer = {.config = &test.config};
    for (int bias = 0; bias < 2; bias++) {
        outer.values[NW_FINAL_NORM + bias] = NW_NEW(&test.pool, float, test.config.hidden);
        nw_tensor_widen_rows(&tensors[bias ? bias_of(&test, norm) : norm], 0, 1,
                             outer.values[NW_FINAL_NORM + bias]);
    }
    assert_ok(nw_read_for_head(&outer, SHORT, test.input, test.input));
    assert_ok(nw_project(workspace, &tensors[up], SHORT, test.input, logits));
    for (int64_t i = 0; i < SHORT * test.config.intermediate; i++)
        assert_near(logits[i], exact[i], 1e-5);
    trial_free(&test);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_architecture_matches_the_exact_block),
        cmocka_unit_test(latent_attention_matches_the_exact_block),
        cmocka_unit_test(threads_and_halves_change_no_bit),
        cmocka_unit_test(packed_sequences_match_separate_ones),
        cmocka_unit_test(nan_reaches_every_statistic_and_does_not_linger),
        cmocka_unit_test(the_output_head_matches_the_exact_one),
    };
    int failures = 0;
    RUN_ON_EVERY_TIER(tests, failures)
    return failures;
}
