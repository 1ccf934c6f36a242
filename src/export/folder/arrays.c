#include "export/folder/arrays.h"

#include "base/memory.h"
#include "base/numbers.h"
#include "base/stop.h"

enum { SLICE_BYTES = 64 << 20 };

static nw_status hold(nw_source *source, const nw_entry *matrix, int64_t first, int64_t count,
                      nw_held_rows *held)
{
    if (held->matrix == matrix && held->first == first)
        return NW_OK;
    nw_tensor_free(&held->rows);
    held->matrix = NULL;
    NW_TRY(nw_source_read_rows(source, matrix, first, count, &held->rows));
    held->matrix = matrix;
    held->first = first;
    return NW_OK;
}

static nw_status append(const nw_tensor *tensor, const nw_tensor_array *array, nw_durable *file)
{
    const int64_t bytes = nw_array_stored_bytes(array);
    if (!array->widened)
        return nw_durable_append(file, nw_array_data(tensor, array), bytes);
    void *narrow = nw_alloc(bytes + 1, 1);
    if (!narrow)
        return NW_FAILED;
    nw_narrow((nw_dtype)array->type, nw_array_data(tensor, array), nw_array_elements(array), narrow);
    const nw_status status = nw_durable_append(file, narrow, bytes);
    nw_free(narrow);
    return status;
}

nw_status nw_export_array(nw_source *source, const nw_entry *matrix, int part, nw_held_rows *held,
                          nw_durable *file)
{
    const nw_layout *layout = &matrix->layout;
    const int64_t slices =
        nw_layout_has_even_rows(layout) ? nw_ceil_div(nw_layout_bytes(layout), SLICE_BYTES) : 1;
    const int64_t slice_rows = nw_ceil_div(layout->rows, slices);
    for (int64_t first = 0; first < layout->rows; first += slice_rows) {
        NW_TRY(nw_stop_status());
        NW_TRY(hold(source, matrix, first, nw_min(slice_rows, layout->rows - first), held));
        nw_tensor_array arrays[NW_TENSOR_PARTS];
        nw_layout_arrays(&held->rows.layout, arrays);
        NW_TRY(append(&held->rows, &arrays[part], file));
        if (arrays[part].split == NW_ALL_ROWS)
            break;
    }
    return NW_OK;
}
