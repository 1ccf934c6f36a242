/* Experts that a folder stacks in one tensor, and a shared MLP whose gate and up it fuses. Everywhere else,
 * each matrix is a tensor of its own, [d_out, d_in]. */
#pragma once

#include "base/memory.h"
#include "store/entry.h"

/* Puts the matrices of every stack in its place, under the names that their family is published with or, for
 * Granite, as P.block_sparse_moe.experts.N.gate_proj.weight and so on. `entries` are those of `folder`, and
 * are sorted before and after. The packings of quantized matrices come from `pool`. */
nw_status nw_experts_unstack(const char *folder, nw_entries *entries, nw_pool *pool);

/* Where the name of a routed expert's tensor has the expert's number. Zeros for any other name. */
typedef struct {
    int start, end;
} nw_expert_number;

nw_expert_number nw_experts_find_number(const char *name);

/* How a tensor holds several: `parts` for each expert in turn. */
typedef struct {
    int parts;
    bool has_experts;   /* else it lacks their dimension, and holds the parts of one MLP */
    bool holds_biases;  /* else matrices */
    bool alternates;    /* the parts take turns by row, and do not follow one another */
    bool is_transposed; /* an expert is [d_in, parts * d_out], unless it is quantized */
} nw_stack_form;

/* For exports, of the stacks that the family of `model_type` is published with. */
typedef struct {
    nw_entry_name name;
    nw_stack_form form;
    int64_t position; /* of the matrix that was asked about */
} nw_stack_place;

/* False for a tensor that is published on its own. */
bool nw_experts_find_stack(const char *model_type, const char *matrix, nw_stack_place *place);
/* The name of the matrix at `position`, and the stack's form. False if `stack` names none, or if it lacks
 * experts and `position` is past its parts. */
bool nw_experts_find_matrix(const char *model_type, const char *stack, int64_t position,
                            nw_entry_name *matrix, nw_stack_form *form);
