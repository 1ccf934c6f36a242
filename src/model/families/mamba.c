/* The keys of Mamba-2, which Granite 4 and Nemotron-H share. */
#include "model/families/families.h"

void nw_read_mamba(nw_keys *keys, nw_config *config, int64_t head_dim, nw_activation activation)
{
    nw_recurrence *recurrence = &config->recurrence;
    *recurrence =
        (nw_recurrence){.scan = {nw_key_width(keys, "mamba_n_heads", NW_MAX_HEADS),
                                 nw_key_width(keys, "mamba_n_groups", NW_MAX_HEADS),
                                 nw_key_width(keys, "mamba_d_state", NW_MAX_HEAD_DIM), head_dim, false},
                        .taps = nw_key_width(keys, "mamba_d_conv", NW_PANEL),
                        .activation = activation,
                        .gate_activation = NW_SILU,
                        .convolution_bias = nw_key_flag(keys, "mamba_conv_bias"),
                        .projection_bias = nw_key_flag(keys, "mamba_proj_bias"),
                        .most_step = INFINITY};
    if (recurrence->scan.heads % recurrence->scan.key_heads)
        nw_keys_refuse(keys, "%s must be a multiple of %s", nw_key_name(keys, "mamba_n_heads"),
                       nw_key_name(keys, "mamba_n_groups"));
    /* Infinity has several spellings in JSON, none of which is a number within f32's range. */
    const json_t *limits = nw_key(keys, "mamba_dt_limit");
    const double least = json_number_value(json_array_get(limits, 0)),
                 most = json_number_value(json_array_get(limits, 1));
    if (limits &&
        (json_array_size(limits) != 2 || !(least >= 0 && least < 1e30) || (most != 0 && most < least)))
        nw_keys_refuse(keys, "%s must be a list of the least and the largest step",
                       nw_key_name(keys, "mamba_dt_limit"));
    else
        recurrence->least_step = (float)least;
    if (most > 0 && most < 1e30)
        recurrence->most_step = (float)most;
}
