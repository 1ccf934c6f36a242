/* A folder whose matrices are quantized already. A source shows each as one entry, and shows neither its
 * scales nor the config's quantization_config. The entry has the layout in which a store would keep the
 * matrix, so a model gives the same store from its folder and from its import.
 *
 * A kind of quantization is a row of src/encoding, a scheme in quantization.c, a form in quantized.c and a
 * case in packing.c. */
#pragma once

#include "base/memory.h"
#include "store/huggingface/packing.h"

/* Local. If the folder's config calls for a quantization, gives its matrices among `entries` their `packing`,
 * which comes from `pool`, and drops the entries of their scales. A stack of experts keeps its three
 * dimensions, for nw_experts_unstack. The entries are sorted before and after. If the model
 * `is_served`, the layers whose inputs compressed-tensors rounds get the scheme that does so. */
nw_status nw_quantized_attach(const char *folder, nw_file_reader reader, bool is_served, nw_entries *entries,
                              nw_pool *pool);

/* The entry of a matrix with this packing. It borrows both arguments. */
nw_entry nw_packed_entry(const char *name, const nw_packing *packing);
