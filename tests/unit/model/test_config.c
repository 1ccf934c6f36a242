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

static int64_t block_parameters(nw_config config)
{
    int64_t count = 0;
    for (int slot = 0; slot < NW_SLOTS; slot++)
        count += nw_slot_layout(&config, slot).rows * nw_slot_layout(&config, slot).columns;
    return count;
}

/* Each family's defaults are a published model, with a published size. */
static void defaults_give_the_known_models(void **state)
{
    (void)state;
    assert_int_equal(32 * block_parameters(parsed("llama", "")) + (2 * 32000 + 1) * 4096, 6738415616);
    assert_int_equal(32 * block_parameters(parsed("mistral", "")) + (2 * 32000 + 1) * 4096, 7241732096);
    assert_int_equal(12 * block_parameters(parsed("gpt2", "")) + (50257 + 1024 + 2) * 768, 124439808);
    nw_config gpt2 = parsed("gpt2", "'intermediate_size': 7, 'hidden_size': 48");
    assert_true(gpt2.tied_head && gpt2.intermediate == 192 && gpt2.dtype == NW_BF16);
    assert_string_equal(nw_matrix_gguf_name(&gpt2, NW_Q), "attn_qkv");
    assert_int_equal(parsed("qwen3", "'hidden_size': 64").head_dim, 128);
    assert_false(parsed("mistral", "'attention_bias': true").biased[NW_Q]);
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
    nw_config yarn = parsed("qwen2", "'rope_scaling': {'type': 'yarn', 'factor': 4}");
    assert_near(yarn.rope_magnitude, 1 + 0.1 * log(4), 1e-7);
    assert_near(yarn.rope_frequencies[0], 1, 0);
    assert_near(yarn.rope_frequencies[63], parsed("qwen2", "").rope_frequencies[63] / 4, 1e-12);
}

static void refusals_name_the_cause(void **state)
{
    (void)state;
    const char *const cases[][3] = {
        {"mixtral", "",
         "'mixtral' is not supported; the supported ones are llama, mistral, qwen2, qwen3, gpt2"},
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

static void workspaces_are_modest(void **state)
{
    (void)state;
    nw_config small = parsed("llama", "");
    nw_config large = parsed("llama", "'hidden_size': 8192, 'intermediate_size': 28672, "
                                      "'num_attention_heads': 64, 'num_key_value_heads': 8");
    assert_in_range(nw_workspace_bytes(&small, 4096, 2), 256 << 20, 300 << 20);
    assert_in_range(nw_workspace_bytes(&large, 4096, 16), 576 << 20, 720 << 20);
    assert_true(nw_workspace_bytes(&small, 8192, 2) <= 2 * nw_workspace_bytes(&small, 4096, 2));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(defaults_give_the_known_models), cmocka_unit_test(windows_follow_each_family),
        cmocka_unit_test(both_spellings_of_rope_agree),   cmocka_unit_test(refusals_name_the_cause),
        cmocka_unit_test(workspaces_are_modest),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
