/* How llama.cpp runs each family. metadata.h has the call that writes its keys. */
#pragma once

#include "model/shape.h"

/* If llama.cpp wants the rows of this matrix, or the elements of its bias, in another order: the size of a
 * head, within which the two halves are interleaved. Otherwise 0. */
int64_t nw_gguf_interleaved_head(const nw_config *config, const nw_slot *slot);

/* Whether the file must hold a head, even one that is the embedding table. */
bool nw_gguf_needs_head(const nw_config *config);

/* Whether the file needs the tensor rope_freqs, whose values are nw_rope_divisor's. */
bool nw_gguf_has_rope_divisors(const nw_config *config);
