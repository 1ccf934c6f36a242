#include <stdio.h>

#include "../kernels/dense_check.h"
#include "model/block.h"

static nw_status parse(const char *type, const char *keys, nw_config *config)
{
    char json[1024];
    int size = snprintf(json, sizeof json, "{\"model_type\": \"%s\"%s%s}", type, *keys ? ", " : "", keys);
    for (char *quote = json; (quote = strchr(quote, '\'')) != NULL;)
        *quote = '"';
    return nw_config_parse(json, size, "config.json", config);
}

static nw_config parsed(const char *type, const char *keys)
{
    nw_config config;
    assert_ok(parse(type, keys, &config));
    return config;
}

static int64_t block_parameters(const char *type)
{
    nw_config config = parsed(type, "");
    nw_pool pool = {0};
    nw_block_shape shape;
    assert_ok(nw_block_describe(&config, 0, &pool, &shape));
    int64_t count = 0;
    for (int slot = 0; slot < shape.slot_count; slot++)
        count += shape.slots[slot].layout.rows * shape.slots[slot].layout.columns;
    nw_pool_free(&pool);
    return count;
}

/* The names are those of the published checkpoints, and of llama.cpp's files of them. */
static void a_block_describes_its_matrices_and_sites(void **state)
{
    (void)state;
    static const char *const names[][2] = {{"transformer.h.3.attn.c_attn.weight", "blk.3.attn_qkv.weight"},
                                           {"transformer.h.3.attn.c_proj.weight", "blk.3.attn_output.weight"},
                                           {"transformer.h.3.mlp.c_fc.weight", "blk.3.ffn_up.weight"},
                                           {"transformer.h.3.mlp.c_proj.weight", "blk.3.ffn_down.weight"}};
    nw_pool pool = {0};
    nw_config gpt2 = parsed("gpt2", ""), mistral = parsed("mistral", "");
    nw_block_shape shape;
    assert_ok(nw_block_describe(&gpt2, 3, &pool, &shape));
    assert_int_equal(shape.matrix_count, NW_COUNT(names));
    for (int matrix = 0; matrix < shape.matrix_count; matrix++) {
        assert_string_equal(shape.slots[matrix].name, names[matrix][0]);
        assert_string_equal(nw_gguf_name(&shape.slots[matrix], 3).text, names[matrix][1]);
        assert_int_equal(shape.slots[shape.slots[matrix].bias].layout.columns,
                         shape.slots[matrix].layout.rows);
    }
    assert_ok(nw_block_describe(&mistral, 0, &pool, &shape));
    assert_int_equal(nw_site_of(&shape, nw_find_slot(&shape, "attn_v"))->matrices, 3);
    assert_false(nw_site_of(&shape, nw_find_slot(&shape, "ffn_up"))->feeds_stream);
    const nw_site *last = nw_site_of(&shape, nw_find_slot(&shape, "ffn_down"));
    assert_true(last->feeds_stream && last->width == 14336 && last->offset == 12288);
    nw_pool_free(&pool);
}

/* Each family's defaults are a published model, with a published size. */
static void defaults_give_the_known_models(void **state)
{
    (void)state;
    assert_int_equal(32 * block_parameters("llama") + (2 * 32000 + 1) * 4096, 6738415616);
    assert_int_equal(32 * block_parameters("mistral") + (2 * 32000 + 1) * 4096, 7241732096);
    assert_int_equal(12 * block_parameters("gpt2") + (50257 + 1024 + 2) * 768, 124439808);
    nw_config gpt2 = parsed("gpt2", "'intermediate_size': 7, 'hidden_size': 48");
    assert_true(gpt2.tied_head && gpt2.intermediate == 192 && gpt2.dtype == NW_BF16);
    nw_config config;
    assert_ok(parse("qwen3", "'hidden_size': 64", &config));
    assert_int_equal(config.head_dim, 128);
    assert_ok(parse("mistral", "'attention_bias': true", &config));
    assert_false(config.attention_bias);
}

static void windows_follow_each_family(void **state)
{
    (void)state;
    const struct {
        const char *type, *keys;
        int64_t first, second;
    } cases[] = {
        {"llama", "'sliding_window': 9", INT64_MAX, INT64_MAX},
        {"mistral", "", 4096, 4096},
        {"mistral", "'sliding_window': null", INT64_MAX, INT64_MAX},
        {"qwen2", "'sliding_window': 9, 'max_window_layers': 0", INT64_MAX, INT64_MAX},
        {"qwen2", "'sliding_window': 9, 'max_window_layers': 1, 'use_sliding_window': true", INT64_MAX, 9},
        {"qwen3",
         "'use_sliding_window': true, 'num_hidden_layers': 2, 'layer_types': ['sliding_attention', "
         "'full_attention']",
         4096, INT64_MAX},
    };
    for (size_t i = 0; i < NW_COUNT(cases); i++) {
        nw_config config = parsed(cases[i].type, cases[i].keys);
        assert_int_equal(nw_attention_window(&config, 0), cases[i].first);
        assert_int_equal(nw_attention_window(&config, 1), cases[i].second);
    }
}

static void both_spellings_of_rope_agree(void **state)
{
    (void)state;
    nw_config old = parsed("llama", "'rope_theta': 500000, 'rope_scaling': {'type': 'linear', 'factor': 4}");
    nw_config new =
        parsed("llama", "'rope_parameters': {'rope_type': 'linear', 'rope_theta': 5e5, 'factor': 4.0}");
    assert_memory_equal(&old, &new, sizeof old);
    assert_near(old.rope_frequencies[32], 0.25 / sqrt(5e5), 1e-10);
}

static void yarn_slows_only_the_low_frequencies(void **state)
{
    (void)state;
    nw_config yarn = parsed("qwen2", "'rope_scaling': {'type': 'yarn', 'factor': 4}");
    assert_near(yarn.rope_magnitude, 1 + 0.1 * log(4), 1e-7);
    assert_near(yarn.rope_frequencies[0], 1, 0);
    assert_near(yarn.rope_frequencies[63], parsed("qwen2", "").rope_frequencies[63] / 4, 1e-12);
}

static void refusals_name_the_cause(void **state)
{
    (void)state;
    const char *const cases[][3] = {
        {"mamba", "", "'mamba' is not supported; the nearest that we have is "},
        {"gemma3", "", "text_config"},
        {"gemma3_text", "'use_bidirectional_attention': true", "use_bidirectional_attention"},
        {"phi3", "'rope_scaling': {'type': 'longrope', 'short_factor': [1]}",
         "short_factor must be a list of 48"},
        {"deepseek_v3", "'qk_rope_head_dim': 7", "qk_rope_head_dim"},
        {"llama", "'quantization_config': {'quant_method': 'awq'}", "awq"},
        {"llama", "'hidden_act': 'mish'", "'mish'"},
        {"llama", "'rope_scaling': {'type': 'dynamic', 'factor': 2}", "'dynamic'"},
        {"llama", "'rope_scaling': {'type': 'llama3', 'factor': 2}", "low_freq_factor"},
        {"llama", "'rope_scaling': 3", "rope_scaling"},
        {"llama", "'rope_parameters': {'full_attention': {}}", "layer type"},
        {"llama", "'rope_theta': 0", "rope_theta"},
        {"llama", "'partial_rotary_factor': 0.5", "partial_rotary_factor"},
        {"llama", "'head_dim': 7", "head_dim"},
        {"llama", "'head_dim': 2048", "head_dim"},
        {"llama", "'hidden_size': 1e18", "hidden_size"},
        {"llama", "'hidden_size': '64'", "hidden_size"},
        {"llama", "'num_attention_heads': 0", "num_attention_heads"},
        {"llama", "'num_key_value_heads': 5", "num_key_value_heads"},
        {"llama", "'num_hidden_layers': 1.5", "num_hidden_layers"},
        {"llama", "'mlp_bias': 'no'", "mlp_bias"},
        {"llama", "'is_causal': false", "is_causal"},
        {"qwen3", "'layer_types': ['full_attention']", "layer_types"},
        {"qwen3", "'num_hidden_layers': 1, 'layer_types': ['linear_attention']", "'linear_attention'"},
        {"qwen3", "'num_hidden_layers': 1, 'layer_types': ['sliding_attention']", "use_sliding_window"},
        {"gpt2", "'n_head': 5", "n_embd must be a multiple of n_head"},
        {"gpt2", "'n_layer'", "JSON"},
    };
    for (size_t i = 0; i < NW_COUNT(cases); i++) {
        nw_config config;
        assert_int_equal(parse(cases[i][0], cases[i][1], &config), NW_BAD_INPUT);
        if (!strstr(nw_message(), "config.json") || !strstr(nw_message(), cases[i][2]))
            fail_msg("\"%s\" does not say \"%s\"", nw_message(), cases[i][2]);
    }
}

/* Besides one copy of the hidden states, which a pass without an output needs between its sublayers. */
static int64_t workspace_bytes(const nw_config *config, int64_t tokens, int threads)
{
    nw_pool pool = NW_COUNTING_POOL;
    assert_null(nw_workspace_create(config, tokens, threads, NW_PRECISION_F32, &pool));
    return pool.bytes - tokens * config->state_width * (int64_t)sizeof(float);
}

static void workspaces_are_modest(void **state)
{
    (void)state;
    nw_config small = parsed("llama", "");
    nw_config large = parsed("llama", "'hidden_size': 8192, 'intermediate_size': 28672, "
                                      "'num_attention_heads': 64, 'num_key_value_heads': 8");
    assert_in_range(workspace_bytes(&small, 4096, 2), 256 << 20, 300 << 20);
    assert_in_range(workspace_bytes(&large, 4096, 16), 576 << 20, 720 << 20);
    nw_config latent = parsed("deepseek_v3", "");
    assert_in_range(workspace_bytes(&latent, 4096, 16), 1000 << 20, 1200 << 20);
    assert_true(workspace_bytes(&small, 8192, 2) <= 2 * workspace_bytes(&small, 4096, 2));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(defaults_give_the_known_models),
        cmocka_unit_test(windows_follow_each_family),
        cmocka_unit_test(both_spellings_of_rope_agree),
        cmocka_unit_test(yarn_slows_only_the_low_frequencies),
        cmocka_unit_test(refusals_name_the_cause),
        cmocka_unit_test(workspaces_are_modest),
        cmocka_unit_test(a_block_describes_its_matrices_and_sites),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
