/* The backward pass against finite differences of our own forward pass, which the families' perplexities
 * vouch for. This reaches what exact_block.h does not: experts, routers and the gradient of a block's input.
 */
#include "../kernels/dense_check.h"
#include "gradient_store.h"
#include "model/block_gains.h"
#include "random_block.h"

enum { TOKENS = 37, LOSS_SEED = 5, DIRECTIONS = 3 };

#define KEYS(...) #__VA_ARGS__ ","
#define CONFIG(keys)                                                                                         \
    "{" keys "\"hidden_size\": 24, \"num_hidden_layers\": 4, \"num_attention_heads\": 4, "                   \
    "\"intermediate_size\": 19, \"dtype\": \"float32\"}"

/* clang-format off */
#define DELTA_NET KEYS("num_key_value_heads": 2, "head_dim": 8, "linear_key_head_dim": 9, "linear_value_head_dim": 7, \
    "linear_num_key_heads": 2, "linear_num_value_heads": 4)
#define QWEN4 KEYS("hc_count": 3, "hc_lowrank": 7, "indexer_n_heads": 16, "indexer_head_dim": 8, "indexer_budget": 16, \
    "output_gate_type": "sigmoid")
#define GEMMA4 KEYS("model_type": "gemma4_text", "num_key_value_heads": 2, "head_dim": 4, "global_head_dim": 8, \
    "sliding_window": 9, "layer_types": ["sliding_attention", "full_attention", "sliding_attention", "full_attention"])
#define DEEPSEEK_V4 KEYS("model_type": "deepseek_v4", "head_dim": 8, "qk_rope_head_dim": 4, "q_lora_rank": 10, \
    "o_groups": 2, "o_lora_rank": 5, "sliding_window": 9, "n_routed_experts": 4, "num_experts_per_tok": 2, \
    "moe_intermediate_size": 13, "num_hash_layers": 0, "hc_mult": 3, "index_topk": 5, "index_head_dim": 6, \
    "compress_ratios": [0, 4, 128, 4], "compress_rate_hca": 8)

static const struct {
    int64_t block;
    const char *json;
} cases[] = {
    {1, CONFIG(KEYS("model_type": "gemma3_text", "head_dim": 8, "sliding_window": 9))},
    {1, CONFIG(KEYS("model_type": "mixtral", "num_key_value_heads": 2, "num_local_experts": 4))},
    {1, CONFIG(KEYS("model_type": "granitemoe", "num_local_experts": 4, "residual_multiplier": 0.6))},
    {1, CONFIG(KEYS("model_type": "qwen2_moe", "num_key_value_heads": 2, "num_experts": 5, "num_experts_per_tok": 2,
               "moe_intermediate_size": 13, "shared_expert_intermediate_size": 21))},
    {3, CONFIG(KEYS("model_type": "deepseek_v3", "kv_lora_rank": 11, "qk_nope_head_dim": 5, "qk_rope_head_dim": 4,
               "q_lora_rank": 10, "v_head_dim": 7, "n_routed_experts": 6, "num_experts_per_tok": 2, "n_group": 3,
               "topk_group": 2, "moe_intermediate_size": 13))},
    {0, CONFIG(KEYS("model_type": "ministral3", "num_key_value_heads": 2, "head_dim": 8,
               "rope_parameters": {"llama_4_scaling_beta": 0.5, "original_max_position_embeddings": 8}))},
    {0, CONFIG(KEYS("model_type": "minimax_m2", "num_key_value_heads": 2, "head_dim": 8, "rotary_dim": 4,
               "num_local_experts": 4, "num_experts_per_tok": 2))},
    {0, CONFIG(KEYS("model_type": "gpt_oss", "num_key_value_heads": 2, "head_dim": 8, "sliding_window": 9,
               "num_local_experts": 4, "num_experts_per_tok": 2))},
    {0, CONFIG(DELTA_NET KEYS("model_type": "qwen3_5_text"))},
    {3, CONFIG(DELTA_NET KEYS("model_type": "qwen3_5_text"))},
    {0, CONFIG(KEYS("model_type": "granitemoehybrid", "num_local_experts": 0, "shared_intermediate_size": 17,
               "mamba_n_heads": 4, "mamba_n_groups": 2, "mamba_d_state": 5, "residual_multiplier": 0.6))},
    {1, CONFIG(KEYS("model_type": "nemotron_h", "n_routed_experts": 4, "moe_intermediate_size": 13, "moe_latent_size": 10,
               "moe_shared_expert_intermediate_size": 15, "mamba_num_heads": 8, "mamba_head_dim": 4, "head_dim": 8,
               "num_key_value_heads": 2, "ssm_state_size": 4))},
    {1, CONFIG(GEMMA4 KEYS("hidden_size_per_layer_input": 5, "num_kv_shared_layers": 2, "use_double_wide_mlp": true))},
    {2, CONFIG(GEMMA4 KEYS("hidden_size_per_layer_input": 5, "num_kv_shared_layers": 2, "use_double_wide_mlp": true))},
    {1, CONFIG(GEMMA4 KEYS("hidden_size_per_layer_input": 0, "attention_k_eq_v": true, "enable_moe_block": true,
               "num_experts": 4, "top_k_experts": 2, "moe_intermediate_size": 13))},
    {3, CONFIG(KEYS("model_type": "glm_moe_dsa", "kv_lora_rank": 11, "qk_nope_head_dim": 5, "qk_rope_head_dim": 4,
               "q_lora_rank": 10, "v_head_dim": 7, "first_k_dense_replace": 4, "index_topk": 20, "index_head_dim": 6))},
    {3, CONFIG(DELTA_NET QWEN4 KEYS("model_type": "qwen4_text"))},
    {1, CONFIG(DELTA_NET QWEN4 KEYS("model_type": "qwen4_moe_text", "num_experts": 4, "num_experts_per_tok": 2,
               "moe_intermediate_size": 13, "shared_expert_intermediate_size": 9, "ple_layer_ids": [2],
               "heads_per_ngram": 2, "ple_embed_dim": 12, "eos_token_id": 2))},
    {1, CONFIG(DEEPSEEK_V4)},
    {2, CONFIG(DEEPSEEK_V4)},
};
/* clang-format on */

typedef struct {
    nw_config config;
    nw_block block;
    nw_workspace *workspace;
    int64_t floats; /* of all the states */
    float *input, *output, *loss_weights;
    const int32_t *positions;
    /* Under distilling: the block is this one with the gains folded in. */
    nw_block unfolded;
    float *gains;
    nw_pool pool;
} trial;

static void set_up(size_t index, trial *test)
{
    *test = (trial){0};
    assert_ok(
        nw_config_parse(cases[index].json, (int64_t)strlen(cases[index].json), "config.json", &test->config));
    test->block = random_block(&test->config, cases[index].block, NW_DENSE, &test->pool);
    test->workspace = nw_workspace_create(&test->config, TOKENS, 1, NW_PRECISION_F32, &test->pool);
    test->floats = TOKENS * test->config.state_width;
    test->input = random_values(&test->pool, test->floats, 7, 2);
    test->output = NW_NEW(&test->pool, float, test->floats);
    test->loss_weights = random_values(&test->pool, test->floats, LOSS_SEED, 1);
}

static void clean_up(trial *test)
{
    nw_block_free(&test->block);
    nw_block_free(&test->unfolded);
    nw_pool_free(&test->pool);
}

static void fold(trial *test)
{
    const float *gains = test->gains;
    for (int slot = 0; slot < test->block.shape->slot_count; slot++) {
        const nw_slot *place = &test->block.shape->slots[slot];
        nw_tensor *tensor = &test->block.tensors[slot];
        nw_tensor_free(tensor);
        if (place->layout.rows)
            assert_ok(nw_tensor_copy(tensor, &test->unfolded.tensors[slot]));
        assert_ok(nw_fold_slot(&test->config, place, gains, tensor));
        gains += nw_gains_of_slot(place).first[NW_GAIN_KINDS];
    }
}

static double loss_of(trial *test)
{
    if (test->gains)
        fold(test);
    const nw_pass pass = {.tokens = TOKENS,
                          .positions = test->positions,
                          .to = nw_last_site(&test->block),
                          .input = test->input,
                          .output = test->output};
    assert_ok(nw_block_forward(test->workspace, &test->block, &pass));
    double loss = 0;
    for (int64_t i = 0; i < test->floats; i++)
        loss += (double)test->output[i] * test->loss_weights[i];
    return loss;
}

/* Along random directions, each both ways. A step may change the experts of a token that is near a tie, which
 * is no fault of the gradient, but then the step the other way does not. Where the loss curves
 * sharply, the two errors cancel. */
static void check_differences(trial *test, const char *name, float *values, int64_t count,
                              const float *gradient)
{
    const float *original = nw_pool_copy(&test->pool, values, (size_t)count * sizeof *values);
    const double loss = loss_of(test);
    int misses = 0;
    for (uint64_t direction = 0; direction < DIRECTIONS; direction++) {
        bool agrees = false;
        double errors = 0;
        for (int sign = -1; sign <= 1 && !agrees; sign += 2) {
            double predicted = 0, squares = 0;
            for (int64_t i = 0; i < count; i++) {
                values[i] = original[i] + (float)sign * random_value(11 + direction, i, 2e-4);
                const double change = (double)(values[i] - original[i]) * gradient[i];
                predicted += change;
                squares += change * change;
            }
            const double error = loss_of(test) - loss - predicted, allowed = 0.03 * sqrt(squares) + 3e-5;
            errors += sign * error;
            agrees = fabs(error) <= allowed || (sign > 0 && fabs(errors) / 2 <= allowed);
        }
        misses += !agrees;
    }
    memcpy(values, original, (size_t)count * sizeof *values);
    if (misses > 1)
        fail_msg("the gradient of %s is wrong in a block of %s", name, nw_model_type(&test->config));
}

static gradient_store gradients_of(trial *test)
{
    gradient_store store = {.block = &test->block, .pool = &test->pool};
    assert_ok(store_gradients(&store, &test->config, TOKENS, test->input, test->output, test->loss_weights));
    return store;
}

static void gradients_match_finite_differences(void **state)
{
    (void)state;
    for (size_t index = 0; index < NW_COUNT(cases); index++) {
        trial test;
        set_up(index, &test);
        const gradient_store store = gradients_of(&test);
        check_differences(&test, "the input", test.input, test.floats, store.input);
        for (int slot = 0; slot < test.block.shape->slot_count; slot++) {
            const nw_slot *place = &test.block.shape->slots[slot];
            if (place->use == NW_SLOT_MATRIX && !place->expert)
                assert_int_equal(store.rows[slot], place->layout.rows);
            if (store.rows[slot] > 0)
                check_differences(&test, place->name, test.block.tensors[slot].values,
                                  place->layout.rows * place->layout.columns, store.values[slot]);
        }
        clean_up(&test);
    }
}

/* A sparse matrix in f32 takes its gains without rounding. The window holds two sequences. */
static void set_up_gains(size_t index, trial *test)
{
    enum { FIRST = 6 };
    set_up(index, test);
    nw_block_free(&test->block);
    test->unfolded = random_block(&test->config, cases[index].block, NW_SPARSE, &test->pool);
    const nw_block_shape *shape = test->unfolded.shape;
    for (int slot = 0; slot < shape->matrix_count; slot++)
        shape->slots[slot].layout = test->unfolded.tensors[slot].layout;
    assert_ok(nw_block_create(shape, &test->block));
    test->gains = random_values(&test->pool, nw_block_gain_count(shape), 3, 0.2);
    int32_t *positions = NW_NEW(&test->pool, int32_t, TOKENS);
    for (int32_t token = 0; token < TOKENS; token++)
        positions[token] = token < FIRST ? token : token - FIRST;
    test->positions = positions;
    fold(test);
}

static float *gain_gradients(trial *test, nw_precision precision)
{
    const int64_t count = nw_block_gain_count(test->block.shape);
    nw_workspace *tape = nw_light_tape_create(&test->config, TOKENS, 1, precision, &test->pool);
    nw_gain_room *room = nw_gain_room_create(test->block.shape, 1, TOKENS, 1, precision, &test->pool);
    int64_t *sums = NW_NEW(&test->pool, int64_t, count);
    float *gradient = NW_NEW(&test->pool, float, count);
    nw_tape_set_positions(tape, test->positions);
    assert_ok(nw_tape_forward(tape, &test->block, test->input, test->output));
    assert_ok(nw_gains_backward(
        room, tape, &test->block,
        nw_pool_copy(&test->pool, test->loss_weights, (size_t)test->floats * sizeof(float)), sums));
    for (int64_t i = 0; i < count; i++)
        gradient[i] = (float)((double)sums[i] * NW_FIXED_UNIT);
    return gradient;
}

static void gradients_of_gains_match_finite_differences(void **state)
{
    (void)state;
    for (size_t index = 0; index < NW_COUNT(cases); index++) {
        trial test;
        set_up_gains(index, &test);
        const float *gradient = gain_gradients(&test, NW_PRECISION_F32);
        for (int64_t slot = 0, start = 0; slot < test.block.shape->slot_count; slot++) {
            const nw_slot *place = &test.block.shape->slots[slot];
            const int64_t count = nw_gains_of_slot(place).first[NW_GAIN_KINDS];
            if (place->use == NW_SLOT_MATRIX && !place->is_bias && !place->expert)
                assert_true(nw_dot(count, gradient + start, gradient + start) > 0);
            if (count > 0)
                check_differences(&test, place->name, test.gains + start, count, gradient + start);
            start += count;
        }
        clean_up(&test);
    }
}

/* The first case has no router, whose choices rounding could change. */
static void integer_products_keep_the_direction_of_the_gradient(void **state)
{
    (void)state;
    trial test;
    set_up_gains(0, &test);
    const int64_t count = nw_block_gain_count(test.block.shape);
    const float *exact = gain_gradients(&test, NW_PRECISION_F32);
    float *error = gain_gradients(&test, NW_PRECISION_INT8);
    nw_add_scaled(count, -1, exact, error);
    const float relative = sqrtf(nw_dot(count, error, error) / nw_dot(count, exact, exact));
    assert_true(relative > 0 && relative < 0.15);
    clean_up(&test);
}

typedef struct {
    const nw_block *whole;
    nw_block *held;
} lender;

static nw_status lend_expert(void *context, int expert)
{
    const lender *blocks = context;
    const nw_block_shape *shape = blocks->whole->shape;
    for (int slot = shape->non_expert_matrices; slot < shape->matrix_count; slot++) {
        const bool is_lent =
            slot >= nw_expert_slot(shape, expert) && slot < nw_expert_slot(shape, expert + 1);
        blocks->held->tensors[slot] = is_lent ? blocks->whole->tensors[slot] : (nw_tensor){0};
    }
    return NW_OK;
}

static void experts_that_come_in_turn_give_the_same_gradient(void **state)
{
    (void)state;
    for (size_t index = 0; index < NW_COUNT(cases); index++) {
        trial test;
        set_up(index, &test);
        const nw_block_shape *shape = test.block.shape;
        nw_block held = {
            shape,
            nw_pool_copy(&test.pool, test.block.tensors, (size_t)shape->slot_count * sizeof(nw_tensor)), 0};
        lender blocks = {&test.block, &held};
        (void)lend_expert(&blocks, -2);
        const float *expected = gradients_of(&test).input;
        nw_workspace *tape = nw_tape_create(&test.config, TOKENS, 1, &test.pool);
        assert_ok(nw_tape_forward(tape, &held, test.input, test.output));
        assert_ok(nw_tape_backward(
            tape, &held, &(nw_backward){.fetch_expert = lend_expert, .context = &blocks}, test.loss_weights));
        assert_memory_equal(test.loss_weights, expected, (size_t)test.floats * sizeof *expected);
        clean_up(&test);
    }
}

static const float *output_of(trial *test, int64_t first, int64_t tokens, const int32_t *positions)
{
    float *output = NW_NEW(&test->pool, float, test->floats);
    const nw_pass pass = {.tokens = tokens,
                          .positions = positions,
                          .to = nw_last_site(&test->block),
                          .input = test->input + first * test->config.state_width,
                          .output = output};
    assert_ok(nw_block_forward(test->workspace, &test->block, &pass));
    return output;
}

/* --refine relies on this, and no perplexity would show a state that outlives its sequence. */
static void a_sequence_sees_nothing_of_the_one_before(void **state)
{
    (void)state;
    enum { FIRST = 6 };
    int32_t positions[TOKENS];
    for (int32_t token = 0; token < TOKENS; token++)
        positions[token] = token < FIRST ? token : token - FIRST;
    for (size_t index = 0; index < NW_COUNT(cases); index++) {
        trial test;
        set_up(index, &test);
        const int64_t width = test.config.state_width;
        const float *joined = output_of(&test, 0, TOKENS, positions),
                    *alone = output_of(&test, FIRST, TOKENS - FIRST, NULL);
        for (int64_t token = 0; token < TOKENS - FIRST; token++)
            for (int64_t j = 0; j < nw_residual_width(&test.config); j++)
                assert_near(joined[(FIRST + token) * width + j], alone[token * width + j], 2e-4);
        clean_up(&test);
    }
}

int main(void)
{
    omp_set_num_threads(1);
    const struct CMUnitTest tests[] = {cmocka_unit_test(gradients_match_finite_differences),
                                       cmocka_unit_test(gradients_of_gains_match_finite_differences),
                                       cmocka_unit_test(integer_products_keep_the_direction_of_the_gradient),
                                       cmocka_unit_test(a_sequence_sees_nothing_of_the_one_before),
                                       cmocka_unit_test(experts_that_come_in_turn_give_the_same_gradient)};
    int failures = 0;
    RUN_ON_EVERY_TIER(tests, failures)
    return failures;
}
