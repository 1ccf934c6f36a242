#include "export/folder/stack.h"

#include "export/folder/tensor.h"
#include "store/huggingface/experts.h"

/* NULL past the last. */
static const nw_entry *matrix_at(const nw_source *source, const char *stack, int64_t position)
{
    nw_entry_name name;
    return nw_experts_find_matrix(stack, position, &name) ? nw_source_find(source, name.text) : NULL;
}

static nw_status refuse_uneven(const nw_source *source, const char *stack)
{
    return nw_fail(NW_BAD_INPUT,
                   "%s: the experts of %s cannot be stacked, since one is missing or of another shape",
                   nw_source_path(source), stack);
}

nw_status nw_exported_entries_add(nw_entries *entries, const nw_source *source, const nw_entry *entry,
                                  int dtype)
{
    nw_entry exported = nw_exported_entry(entry, dtype);
    nw_stack_place place;
    if (!nw_experts_find_stack(entry->name, &place))
        return nw_entries_add(entries, &exported, nw_source_path(source));
    const char *stack = place.name.text;
    if (place.position > 0)
        return matrix_at(source, stack, place.position - 1) ? NW_OK : refuse_uneven(source, stack);
    int64_t count = 0;
    for (const nw_entry *matrix = entry; matrix; matrix = matrix_at(source, stack, ++count))
        if (!matrix->is_weight || matrix->layout.transposed || matrix->layout.rows != entry->layout.rows ||
            matrix->layout.columns != entry->layout.columns)
            return refuse_uneven(source, stack);
    if (count % place.parts != 0)
        return refuse_uneven(source, stack);
    /* Its layout stays that of one matrix. */
    exported.name = stack;
    exported.rank = 3;
    exported.shape[0] = count / place.parts;
    exported.shape[1] = exported.layout.rows * place.parts;
    exported.shape[2] = exported.layout.columns;
    exported.elements *= count;
    return nw_entries_add(entries, &exported, nw_source_path(source));
}

bool nw_is_exported_stack(const nw_entry *exported)
{
    return exported->rank == 3;
}

nw_status nw_export_stack(nw_source *source, const nw_entry *stack, nw_durable *file)
{
    const int64_t count = stack->shape[0] * stack->shape[1] / stack->layout.rows;
    for (int64_t position = 0; position < count; position++) {
        const nw_entry matrix =
            nw_exported_entry(matrix_at(source, stack->name, position), (int)stack->layout.dtype);
        NW_TRY(nw_export_tensor(source, &matrix, file));
    }
    return NW_OK;
}
