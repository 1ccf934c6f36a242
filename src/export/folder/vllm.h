/* What vLLM asks of a compressed-tensors checkpoint beyond what transformers does. */
#pragma once

#include "export/format.h"

/* Local. Warns of the first layer that it could not load, and says over how many GPUs it can split the model.
 */
void nw_tell_of_vllm(const nw_export_subject *subject);
