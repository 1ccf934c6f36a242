#include "export/folder/tensor.h"

#include <math.h>
#include <omp.h>

#include "base/memory.h"
#include "base/numbers.h"
#include "base/stop.h"

enum { SLICE_BYTES = 16 << 20 };

nw_entry nw_exported_entry(const nw_entry *entry, int dtype)
{
    if (!entry->is_weight)
        return *entry;
    const nw_layout *stored = &entry->layout;
    const nw_layout layout = {.encoding = NW_DENSE,
                              .dtype = dtype < 0 ? stored->dtype : (nw_dtype)dtype,
                              .rows = stored->transposed ? stored->columns : stored->rows,
                              .columns = stored->transposed ? stored->rows : stored->columns,
                              .is_vector = stored->is_vector};
    return nw_entry_from_layout(entry->name, &layout);
}

static nw_status copy_unchanged(nw_source *source, const nw_entry *entry, nw_durable *file)
{
    const int64_t bytes = nw_entry_bytes(entry);
    void *slice = nw_alloc(nw_min(bytes, SLICE_BYTES) + 1, 1);
    nw_status status = slice ? NW_OK : NW_FAILED;
    for (int64_t offset = 0; status == NW_OK && offset < bytes; offset += SLICE_BYTES) {
        int64_t size = nw_min(SLICE_BYTES, bytes - offset);
        status = nw_stop_status();
        if (status == NW_OK)
            status = nw_source_read_checked(source, entry, offset, size, slice);
        if (status == NW_OK)
            status = nw_durable_append(file, slice, size);
    }
    nw_free(slice);
    return status;
}

typedef struct {
    nw_source *source;
    const nw_entry *entry, *exported;
    nw_tensor whole;    /* read only if is_read_whole */
    float *stored_rows; /* if transposed: [threads, entry's columns] */
    float *wide;        /* [slice rows, columns] */
    uint8_t *narrow;    /* the same in the export's type */
} conversion;

static bool is_read_whole(const nw_entry *entry)
{
    return !nw_layout_has_even_rows(&entry->layout) || entry->layout.transposed;
}

static void widen_rows(const nw_tensor *tensor, int64_t first, int64_t count, float *out)
{
#pragma omp parallel for schedule(static)
    for (int64_t row = 0; row < count; row++)
        nw_tensor_widen_rows(tensor, first + row, 1, out + row * tensor->layout.columns);
}

static void widen_columns(const conversion *work, int64_t first, int64_t count)
{
    const nw_layout *stored = &work->whole.layout;
#pragma omp parallel for schedule(static)
    for (int64_t row = 0; row < stored->rows; row++) {
        float *values = work->stored_rows + omp_get_thread_num() * stored->columns;
        nw_tensor_widen_rows(&work->whole, row, 1, values);
        for (int64_t column = 0; column < count; column++)
            work->wide[column * stored->rows + row] = values[first + column];
    }
}

static nw_status widen_slice(const conversion *work, int64_t first, int64_t count)
{
    if (work->entry->layout.transposed) {
        widen_columns(work, first, count);
    } else if (is_read_whole(work->entry)) {
        widen_rows(&work->whole, first, count, work->wide);
    } else {
        nw_tensor slice;
        NW_TRY(nw_source_read_rows(work->source, work->entry, first, count, &slice));
        widen_rows(&slice, 0, count, work->wide);
        nw_tensor_free(&slice);
    }
    return NW_OK;
}

nw_status nw_export_narrow(const nw_source *source, const nw_entry *exported, const float *wide, int64_t rows,
                           uint8_t *narrow)
{
    const nw_dtype dtype = exported->layout.dtype;
    const int64_t columns = exported->layout.columns;
    const float too_large = dtype == NW_F16 ? 65520.0F : INFINITY; /* the least that rounds to infinity */
    int64_t overflows = 0;
#pragma omp parallel for schedule(static) reduction(+ : overflows)
    for (int64_t row = 0; row < rows; row++) {
        const float *values = wide + row * columns;
        for (int64_t column = 0; column < columns; column++)
            overflows += !(fabsf(values[column]) < too_large);
        nw_narrow(dtype, values, columns, narrow + row * columns * nw_dtype_bytes(dtype));
    }
    if (overflows > 0)
        return nw_fail(NW_BAD_INPUT, "%s: tensor %s has a value too large for %s%s", nw_source_path(source),
                       exported->name, nw_dtype_name(dtype),
                       dtype == NW_F16 ? "; export with --dtype bf16 or f32" : "");
    return NW_OK;
}

static nw_status convert(conversion *work, nw_pool *pool, nw_durable *file)
{
    const nw_layout *layout = &work->exported->layout;
    const int64_t row_bytes = layout->columns * nw_dtype_bytes(layout->dtype);
    const int64_t fitting = SLICE_BYTES / (layout->columns * (int64_t)sizeof(float));
    const int64_t slice_rows = nw_min(nw_max(fitting, 1), layout->rows);
    work->wide = NW_NEW(pool, float, slice_rows * layout->columns);
    work->narrow = NW_NEW(pool, uint8_t, slice_rows * row_bytes);
    if (work->entry->layout.transposed)
        work->stored_rows = NW_NEW(pool, float, omp_get_max_threads() * layout->rows);
    NW_TRY(nw_pool_status(pool));
    if (is_read_whole(work->entry))
        NW_TRY(nw_source_read(work->source, work->entry, &work->whole));
    for (int64_t first = 0; first < layout->rows; first += slice_rows) {
        int64_t count = nw_min(slice_rows, layout->rows - first);
        NW_TRY(nw_stop_status());
        NW_TRY(widen_slice(work, first, count));
        NW_TRY(nw_export_narrow(work->source, work->exported, work->wide, count, work->narrow));
        NW_TRY(nw_durable_append(file, work->narrow, count * row_bytes));
    }
    return NW_OK;
}

nw_status nw_export_tensor(nw_source *source, const nw_entry *exported, nw_durable *file)
{
    const nw_entry *entry = nw_source_find(source, exported->name);
    if (nw_entry_is_plain(entry) && !entry->layout.transposed && entry->element == exported->element)
        return copy_unchanged(source, entry, file);
    conversion work = {.source = source, .entry = entry, .exported = exported};
    nw_pool pool = {0};
    nw_status status = convert(&work, &pool, file);
    nw_tensor_free(&work.whole);
    nw_pool_free(&pool);
    return status;
}
