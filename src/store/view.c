#include "store/view.h"

#include <math.h>

#include "base/memory.h"
#include "base/numbers.h"

enum { PIECE_WEIGHTS = 1 << 20 };

nw_entry nw_view_entry(const char *name, const nw_tensor_view *view, bool may_be_packed)
{
    const nw_packing *stored = &view->stored;
    nw_layout layout = stored->layout;
    if (!may_be_packed || view->heads || view->is_rate || view->order.of_columns)
        layout = (nw_layout){.dtype = NW_F32,
                             .rows = layout.rows + view->heads * view->keys.layout.columns,
                             .columns = layout.columns,
                             .is_vector = layout.is_vector,
                             .transposed = layout.transposed};
    nw_entry entry = nw_entry_from_layout(name, &layout);
    entry.file = stored->codes.file;
    entry.offset = stored->codes.offset + stored->first_row * stored->codes.line_bytes;
    entry.view = view;
    return entry;
}

/* Which of our rows, or of our columns, the file has in that place. */
static int64_t item_at(const nw_gguf_order *order, bool is_column, int64_t place)
{
    if (!order->ways || order->of_columns != is_column || place < order->first)
        return place;
    const int64_t within = place - order->first;
    return order->first + nw_gguf_origin(order, within / order->run) * order->run + within % order->run;
}

/* Both tensors are one row. wide[columns] is scratch. */
static void put_row(const nw_tensor_view *view, const nw_tensor *from, float *wide, const nw_tensor *to)
{
    if (to->layout.encoding == NW_DENSE && to->layout.dtype == NW_F32) {
        nw_tensor_widen_rows(from, 0, 1, wide);
        for (int64_t place = 0; place < to->layout.columns; place++)
            ((float *)to->values)[item_at(&view->order, true, place)] =
                view->is_rate ? logf(-wide[place]) : wide[place];
        return;
    }
    nw_span sources[NW_TENSOR_PARTS], targets[NW_TENSOR_PARTS];
    nw_tensor_parts(from, sources);
    for (int part = 0, count = nw_tensor_parts(to, targets); part < count; part++)
        memcpy(targets[part].bytes, sources[part].bytes, (size_t)targets[part].size);
}

typedef struct {
    const nw_tensor_view *view;
    nw_file_reader reader;
    int64_t first;
    nw_tensor *rows;
    nw_tensor piece, keys; /* some stored rows, and one head's keys */
    float *wide;           /* one row of either */
} reading;

/* The first `count` rows of the piece, which lie in the file from `place` on. Ours are `shift` further on. */
static nw_status put_piece(const reading *work, int64_t place, int64_t count, int64_t shift)
{
    nw_tensor piece = nw_tensor_rows(&work->piece, 0, count);
    NW_TRY(nw_packing_read_rows(&work->view->stored, work->reader, place, &piece));
    for (int64_t i = 0; i < count; i++) {
        const int64_t row = item_at(&work->view->order, false, place + i) + shift - work->first;
        if (row < 0 || row >= work->rows->layout.rows)
            continue;
        const nw_tensor from = nw_tensor_rows(&piece, i, 1), to = nw_tensor_rows(work->rows, row, 1);
        put_row(work->view, &from, work->wide, &to);
    }
    return NW_OK;
}

static nw_status put_head(reading *work, int64_t head)
{
    const int64_t key_rows = work->keys.layout.columns, value_rows = work->piece.layout.rows,
                  columns = work->rows->layout.columns, start = head * (key_rows + value_rows) - work->first;
    NW_TRY(nw_packing_read_rows(&work->view->keys, work->reader, head * columns, &work->keys));
    for (int64_t column = 0; column < columns; column++) {
        nw_tensor_widen_rows(&work->keys, column, 1, work->wide);
        for (int64_t row = nw_max(start, 0); row < nw_min(start + key_rows, work->rows->layout.rows); row++)
            ((float *)work->rows->values)[row * columns + column] = work->wide[row - start];
    }
    return put_piece(work, head * value_rows, value_rows, (head + 1) * key_rows);
}

static nw_status read_rows(reading *work)
{
    const nw_tensor_view *view = work->view;
    nw_layout piece = view->stored.layout, keys = view->keys.layout;
    const int64_t rows = piece.rows;
    piece.rows = view->heads ? rows / view->heads : nw_min(rows, nw_ceil_div(PIECE_WEIGHTS, piece.columns));
    keys.rows = piece.columns;
    if (!(work->wide = nw_alloc(nw_max(piece.columns, keys.columns), sizeof *work->wide)))
        return NW_FAILED;
    NW_TRY(nw_tensor_alloc(&work->piece, &piece));
    NW_TRY(view->heads ? nw_tensor_alloc(&work->keys, &keys) : NW_OK);
    for (int64_t place = 0; place < rows; place += piece.rows)
        NW_TRY(view->heads ? put_head(work, place / piece.rows)
                           : put_piece(work, place, nw_min(piece.rows, rows - place), 0));
    return NW_OK;
}

nw_status nw_view_read_rows(const nw_tensor_view *view, nw_file_reader reader, int64_t first, nw_tensor *rows)
{
    const nw_layout *stored = &view->stored.layout;
    if (!view->order.ways && !view->is_rate && !view->heads && rows->layout.encoding == stored->encoding &&
        rows->layout.dtype == stored->dtype)
        return nw_packing_read_rows(&view->stored, reader, first, rows);
    reading work = {.view = view, .reader = reader, .first = first, .rows = rows};
    const nw_status status = read_rows(&work);
    nw_tensor_free(&work.piece);
    nw_tensor_free(&work.keys);
    nw_free(work.wide);
    return status;
}
