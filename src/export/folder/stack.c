#include "export/folder/stack.h"

#include "base/stop.h"
#include "export/folder/tensor.h"
#include "store/huggingface/experts.h"

const nw_entry *nw_stacked_entry(const nw_source *source, const char *model_type, const char *stack,
                                 int64_t position)
{
    nw_entry_name name;
    nw_stack_form form;
    return nw_experts_find_matrix(model_type, stack, position, &name, &form)
               ? nw_source_find(source, name.text)
               : NULL;
}

static nw_status refuse_uneven(const nw_source *source, const char *stack)
{
    return nw_fail(NW_BAD_INPUT,
                   "%s: the experts of %s cannot be stacked, since one is missing or of another shape",
                   nw_source_path(source), stack);
}

/* The layout stays that of one matrix. */
static void give_shape(nw_entry *stack, nw_stack_form form, int64_t count)
{
    const nw_layout *one = &stack->layout;
    const int64_t height = form.parts * (form.holds_biases ? one->columns : one->rows);
    stack->rank = 0;
    if (form.has_experts)
        stack->shape[stack->rank++] = count / form.parts;
    stack->shape[stack->rank++] = form.is_transposed ? one->columns : height;
    if (!form.holds_biases)
        stack->shape[stack->rank++] = form.is_transposed ? height : one->columns;
    stack->elements *= count;
}

nw_status nw_exported_entries_add(nw_entries *entries, const nw_source *source, const char *model_type,
                                  const nw_entry *entry, int dtype)
{
    nw_entry exported = nw_exported_entry(entry, dtype);
    nw_stack_place place;
    if (!nw_experts_find_stack(model_type, entry->name, &place))
        return nw_entries_add(entries, &exported, nw_source_path(source));
    const char *stack = place.name.text;
    if (place.position > 0)
        return nw_stacked_entry(source, model_type, stack, place.position - 1) ? NW_OK
                                                                               : refuse_uneven(source, stack);
    int64_t count = 0;
    for (const nw_entry *matrix = entry; matrix;
         matrix = nw_stacked_entry(source, model_type, stack, ++count))
        if (!matrix->is_weight || matrix->layout.transposed || matrix->layout.rows != entry->layout.rows ||
            matrix->layout.columns != entry->layout.columns ||
            !matrix->layout.is_vector == place.form.holds_biases)
            return refuse_uneven(source, stack);
    if (count % place.form.parts != 0)
        return refuse_uneven(source, stack);
    exported.name = stack;
    give_shape(&exported, place.form, count);
    return nw_entries_add(entries, &exported, nw_source_path(source));
}

/* Puts a matrix or a bias among the other parts of its expert, in expert[parts * elements]. */
static nw_status place_part(nw_source *source, const nw_entry *entry, nw_stack_form form, int64_t part,
                            float *expert)
{
    nw_tensor tensor;
    NW_TRY(nw_source_read(source, entry, &tensor));
    const int64_t rows = form.holds_biases ? tensor.layout.columns : tensor.layout.rows,
                  columns = entry->elements / rows;
    float *values = nw_alloc(entry->elements, sizeof *values);
    if (values) {
        nw_tensor_widen_rows(&tensor, 0, tensor.layout.rows, values);
#pragma omp parallel for schedule(static)
        for (int64_t row = 0; row < rows; row++) {
            const int64_t place = form.alternates ? row * form.parts + part : part * rows + row;
            for (int64_t j = 0; j < columns; j++)
                expert[form.is_transposed ? j * rows * form.parts + place : place * columns + j] =
                    values[row * columns + j];
        }
    }
    const nw_status status = values ? NW_OK : NW_FAILED;
    nw_free(values);
    nw_tensor_free(&tensor);
    return status;
}

static nw_status write_rearranged(nw_source *source, const char *model_type, const nw_entry *stack,
                                  nw_stack_form form, nw_pool *pool, nw_durable *file)
{
    const int64_t experts = stack->shape[0], bytes = nw_entry_bytes(stack) / experts;
    float *wide = NW_NEW(pool, float, stack->elements / experts);
    uint8_t *narrow = NW_NEW(pool, uint8_t, bytes);
    NW_TRY(nw_pool_status(pool));
    for (int64_t expert = 0; expert < experts; expert++) {
        NW_TRY(nw_stop_status());
        for (int part = 0; part < form.parts; part++)
            NW_TRY(place_part(source,
                              nw_stacked_entry(source, model_type, stack->name, expert * form.parts + part),
                              form, part, wide));
        NW_TRY(nw_export_narrow(source, stack, wide, form.parts * stack->layout.rows, narrow));
        NW_TRY(nw_durable_append(file, narrow, bytes));
    }
    return NW_OK;
}

nw_status nw_export_stack(nw_source *source, const char *model_type, const nw_entry *stack, nw_durable *file)
{
    nw_stack_form form = {0};
    (void)nw_experts_find_matrix(model_type, stack->name, 0, &(nw_entry_name){""}, &form);
    if (form.alternates || form.is_transposed) {
        nw_pool pool = {0};
        const nw_status status = write_rearranged(source, model_type, stack, form, &pool, file);
        nw_pool_free(&pool);
        return status;
    }
    const int64_t count = stack->elements / (stack->layout.rows * stack->layout.columns);
    for (int64_t position = 0; position < count; position++) {
        const nw_entry matrix = nw_exported_entry(nw_stacked_entry(source, model_type, stack->name, position),
                                                  (int)stack->layout.dtype);
        NW_TRY(nw_export_tensor(source, &matrix, file));
    }
    return NW_OK;
}
