/* The layers of a compressed-tensors folder whose inputs a server rounds. */
#pragma once

#include "store/huggingface/packing.h"

/* Local. Gives a packing the scheme of encoding/scheme.h that rounds as `inputs` says, which is a config
 * group's input_activations. `global_scale` is the module's input_global_scale, or NULL. Returns false, and
 * leaves the packing alone, if we have no such scheme. */
bool nw_round_inputs_as(const json_t *inputs, const nw_entry *global_scale, nw_packing *packing);
