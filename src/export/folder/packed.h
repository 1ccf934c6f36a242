/* The packed modules of a checkpoint for another runtime, and the tensors that each becomes: M.weight_packed
 * and M.weight_scale for compressed-tensors, M.weight and M.scales for MLX, and so on. All calls are local.
 */
#pragma once

#include "base/file.h"
#include "store/source.h"

/* One matrix of the source, or several of one layout: the parts of a fused layer, whose rows follow one
 * another, or a stack of experts. Dense ones, and biases, make one tensor, whose whole name the module has.
 */
typedef struct {
    char *name;
    const nw_entry **matrices; /* [count] */
    int64_t count;
    bool is_stack;
} nw_module;

/* Start from {0}. */
typedef struct {
    nw_module *items;
    int64_t count;
    bool *takes; /* [entries of the source]: whether it lies in a module, or is left out */
} nw_modules;

/* Appends a matrix to the module of that name if that is one of the last few, and otherwise to a new one.
 * With a NULL name, it is only left out. */
nw_status nw_modules_add(nw_modules *modules, const nw_source *source, const char *name,
                         const nw_entry *matrix, bool is_stack);
/* Ends the additions. */
void nw_modules_sort(nw_modules *modules);
void nw_modules_free(nw_modules *modules);

/* Whether two matrices can lie in one module. */
bool nw_pack_alike(const nw_layout *one, const nw_layout *other);

/* Adds the module's tensors. `dtype` is the nw_dtype of 16-bit scales, or -1 for the matrix's own. */
nw_status nw_module_entries_add(nw_entries *entries, const nw_module *module, int dtype,
                                const char *file_name);

/* The module that a tensor of that name belongs to, or NULL. */
const nw_module *nw_module_of(const nw_modules *modules, const char *tensor);

/* Appends the data of `part`, one of the module's tensors, to `file`, in slices. */
nw_status nw_export_module_part(nw_source *source, const nw_module *module, const nw_entry *part,
                                nw_durable *file);
