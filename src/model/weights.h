/* The only way to a model's weights. Behind it are the names that other tools give them, their stacks and
 * their packing, and any transform that the job has set. All calls are local, and for the rank that has the
 * model's source. A tensor is left zeroed if it is absent, and on failure. */
#pragma once

#include "model/model.h"

/* NULL for an absent tensor. */
const nw_entry *nw_model_entry(const nw_model *model, const nw_slot *slot);

/* Reads a tensor in its slot's layout. */
nw_status nw_model_read(const nw_model *model, const nw_slot *slot, nw_tensor *tensor);
/* The same in place of a tensor that may be zeroed, as nw_source_read_over. */
nw_status nw_model_read_over(const nw_model *model, const nw_slot *slot, nw_tensor *tensor);
/* Some rows of a tensor that its source does not hold transposed. */
nw_status nw_model_read_rows(const nw_model *model, const nw_slot *slot, nw_range rows, nw_tensor *tensor);
/* All but the experts' matrices. */
nw_status nw_model_read_block(const nw_model *model, int64_t index, nw_block *block);

/* A hint that a tensor will be read soon. */
void nw_model_expect(const nw_model *model, const nw_slot *slot);

/* Whether those calls give something else than the source holds. */
bool nw_model_transforms(const nw_model *model, const nw_slot *slot);
