#include "export/folder/packed.h"

#include <stdlib.h>

#include "base/memory.h"
#include "base/numbers.h"
#include "base/stop.h"
#include "export/folder/stack.h"
#include "export/folder/tensor.h"

enum { SLICE_BYTES = 16 << 20, WORD_BYTES = 4 };

/* Takes over `header`, which is NULL after running out of memory. */
static nw_status add_part(nw_entries *entries, const nw_entry *matrix, const char *ending, json_t *header,
                          const char *file_name)
{
    char *name = nw_format("%s_%s", matrix->name, ending);
    nw_entry part;
    nw_status status = name && header ? nw_entry_from_header(name, header, file_name, &part)
                                      : nw_fail(NW_FAILED, "out of memory");
    if (status == NW_OK)
        status = nw_entries_add(entries, &part, file_name);
    json_decref(header);
    free(name);
    return status;
}

static json_t *matrix_header(const char *type, json_int_t rows, json_int_t columns)
{
    return json_pack("{ss s[II]}", "dtype", type, "shape", rows, columns);
}

nw_status nw_packed_entries_add(nw_entries *entries, const nw_entry *matrix, int dtype, const char *file_name)
{
    const nw_layout *layout = &matrix->layout;
    const int64_t words = nw_ceil_div(nw_integer_row_bytes(layout), WORD_BYTES);
    const char *scale_type = nw_element_of(dtype < 0 ? layout->dtype : (nw_dtype)dtype)->name;
    NW_TRY(add_part(entries, matrix, "shape", json_pack("{ss s[i]}", "dtype", "I64", "shape", 2), file_name));
    NW_TRY(add_part(entries, matrix, "packed", matrix_header("I32", layout->rows, words), file_name));
    return add_part(entries, matrix, "scale",
                    matrix_header(scale_type, layout->rows, layout->columns / layout->group), file_name);
}

/* Our rows are theirs, but for the zeros that fill their last word. `out` starts zeroed. */
static void pad_codes(const nw_tensor *slice, int64_t padded_bytes, uint8_t *out)
{
    const int64_t bytes = nw_integer_row_bytes(&slice->layout);
    for (int64_t row = 0; row < slice->layout.rows; row++)
        memcpy(out + row * padded_bytes, slice->codes + row * bytes, (size_t)bytes);
}

static nw_status convert_scales(const nw_source *source, const nw_tensor *slice, const nw_entry *part,
                                uint8_t *out)
{
    const int64_t count = slice->layout.rows * part->layout.columns;
    float *wide = nw_alloc(count, sizeof *wide);
    if (!wide)
        return NW_FAILED;
    nw_widen(slice->layout.dtype, slice->values, count, wide);
    nw_status status = nw_export_narrow(source, part, wide, slice->layout.rows, out);
    nw_free(wide);
    return status;
}

static nw_status write_rows(nw_source *source, const nw_entry *matrix, const nw_entry *part, nw_durable *file)
{
    const int64_t rows = matrix->layout.rows, row_bytes = nw_entry_bytes(part) / part->shape[0];
    const int64_t slice_rows = nw_min(nw_max(SLICE_BYTES / matrix->layout.columns, 1), rows);
    uint8_t *out = nw_alloc(slice_rows * row_bytes, 1);
    nw_status status = out ? NW_OK : NW_FAILED;
    for (int64_t first = 0; status == NW_OK && first < rows; first += slice_rows) {
        const int64_t count = nw_min(slice_rows, rows - first);
        nw_tensor slice = {0};
        status = nw_stop_status();
        if (status == NW_OK)
            status = nw_source_read_rows(source, matrix, first, count, &slice);
        if (status == NW_OK && part->is_weight)
            status = convert_scales(source, &slice, part, out);
        else if (status == NW_OK)
            pad_codes(&slice, row_bytes, out);
        if (status == NW_OK)
            status = nw_durable_append(file, out, count * row_bytes);
        nw_tensor_free(&slice);
    }
    nw_free(out);
    return status;
}

nw_status nw_export_packed_part(nw_source *source, const char *model_type, const nw_entry *part,
                                nw_durable *file)
{
    nw_entry_name name;
    (void)snprintf(name.text, sizeof name.text, "%.*s", (int)(strrchr(part->name, '_') - part->name),
                   part->name);
    const nw_entry *whole = nw_source_find(source, name.text);
    const nw_entry *matrix = whole ? whole : nw_stacked_entry(source, model_type, name.text, 0);
    int64_t shape[2] = {0, matrix->layout.columns};
    for (int64_t next = 1; matrix;
         matrix = whole ? NULL : nw_stacked_entry(source, model_type, name.text, next++)) {
        shape[0] += matrix->layout.rows;
        NW_TRY(part->rank == 1 ? NW_OK : write_rows(source, matrix, part, file));
    }
    return part->rank == 1 ? nw_durable_append(file, shape, sizeof shape) : NW_OK;
}
