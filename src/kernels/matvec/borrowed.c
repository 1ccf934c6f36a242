/* Kernels read up to NW_TENSOR_SLACK bytes past an array. So the last few rows are copied to where they have
 * that slack, and their place in the owner's arrays is the slack of the rows before them. */
#include "kernels/matvec/borrowed.h"

#include "encoding/encoding.h"
#include "kernels/table.h"

enum { BORROWED, COPIED, PIECES, WIDENED_ROWS = 16 };

struct nw_borrowed {
    nw_layout layout;
    nw_tensor pieces[PIECES]; /* either may have no rows */
    nw_packed *packed[PIECES];
    nw_pool pool;
};

/* The others are small, and both pieces get copies of them. */
static bool is_borrowed(const nw_tensor_array *array)
{
    return array->name && !array->widened && array->split != NW_ALL_ROWS;
}

static nw_status check_sizes(const char *name, const nw_layout *layout, const nw_span *stored, int count)
{
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    int wanted = nw_layout_arrays(layout, arrays);
    while (wanted > 0 && !arrays[wanted - 1].name)
        wanted--;
    if (count != wanted)
        return nw_fail(NW_BAD_INPUT, "tensor %s has %d arrays, and its encoding %d", name, count, wanted);
    for (int i = 0; i < count; i++)
        if (stored[i].size != nw_array_stored_bytes(&arrays[i]))
            return nw_fail(NW_BAD_INPUT, "tensor %s: its %s have %lld bytes, and its layout calls for %lld",
                           name, arrays[i].label, (long long)stored[i].size,
                           (long long)nw_array_stored_bytes(&arrays[i]));
    return NW_OK;
}

static bool covers_slack(const nw_layout *tail)
{
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    bool covers = tail->rows > 0;
    for (int i = 0, count = covers ? nw_layout_arrays(tail, arrays) : 0; i < count; i++)
        covers &= !is_borrowed(&arrays[i]) || nw_array_stored_bytes(&arrays[i]) >= NW_TENSOR_SLACK;
    return covers;
}

/* A false mask gives a false count of values here, which the pieces' checks then refuse. */
static nw_layout choose_tail(const nw_layout *layout, const uint8_t *mask)
{
    const int64_t mask_bytes = layout->encoding == NW_SPARSE ? nw_mask_row_bytes(layout) : 0;
    nw_layout tail = *layout;
    tail.rows = tail.kept = 0;
    while (tail.rows < layout->rows && !covers_slack(&tail)) {
        tail.rows++;
        for (int64_t byte = 0; byte < mask_bytes; byte++)
            tail.kept += __builtin_popcount(mask[(layout->rows - tail.rows) * mask_bytes + byte]);
    }
    return tail.rows < layout->rows && tail.kept <= layout->kept ? tail : *layout;
}

static nw_status fill_piece(nw_borrowed *matrix, int piece, const nw_span *stored)
{
    nw_tensor *tensor = &matrix->pieces[piece];
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    for (int i = 0, count = nw_layout_arrays(&tensor->layout, arrays); i < count; i++) {
        const nw_tensor_array *array = &arrays[i];
        const int64_t size = nw_array_stored_bytes(array);
        char *from =
            size > 0 ? (char *)stored[i].bytes + (piece == COPIED ? stored[i].size - size : 0) : NULL;
        void *data = from;
        if (piece == COPIED || !is_borrowed(array)) {
            data = nw_pool_alloc(&matrix->pool, nw_array_memory_bytes(array) + NW_TENSOR_SLACK, 1);
            NW_TRY(nw_pool_status(&matrix->pool));
            if (from && array->widened)
                nw_widen((nw_dtype)array->type, from, nw_array_elements(array), data);
            else if (from)
                memcpy(data, from, (size_t)size);
        }
        /* An empty piece of an array still has the slack of what follows it. */
        data = data ? data : stored[i].bytes;
        memcpy((char *)tensor + array->field, &data, sizeof data);
    }
    return NW_OK;
}

static nw_status borrow(nw_borrowed *matrix, const char *name, const nw_span *stored)
{
    nw_layout *head = &matrix->pieces[BORROWED].layout, *tail = &matrix->pieces[COPIED].layout;
    *tail = choose_tail(&matrix->layout, stored[0].bytes);
    *head = matrix->layout;
    head->rows -= tail->rows;
    head->kept -= tail->kept;
    for (int piece = head->rows > 0 ? BORROWED : COPIED; piece < PIECES; piece++) {
        NW_TRY(fill_piece(matrix, piece, stored));
        NW_TRY(nw_tensor_check(&matrix->pieces[piece], name));
        NW_TRY(nw_packed_borrow(&matrix->pieces[piece], &matrix->packed[piece]));
    }
    return NW_OK;
}

nw_status nw_borrowed_create(const char *name, const nw_layout *layout, const nw_span *stored, int count,
                             nw_borrowed **matrix)
{
    *matrix = NULL;
    NW_TRY(check_sizes(name, layout, stored, count));
    nw_borrowed *made = nw_alloc(1, sizeof *made);
    if (!made)
        return NW_FAILED;
    made->layout = *layout;
    const nw_status status = borrow(made, name, stored);
    if (status == NW_OK)
        *matrix = made;
    else
        nw_borrowed_release(made);
    return status;
}

void nw_borrowed_release(nw_borrowed *matrix)
{
    if (!matrix)
        return;
    for (int piece = 0; piece < PIECES; piece++)
        nw_packed_release(matrix->packed[piece]);
    nw_pool_free(&matrix->pool);
    nw_free(matrix);
}

nw_status nw_borrowed_multiply(const nw_borrowed *matrix, int64_t tokens, const float *x, float *y)
{
    for (int piece = 0; piece < PIECES; y += matrix->pieces[piece++].layout.rows)
        if (matrix->packed[piece])
            NW_TRY(
                nw_matvecs(matrix->packed[piece], tokens, x, matrix->layout.columns, y, matrix->layout.rows));
    return NW_OK;
}

static void widen_rows(const nw_tensor *tensor, int64_t first, int64_t count, float *out, int64_t stride)
{
#pragma omp parallel for schedule(static) if (count > WIDENED_ROWS)
    for (int64_t row = 0; row < count; row += WIDENED_ROWS) {
        int64_t cursors[WIDENED_ROWS];
        for (int64_t column = 0; column < tensor->layout.columns; column += NW_MAX_PATCH_COLUMNS)
            nw_widen_patch(
                tensor, &(nw_patch){.first_row = first + row,
                                    .rows = nw_min(WIDENED_ROWS, count - row),
                                    .first_column = column,
                                    .columns = nw_min(NW_MAX_PATCH_COLUMNS, tensor->layout.columns - column),
                                    .out = out + row * stride + column,
                                    .row_stride = stride,
                                    .run_stride = NW_PANEL,
                                    .cursors = cursors,
                                    .continues = column > 0});
    }
}

nw_status nw_borrowed_widen(const nw_borrowed *matrix, int64_t first, int64_t count, float *out,
                            int64_t stride)
{
    if (first < 0 || count < 0 || count > matrix->layout.rows - first || stride < matrix->layout.columns ||
        stride % NW_PANEL != 0)
        return nw_fail(NW_BAD_INPUT, "the matrix lacks those rows, or they do not fit that stride");
    const int64_t split = matrix->pieces[BORROWED].layout.rows,
                  before = nw_min(nw_max(split - first, 0), count);
    widen_rows(&matrix->pieces[BORROWED], first, before, out, stride);
    widen_rows(&matrix->pieces[COPIED], first + before - split, count - before, out + before * stride,
               stride);
    return NW_OK;
}
