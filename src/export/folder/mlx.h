/* What writing and reading an MLX folder share. All calls are local. */
#pragma once

#include "model/model.h"

/* The tensor that a slot is, or is a part of, as mlx-lm names it within a block. */
nw_entry_name nw_mlx_tensor_name(const nw_model *model, const nw_slot *slot);

/* The config of the MLX folder at `path`, which has no blocks if that is anything else. */
nw_status nw_mlx_read_config(const char *path, nw_config *config);

/* The source has a tensor under the name of each slot of `model`, which is only described. *has_whole_norms
 * is whether the norms have had their 1 added already. */
nw_status nw_mlx_source_open(const char *path, const nw_model *model, nw_source **source,
                             bool *has_whole_norms);
