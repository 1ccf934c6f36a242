/* Gemma. */
#include "model/families/families.h"

/* clang-format off */
static const nw_tensor_names gemma_names = LLAMA_NAMES(GEMMA_MODULES);

static const nw_spelling gemma_spellings[] = {{"hidden_act", "hidden_activation", false}, {0}};

#define GEMMA_DEFAULTS JSON("hidden_size": 2304, "intermediate_size": 9216, "num_hidden_layers": 26, \
                            "num_attention_heads": 8, "num_key_value_heads": 4, "head_dim": 256, \
                            "hidden_activation": "gelu_pytorch_tanh", "rms_norm_eps": 1e-6, \
                            "tie_word_embeddings": true, "query_pre_attn_scalar": 256, "sliding_window": 4096,)
#define GEMMA_FIXED LLAMA_FIXED JSON("mlp_bias": false, "use_sliding_window": true, "max_window_layers": 0,)
#define GEMMA_TRAITS .norms_add_one = true, .post_norms = true, .scales_embeddings = true, \
    .reads_query_scalar = true, .reads_soft_caps = true, .window_rule = NW_WINDOWS_BUT_EVERY_PERIOD
#define GEMMA3_ROW \
    .gguf_architecture = "gemma3", .names = &gemma_names, .sublayers = nw_attention_and_mlp, \
    .traits = {GEMMA_TRAITS, .head_norms = true, .rope_by_layer_type = true}, .spellings = gemma_spellings, \
    .defaults = "{" GEMMA_DEFAULTS JSON("vocab_size": 262208, "max_position_embeddings": 131072, \
                                        "sliding_window_pattern": 6) "}"

const nw_family nw_gemma_families[] = {
    {
        .model_type = "gemma2",
        .class_name = "Gemma2ForCausalLM",
        .gguf_architecture = "gemma2",
        .names = &gemma_names,
        .sublayers = nw_attention_and_mlp,
        .traits = {GEMMA_TRAITS},
        .spellings = gemma_spellings,
        .defaults = "{" GEMMA_DEFAULTS JSON("vocab_size": 256000, "max_position_embeddings": 8192,
                                            "attn_logit_softcapping": 50, "final_logit_softcapping": 30) "}",
        .fixed = "{" GEMMA_FIXED JSON("sliding_window_pattern": 2) "}",
    },
    /* In transformers, Gemma 3 never caps its attention, nor does the multimodal class cap its logits. */
    {
        .model_type = "gemma3_text",
        .class_name = "Gemma3ForCausalLM",
        GEMMA3_ROW,
        .fixed = "{" GEMMA_FIXED JSON("attn_logit_softcapping": null) "}",
    },
    {
        .model_type = "gemma3",
        .class_name = "Gemma3ForConditionalGeneration",
        GEMMA3_ROW,
        .is_multimodal = true,
        .fixed = "{" GEMMA_FIXED JSON("attn_logit_softcapping": null, "final_logit_softcapping": null) "}",
    },
    {0},
};
/* clang-format on */
