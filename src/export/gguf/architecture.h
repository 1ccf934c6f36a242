/* How llama.cpp runs each family. metadata.h has the call that writes its keys. */
#pragma once

#include "model/shape.h"

/* As general.architecture has it. Unlike nw_gguf_architecture, it depends on the kinds of the blocks. */
const char *nw_gguf_architecture_name(const nw_config *config);

bool nw_gguf_has_architecture(const nw_config *config);

/* As nw_gguf_name, but for the tensors that this architecture names in its own way. */
nw_tensor_name nw_gguf_tensor_name(const nw_config *config, const nw_slot *slot, int64_t block);

/* Whether its RoPE turns features 2i and 2i + 1 together, where ours turns a head's two halves. */
bool nw_gguf_pairs_neighbours(const nw_config *config);

/* Whether it takes DeltaNet's value heads in another order than ours. */
bool nw_gguf_tiles_value_heads(const nw_config *config);

/* Whether the file must hold a head, even one that is the embedding table. */
bool nw_gguf_needs_head(const nw_config *config);

/* Whether the file needs the tensor rope_freqs, whose values are nw_rope_divisor's. */
bool nw_gguf_has_rope_divisors(const nw_config *config);
