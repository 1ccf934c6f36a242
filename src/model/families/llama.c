/* Llama, and what other families take from it. */
#include "model/families/families.h"

/* clang-format off */
const nw_tensor_names nw_llama_names = LLAMA_NAMES(LLAMA_ATTENTION_MODULES, MLP_MODULES("", "mlp"));

const nw_sublayer_kind *const nw_attention_and_mlp[] = {&nw_attention_sublayer, &nw_mlp_sublayer, NULL};
const nw_sublayer_kind *const nw_attention_and_experts[] = {
    &nw_attention_sublayer, &nw_mlp_sublayer, &nw_experts_sublayer, NULL};

const nw_spelling nw_num_experts_spellings[] = {{"num_local_experts", "num_experts", true}, {0}};

const nw_family nw_llama_families[] = {
    {
        .model_type = "llama",
        .class_name = "LlamaForCausalLM",
        .gguf_architecture = "llama",
        .names = &nw_llama_names,
        .sublayers = nw_attention_and_mlp,
        .defaults = "{" LLAMA_DEFAULTS JSON("vocab_size": 32000, "intermediate_size": 11008,
                                            "max_position_embeddings": 2048) "}",
        .fixed = "{" LLAMA_FIXED JSON("use_sliding_window": false, "layer_types": null) "}",
    },
    {0},
};
/* clang-format on */
