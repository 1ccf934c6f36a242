/* A model as its runtime would run it, whoever wrote it, to be scored. It may be a store, a folder, or a
 * GGUF. A compressed-tensors folder rounds its layers' inputs, and an MLX folder is taken too. All calls are
 * local. */
#pragma once

#include "model/model.h"

/* As nw_model_open. A GGUF goes by the config and the tokenizer of `original`, which others may leave NULL.
 */
nw_status nw_model_open_served(const char *path, const char *original, nw_model *model);

/* The source of such a model once more, from its config. */
nw_status nw_source_open_served(const char *path, const nw_config *config, nw_source **source);
