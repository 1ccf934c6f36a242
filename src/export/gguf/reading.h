/* Anyone's GGUF of a model that we know, read by the list of tensors that we would write for it. */
#pragma once

#include "model/model.h"

/* Local. `model` is only described. Its slots gain the biases and the head that the file has beyond its
 * config, and the source has a tensor under each slot's name. The norms are as the file has them, with any 1
 * added. Refuses, by name, a file of another model. */
nw_status nw_gguf_source_open(const char *path, nw_model *model, nw_source **source);
