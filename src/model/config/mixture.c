/* The keys of a mixture of experts. */
#include "base/numbers.h"
#include "model/config/keys.h"
#include "model/routing.h"

static void read_blocks(nw_keys *keys, nw_config *config)
{
    const int64_t step = nw_key_integer(keys, "decoder_sparse_step", 1, 1, INT32_MAX);
    const int64_t first = nw_key_integer(keys, "first_k_dense_replace", 0, 0, INT32_MAX);
    for (int64_t block = first; block < config->blocks; block++)
        config->mixture.in_block[block] = (block + 1) % step == 0;
    const json_t *plain = nw_key(keys, "mlp_only_layers");
    bool is_list = !plain || json_is_array(plain);
    for (size_t i = 0; i < json_array_size(plain); i++) {
        const json_int_t block = json_integer_value(json_array_get(plain, i));
        is_list &= json_is_integer(json_array_get(plain, i));
        if (block >= 0 && block < config->blocks)
            config->mixture.in_block[block] = false;
    }
    if (!is_list)
        nw_keys_refuse(keys, "mlp_only_layers must be a list of layer numbers");
}

void nw_read_mixture(nw_keys *keys, nw_config *config)
{
    nw_mixture *mixture = &config->mixture;
    mixture->routed = nw_key_integer(keys, "num_local_experts", 0, 1, NW_MAX_EXPERTS);
    mixture->chosen =
        nw_key_integer(keys, "num_experts_per_tok", 0, 1, nw_min(mixture->routed, NW_MAX_ROUTES - 1));
    mixture->width = nw_key_integer(keys, "moe_intermediate_size", config->intermediate, 1, NW_MAX_WIDTH);
    mixture->shared_count = nw_key_integer(keys, "n_shared_experts", 0, 0, NW_MAX_EXPERTS);
    mixture->shared_width = nw_key_integer(keys, "shared_expert_intermediate_size",
                                           mixture->shared_count * mixture->width, 0, NW_MAX_WIDTH);
    mixture->groups = nw_key_integer(keys, "n_group", 1, 1, mixture->routed);
    mixture->chosen_groups = nw_key_integer(keys, "topk_group", mixture->groups, 1, mixture->groups);
    mixture->sigmoid = strcmp(nw_key_text(keys, "scoring_func", ""), "sigmoid") == 0;
    mixture->normalized = nw_key_flag(keys, "norm_topk_prob");
    mixture->scale = (float)nw_key_number(keys, "routed_scaling_factor", 1, 1e-6, 1e6);
    const int64_t members = mixture->routed / mixture->groups;
    if (mixture->groups > 1 && (mixture->routed % mixture->groups || members < 2 ||
                                mixture->chosen > members * mixture->chosen_groups))
        nw_keys_refuse(keys,
                       "n_group (%lld) must divide the %lld experts into groups of at least 2, and "
                       "topk_group of them must hold "
                       "num_experts_per_tok",
                       (long long)mixture->groups, (long long)mixture->routed);
    mixture->biased_choice = nw_family_of(config)->traits.biased_choice;
    mixture->gates_shared = nw_family_of(config)->traits.gated_shared_expert && mixture->shared_width > 0;
    mixture->routed_ends = mixture->shared_ends = (nw_expert_ends){.width = config->hidden};
    read_blocks(keys, config);
}

/* Where the routed experts have an input and an output of their own, those follow the shared expert's. */
void nw_place_mixture(nw_config *config)
{
    nw_mixture *mixture = &config->mixture;
    if (!mixture->routed)
        return;
    const bool are_apart = mixture->is_latent || mixture->has_own_norms;
    mixture->routed_ends.input = are_apart ? config->hidden : 0;
    mixture->input_floats = mixture->output_floats = mixture->routed_ends.input + mixture->routed_ends.width;
    if (!are_apart && nw_adds_results(config))
        return;
    config->places.sums = mixture->shared_ends.output = nw_add_to_state(config, mixture->output_floats);
    config->places.pending = nw_add_to_state(config, 1);
    mixture->routed_ends.output = config->places.sums + mixture->routed_ends.input;
}
