/* Granite, dense and with experts. */
#include "model/families/families.h"

/* clang-format off */
/* Its folders stack the experts; these are the names that a source shows them under. */
static const nw_tensor_names granite_moe_names = LLAMA_NAMES(
    LLAMA_ATTENTION_MODULES, {"ffn_gate_inp", "block_sparse_moe.router.layer"},
    MLP_MODULES("_exps", "block_sparse_moe.experts.#"));

const nw_family nw_granite_families[] = {
    {
        .model_type = "granite",
        .class_name = "GraniteForCausalLM",
        .gguf_architecture = "granite",
        .names = &nw_llama_names,
        .sublayers = nw_attention_and_mlp,
        .traits = {.reads_multipliers = true},
        .defaults = "{" LLAMA_DEFAULTS JSON("vocab_size": 32000, "intermediate_size": 11008,
                                            "max_position_embeddings": 2048) "}",
        .fixed = "{" LLAMA_FIXED JSON("use_sliding_window": false, "layer_types": null) "}",
    },
    {
        .model_type = "granitemoe",
        .class_name = "GraniteMoeForCausalLM",
        .gguf_architecture = "granitemoe",
        .names = &granite_moe_names,
        .sublayers = nw_attention_and_experts,
        .traits = {.reads_multipliers = true, .has_experts = true},
        .defaults = "{" LLAMA_DEFAULTS JSON("vocab_size": 32000, "intermediate_size": 11008,
                                            "max_position_embeddings": 2048, "num_local_experts": 8,
                                            "num_experts_per_tok": 2) "}",
        .fixed = "{" LLAMA_FIXED ALL_EXPERTS_FIXED JSON("use_sliding_window": false, "layer_types": null) "}",
    },
    {0},
};
/* clang-format on */
