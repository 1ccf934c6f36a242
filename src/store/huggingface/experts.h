/* Experts that a folder stacks in 3-D tensors. Everywhere else, each expert's matrix is a tensor of its own.
 */
#pragma once

#include "store/entry.h"

/* Puts the matrices of every stack in its place, under the names that their family is published with or, for
 * Granite, as P.block_sparse_moe.experts.N.gate_proj.weight and so on. `entries` are those of `folder`, and
 * are sorted before and after. */
nw_status nw_experts_unstack(const char *folder, nw_entries *entries);

/* Where the name of a routed expert's tensor has the expert's number. Zeros for any other name. */
typedef struct {
    int start, end;
} nw_expert_number;

nw_expert_number nw_experts_find_number(const char *name);

/* For exports, of the stacks that a family is published with. A stack holds its matrices one after another:
 * `parts` for each expert in turn. */
typedef struct {
    nw_entry_name name;
    int parts;
    int64_t position; /* of the matrix that was asked about */
} nw_stack_place;

/* False for a tensor that is published on its own. */
bool nw_experts_find_stack(const char *matrix, nw_stack_place *place);
/* The name of the matrix at `position`. False if `stack` names none. */
bool nw_experts_find_matrix(const char *stack, int64_t position, nw_entry_name *matrix);
