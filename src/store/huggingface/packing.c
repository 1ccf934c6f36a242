#include "store/huggingface/packing.h"

#include "base/memory.h"
#include "base/numbers.h"
#include "encoding/scheme.h"
#include "encoding/small_floats.h"
#include "store/view.h"

enum { PIECE_WEIGHTS = 1 << 18 };

/* The lines of one array that some rows need. */
typedef struct {
    const nw_array_place *place;
    int64_t first;
    uint8_t *bytes;
} lines;

static nw_status read_lines(const nw_array_place *place, nw_file_reader reader, int64_t first_row,
                            int64_t last_row, lines *read)
{
    if (!place->element)
        return NW_OK;
    const int64_t first = first_row / place->rows_sharing;
    const int64_t size = (last_row / place->rows_sharing + 1 - first) * place->line_bytes;
    *read = (lines){place, first, nw_alloc(size, 1)};
    return read->bytes ? reader.read(reader.context, place->file, place->offset + first * place->line_bytes,
                                     size, read->bytes)
                       : NW_FAILED;
}

static const uint8_t *line_of(const lines *read, int64_t row)
{
    return read->bytes + (row / read->place->rows_sharing - read->first) * read->place->line_bytes;
}

/* Scales of one byte are exponents. */
static void widen_scales(const nw_element *element, const uint8_t *stored, int64_t count, float *scales)
{
    for (nw_dtype dtype = 0; dtype < NW_DTYPES; dtype++)
        if (element == nw_element_of(dtype))
            nw_widen(dtype, stored, count, scales);
    for (int64_t at = 0; element->bits == 8 && at < count; at++)
        scales[at] = nw_from_e8m0(stored[at]);
}

/* A folder has two neighbours in a byte. */
static void put_mxfp4(const uint8_t *restrict codes, const uint8_t *exponents, int64_t count,
                      uint8_t *restrict blocks)
{
    enum { HALF = NW_MXFP4_GROUP / 4 };
    for (int64_t block = 0; block < count; block++, codes += NW_MXFP4_GROUP / 2, blocks += NW_MXFP4_BYTES) {
        blocks[0] = exponents[block];
        for (int k = 0; k < HALF; k++) {
            blocks[1 + 2 * k] = (uint8_t)((codes[k] & 0x0F) | codes[HALF + k] << 4);
            blocks[2 + 2 * k] = (uint8_t)(codes[k] >> 4 | (codes[HALF + k] & 0xF0));
        }
    }
}

/* Words of 32 bits hold unsigned numbers, and single bytes hold signed ones. */
static bool is_signed(const nw_array_place *place)
{
    return place->element->bits == 8;
}

static void put_zero_points(const lines *read, int64_t row, const nw_layout *layout, uint8_t *zero_points)
{
    const uint8_t *line = line_of(read, row);
    const int64_t bit = row % read->place->rows_sharing * layout->bits;
    for (int64_t group = 0; group < nw_ceil_div(layout->columns, layout->group); group++)
        zero_points[group] =
            is_signed(read->place)
                ? (uint8_t)((int8_t)line[group] + (1 << (layout->bits - 1)))
                : (uint8_t)(line[4 * group + bit / 8] >> bit % 8 & ((1 << layout->bits) - 1));
}

static void put_codes(const uint8_t *codes, int64_t size, bool flips_signs, uint8_t *restrict into)
{
    const uint8_t flipped = flips_signs ? 0x80 : 0;
    for (int64_t at = 0; at < size; at++)
        into[at] = codes[at] ^ flipped;
}

static void put_scheme_row(const nw_packing *packing, const lines *read, int64_t row, const nw_tensor *to)
{
    const nw_scheme_row *scheme = nw_scheme_of(&to->layout);
    const uint8_t *scales = line_of(&read[1], row);
    const size_t scale_bytes = (size_t)packing->scales.line_bytes;
    put_codes(line_of(&read[0], row), nw_scheme_row_bytes(&to->layout),
              scheme->codes == NW_SIGNED_CODES && is_signed(&packing->codes), to->codes);
    if (scheme->is_mlx) {
        memcpy(to->values, scales, scale_bytes);
        memcpy(to->biases, line_of(&read[2], row), scale_bytes);
    } else if (scheme->scales == NW_E4M3_SCALES) {
        memcpy(to->group_bytes, scales, scale_bytes);
        widen_scales(packing->extra.element, line_of(&read[2], row), 1,
                     &to->global_scales[NW_WEIGHT_GLOBAL_SCALE]);
        widen_scales(packing->input_scale.element, line_of(&read[3], row), 1,
                     &to->global_scales[NW_INPUT_GLOBAL_SCALE]);
    } else {
        widen_scales(packing->scales.element, scales, to->layout.columns / to->layout.group, to->values);
    }
}

/* `read` has the packing's arrays, in order. `to` is one row. */
static void put_row(const nw_packing *packing, const lines *read, int64_t row, const nw_tensor *to)
{
    const nw_layout *layout = &to->layout;
    const uint8_t *codes = line_of(&read[0], row), *scales = line_of(&read[1], row);
    const size_t scale_bytes = (size_t)packing->scales.line_bytes;
    if (layout->encoding == NW_SCHEME) {
        put_scheme_row(packing, read, row, to);
    } else if (layout->encoding == NW_MXFP4) {
        put_mxfp4(codes, scales, layout->columns / NW_MXFP4_GROUP, to->codes);
    } else if (layout->encoding == NW_FP8 || layout->encoding == NW_BLOCK_FP8) {
        memcpy(to->codes, codes, (size_t)layout->columns);
        widen_scales(packing->scales.element, scales, nw_ceil_div(layout->columns, layout->group),
                     to->values);
    } else if (layout->encoding == NW_NVFP4) {
        memcpy(to->codes, codes, (size_t)layout->columns / 2);
        memcpy(to->group_bytes, scales, scale_bytes);
        widen_scales(packing->extra.element, line_of(&read[2], row), 1, to->row_scales);
        *to->row_scales = packing->divides ? 1 / *to->row_scales : *to->row_scales;
    } else {
        put_codes(codes, nw_integer_row_bytes(layout), is_signed(&packing->codes), to->codes);
        memcpy(to->values, scales, scale_bytes);
        if (layout->has_zero_points)
            put_zero_points(&read[2], row, layout, to->group_bytes);
    }
}

static nw_status read_piece(const nw_packing *packing, nw_file_reader reader, int64_t first,
                            const nw_tensor *rows)
{
    const nw_array_place *places[] = {&packing->codes, &packing->scales, &packing->extra,
                                      &packing->input_scale};
    const int64_t step = packing->row_step, start = packing->first_row + first * step;
    lines read[NW_COUNT(places)] = {
        {.place = places[0]}, {.place = places[1]}, {.place = places[2]}, {.place = places[3]}};
    nw_status status = NW_OK;
    for (size_t i = 0; status == NW_OK && i < NW_COUNT(places); i++)
        status = read_lines(places[i], reader, start, start + (rows->layout.rows - 1) * step, &read[i]);
    for (int64_t row = 0; status == NW_OK && row < rows->layout.rows; row++) {
        const nw_tensor one = nw_tensor_rows(rows, row, 1);
        put_row(packing, read, start + row * step, &one);
    }
    for (size_t i = 0; i < NW_COUNT(places); i++)
        nw_free(read[i].bytes);
    return status;
}

/* A GGUF has one array, and may have an f32 factor for the whole matrix. */
static nw_status read_as_they_lie(const nw_packing *packing, nw_file_reader reader, int64_t first,
                                  const nw_tensor *rows)
{
    const nw_array_place *codes = &packing->codes, *extra = &packing->extra;
    nw_span parts[NW_TENSOR_PARTS];
    nw_tensor_parts(rows, parts);
    float factor = 1;
    if (extra->element)
        NW_TRY(reader.read(reader.context, extra->file,
                           extra->offset + packing->first_row / extra->rows_sharing * extra->line_bytes,
                           sizeof factor, &factor));
    float *factors = rows->layout.encoding == NW_FP8 ? rows->values : rows->row_scales;
    for (int64_t row = 0; factors && row < rows->layout.rows; row++)
        factors[row] = factor;
    return reader.read(reader.context, codes->file,
                       codes->offset + (packing->first_row + first) * codes->line_bytes, parts->size,
                       parts->bytes);
}

nw_status nw_packing_read_rows(const nw_packing *packing, nw_file_reader reader, int64_t first,
                               nw_tensor *rows)
{
    if (!packing->scales.element)
        return read_as_they_lie(packing, reader, first, rows);
    const int64_t most = nw_ceil_div(4 * (int64_t)PIECE_WEIGHTS, rows->layout.columns);
    for (int64_t done = 0; done < rows->layout.rows; done += most) {
        const nw_tensor piece = nw_tensor_rows(rows, done, nw_min(most, rows->layout.rows - done));
        NW_TRY(read_piece(packing, reader, first + done, &piece));
    }
    return NW_OK;
}

/* Copies what `bytes`, which starts at `offset`, has in common with a piece that starts at `start`. */
static void copy_overlap(const void *piece, int64_t start, int64_t piece_size, int64_t offset, int64_t size,
                         uint8_t *bytes)
{
    const int64_t from = nw_max(offset, start), to = nw_min(offset + size, start + piece_size);
    memcpy(bytes + (from - offset), (const uint8_t *)piece + (from - start), (size_t)(to - from));
}

nw_status nw_packing_read_bytes(const nw_packing *packing, nw_file_reader reader, int64_t offset,
                                int64_t size, uint8_t *bytes)
{
    if (size == 0)
        return NW_OK;
    const int64_t columns = packing->layout.columns, row_bytes = columns * (int64_t)sizeof(float);
    const int64_t end_row = nw_ceil_div(offset + size, row_bytes);
    nw_layout layout = packing->layout;
    layout.rows = nw_min(end_row - offset / row_bytes, nw_ceil_div(PIECE_WEIGHTS, columns));
    nw_tensor piece = {0};
    float *values = nw_alloc(layout.rows * columns, sizeof *values);
    nw_status status = values ? nw_tensor_alloc(&piece, &layout) : NW_FAILED;
    for (int64_t row = offset / row_bytes; status == NW_OK && row < end_row; row += layout.rows) {
        nw_tensor rows = nw_tensor_rows(&piece, 0, nw_min(layout.rows, end_row - row));
        status = nw_packing_read_rows(packing, reader, row, &rows);
        nw_tensor_widen_rows(&rows, 0, rows.layout.rows, values);
        copy_overlap(values, row * row_bytes, layout.rows * row_bytes, offset, size, bytes);
    }
    nw_tensor_free(&piece);
    nw_free(values);
    return status;
}

/* Gathers `count` rows from `first` on, in one read for each line of the file that has a part of them. */
static nw_status gather_rows(const nw_entry *entry, nw_file_reader reader, int64_t first, int64_t count,
                             uint8_t *rows)
{
    const int64_t width = entry->element->bits / 8, sides[2] = {count, entry->layout.columns};
    const int64_t *strides = entry->strides, steps[2] = {sides[1], 1};
    const int outer = strides[1] > strides[0], inner = !outer;
    const int64_t line_bytes = ((sides[inner] - 1) * strides[inner] + 1) * width;
    uint8_t *line = nw_alloc(line_bytes, 1);
    nw_status status = line ? NW_OK : NW_FAILED;
    for (int64_t i = 0; status == NW_OK && i < sides[outer]; i++) {
        status =
            reader.read(reader.context, entry->file,
                        entry->offset + (first * strides[0] + i * strides[outer]) * width, line_bytes, line);
        for (int64_t j = 0; j < sides[inner]; j++) {
            const int64_t from = j * strides[inner], to = i * steps[outer] + j * steps[inner];
            if (width == 2)
                memcpy(rows + 2 * to, line + 2 * from, 2);
            else
                memcpy(rows + 4 * to, line + 4 * from, 4);
        }
    }
    nw_free(line);
    return status;
}

nw_status nw_strided_read_bytes(const nw_entry *entry, nw_file_reader reader, int64_t offset, int64_t size,
                                uint8_t *bytes)
{
    if (size == 0)
        return NW_OK;
    const int64_t row_bytes = nw_entry_bytes(entry) / entry->layout.rows;
    const int64_t end_row = nw_ceil_div(offset + size, row_bytes);
    const int64_t most =
        nw_min(end_row - offset / row_bytes, nw_ceil_div(4 * (int64_t)PIECE_WEIGHTS, entry->layout.columns));
    uint8_t *rows = nw_alloc(most, (size_t)row_bytes);
    nw_status status = rows ? NW_OK : NW_FAILED;
    for (int64_t row = offset / row_bytes; status == NW_OK && row < end_row; row += most) {
        status = gather_rows(entry, reader, row, nw_min(most, end_row - row), rows);
        copy_overlap(rows, row * row_bytes, most * row_bytes, offset, size, bytes);
    }
    nw_free(rows);
    return status;
}

static void list_packed_parts(const nw_packing *packing, nw_file_reader lister)
{
    const nw_array_place *places[] = {&packing->codes, &packing->scales, &packing->extra,
                                      &packing->input_scale};
    const int64_t last_row = packing->first_row + (packing->layout.rows - 1) * packing->row_step;
    for (size_t i = 0; i < NW_COUNT(places); i++) {
        const nw_array_place *place = places[i];
        if (!place->element)
            continue;
        const int64_t first = packing->first_row / place->rows_sharing,
                      end = last_row / place->rows_sharing + 1;
        (void)lister.read(lister.context, place->file, place->offset + first * place->line_bytes,
                          (end - first) * place->line_bytes, NULL);
    }
}

void nw_list_parts(const nw_entry *entry, nw_file_reader lister)
{
    if (entry->view && entry->view->heads)
        list_packed_parts(&entry->view->keys, lister);
    if (entry->view || entry->packing) {
        list_packed_parts(entry->view ? &entry->view->stored : entry->packing, lister);
        return;
    }
    const int64_t last =
        (entry->layout.rows - 1) * entry->strides[0] + (entry->layout.columns - 1) * entry->strides[1];
    const int64_t size = entry->strides[0] ? (last + 1) * (entry->element->bits / 8) : nw_entry_bytes(entry);
    (void)lister.read(lister.context, entry->file, entry->offset, size, NULL);
}
