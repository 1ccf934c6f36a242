#include "encoding/tensor.h"

#include "base/memory.h"
#include "base/numbers.h"

const char *nw_encoding_name(nw_encoding encoding)
{
    static const char *const names[] = {"dense", "sparse", "vq"};
    return names[encoding];
}

int64_t nw_mask_row_bytes(const nw_layout *layout)
{
    return nw_ceil_div(layout->columns, 8);
}

int64_t nw_subvectors_per_row(const nw_layout *layout)
{
    return nw_ceil_div(layout->columns, layout->dim);
}

int64_t nw_index_row_bytes(const nw_layout *layout)
{
    return nw_ceil_div(nw_subvectors_per_row(layout) * layout->index_bits, 8);
}

static int64_t value_count(const nw_layout *layout)
{
    return layout->encoding == NW_SPARSE ? layout->kept : layout->rows * layout->columns;
}

int64_t nw_layout_bytes(const nw_layout *layout)
{
    if (layout->encoding == NW_VQ)
        return layout->rows * nw_index_row_bytes(layout) +
               2 * (layout->centroids * layout->dim + layout->rows + layout->columns);
    int64_t mask_bytes = layout->encoding == NW_SPARSE ? layout->rows * nw_mask_row_bytes(layout) : 0;
    return mask_bytes + value_count(layout) * nw_dtype_bytes(layout->dtype);
}

int nw_tensor_parts(const nw_tensor *tensor, nw_span parts[NW_TENSOR_PARTS])
{
    const nw_layout *layout = &tensor->layout;
    if (layout->encoding == NW_VQ) {
        parts[0] = (nw_span){tensor->indices, layout->rows * nw_index_row_bytes(layout)};
        parts[1] = (nw_span){tensor->codebook, layout->centroids * layout->dim * 4};
        parts[2] = (nw_span){tensor->column_scales, layout->columns * 4};
        parts[3] = (nw_span){tensor->row_scales, layout->rows * 4};
        return 4;
    }
    parts[0] = (nw_span){tensor->values, value_count(layout) * nw_dtype_bytes(layout->dtype)};
    if (layout->encoding == NW_DENSE)
        return 1;
    parts[1] = (nw_span){tensor->mask, layout->rows * nw_mask_row_bytes(layout)};
    parts[2] = (nw_span){tensor->row_starts, (layout->rows + 1) * 8};
    return 3;
}

nw_status nw_tensor_alloc(nw_tensor *tensor, const nw_layout *layout)
{
    *tensor = (nw_tensor){.layout = *layout};
    nw_span parts[NW_TENSOR_PARTS] = {{0}};
    int count = nw_tensor_parts(tensor, parts);
    bool failed = false;
    for (int part = 0; part < count; part++) {
        parts[part].bytes = nw_alloc(parts[part].size + NW_TENSOR_SLACK, 1);
        failed |= !parts[part].bytes;
    }
    if (layout->encoding == NW_VQ) {
        tensor->indices = parts[0].bytes;
        tensor->codebook = parts[1].bytes;
        tensor->column_scales = parts[2].bytes;
        tensor->row_scales = parts[3].bytes;
    } else {
        tensor->values = parts[0].bytes;
        tensor->mask = parts[1].bytes;
        tensor->row_starts = parts[2].bytes;
    }
    if (failed)
        nw_tensor_free(tensor);
    return failed ? NW_FAILED : NW_OK;
}

void nw_tensor_free(nw_tensor *tensor)
{
    void *arrays[] = {tensor->values,   tensor->mask,          tensor->row_starts, tensor->indices,
                      tensor->codebook, tensor->column_scales, tensor->row_scales};
    for (size_t i = 0; i < NW_COUNT(arrays); i++)
        nw_free(arrays[i]);
    *tensor = (nw_tensor){0};
}

nw_status nw_tensor_copy(nw_tensor *copy, const nw_tensor *tensor)
{
    NW_TRY(nw_tensor_alloc(copy, &tensor->layout));
    nw_span from[NW_TENSOR_PARTS] = {{0}}, to[NW_TENSOR_PARTS] = {{0}};
    nw_tensor_parts(tensor, from);
    nw_tensor_parts(copy, to);
    for (int part = 0; part < NW_TENSOR_PARTS; part++)
        if (from[part].bytes && to[part].bytes)
            memcpy(to[part].bytes, from[part].bytes, (size_t)from[part].size);
    return NW_OK;
}

/* Baseline x86-64 has no instruction for this, and the compiler's fallback is a call. */
static inline int64_t count_bits(uint64_t word)
{
    word -= word >> 1 & 0x5555555555555555ULL;
    word = (word & 0x3333333333333333ULL) + (word >> 2 & 0x3333333333333333ULL);
    return (int64_t)(((word + (word >> 4)) & 0x0F0F0F0F0F0F0F0FULL) * 0x0101010101010101ULL >> 56);
}

/* Up to 56 bits of a mask row, from bit `first`. */
static inline uint64_t mask_bits(const uint8_t *row, int64_t first, int64_t count)
{
    uint64_t word;
    memcpy(&word, row + (first >> 3), sizeof word);
    return word >> (first & 7) & ((1ULL << count) - 1);
}

static int64_t count_kept(const uint8_t *row, int64_t first, int64_t end)
{
    int64_t kept = 0;
    for (; first < end; first += 56)
        kept += count_bits(mask_bits(row, first, nw_min(56, end - first)));
    return kept;
}

void nw_tensor_count_rows(nw_tensor *tensor)
{
    int64_t row_bytes = nw_mask_row_bytes(&tensor->layout);
    tensor->row_starts[0] = 0;
    for (int64_t row = 0; row < tensor->layout.rows; row++)
        tensor->row_starts[row + 1] =
            tensor->row_starts[row] + count_kept(tensor->mask + row * row_bytes, 0, tensor->layout.columns);
}

static bool row_follows_pattern(const nw_layout *layout, const uint8_t *row)
{
    int64_t first = 0;
    for (; first + layout->group <= layout->columns; first += layout->group)
        if (count_kept(row, first, first + layout->group) != layout->keep)
            return false;
    return count_kept(row, first, layout->columns) ==
           nw_ceil_div((layout->columns - first) * layout->keep, layout->group);
}

static bool mask_is_sound(nw_tensor *tensor)
{
    const nw_layout *layout = &tensor->layout;
    int64_t row_bytes = nw_mask_row_bytes(layout);
    nw_tensor_count_rows(tensor);
    bool sound = tensor->row_starts[layout->rows] == layout->kept;
#pragma omp parallel for reduction(&& : sound) if (layout->kept > 1 << 20)
    for (int64_t row = 0; row < layout->rows; row++) {
        const uint8_t *mask = tensor->mask + row * row_bytes;
        sound = sound && count_kept(mask, layout->columns, row_bytes * 8) == 0 &&
                (layout->group == 0 || row_follows_pattern(layout, mask));
    }
    return sound;
}

static bool indices_are_sound(const nw_tensor *tensor)
{
    const nw_layout *layout = &tensor->layout;
    if (layout->centroids >= 1 << layout->index_bits)
        return true;
    int64_t groups = nw_subvectors_per_row(layout), row_bytes = nw_index_row_bytes(layout);
    for (int64_t row = 0; row < layout->rows; row++)
        for (int64_t group = 0; group < groups; group++)
            if (nw_index_at(tensor->indices + row * row_bytes, group, layout->index_bits) >=
                layout->centroids)
                return false;
    return true;
}

nw_status nw_tensor_check(nw_tensor *tensor, const char *name)
{
    const nw_layout *layout = &tensor->layout;
    if (layout->encoding == NW_SPARSE && !mask_is_sound(tensor))
        return nw_fail(NW_BAD_INPUT, "tensor %s: its mask disagrees with its values or its N:M pattern",
                       name);
    if (layout->encoding == NW_VQ && !indices_are_sound(tensor))
        return nw_fail(NW_BAD_INPUT, "tensor %s: an index lies past the end of its codebook", name);
    bool finite = layout->encoding != NW_VQ
                      ? nw_all_finite(layout->dtype, tensor->values, value_count(layout))
                      : nw_all_finite(NW_F32, tensor->codebook, layout->centroids * layout->dim) &&
                            nw_all_finite(NW_F32, tensor->column_scales, layout->columns) &&
                            nw_all_finite(NW_F32, tensor->row_scales, layout->rows);
    return finite
               ? NW_OK
               : nw_fail(NW_BAD_INPUT,
                         "tensor %s holds a value that is not finite (NaN or infinite); get a sound copy of "
                         "the model",
                         name);
}

static void widen_sparse_row(const nw_tensor *tensor, int64_t row, float *out)
{
    enum { SPAN = 56, PIECE = 16 * SPAN };
    const nw_layout *layout = &tensor->layout;
    const uint8_t *mask = tensor->mask + row * nw_mask_row_bytes(layout);
    int64_t width = nw_dtype_bytes(layout->dtype), start = tensor->row_starts[row];
    memset(out, 0, (size_t)layout->columns * sizeof *out);
    for (int64_t piece = 0; piece < layout->columns; piece += PIECE) {
        float kept[PIECE];
        int64_t end = nw_min(piece + PIECE, layout->columns), count = count_kept(mask, piece, end), next = 0;
        nw_widen(layout->dtype, (const char *)tensor->values + start * width, count, kept);
        for (int64_t first = piece; first < end; first += SPAN)
            for (uint64_t bits = mask_bits(mask, first, nw_min(SPAN, end - first)); bits; bits &= bits - 1)
                out[first + __builtin_ctzll(bits)] = kept[next++];
        start += count;
    }
}

static void widen_vq_row(const nw_tensor *tensor, int64_t row, float *restrict out)
{
    enum { MOVE = 8 }; /* one fixed-size copy, which the next subvector partly overwrites */
    const nw_layout *layout = &tensor->layout;
    const uint8_t *indices = tensor->indices + row * nw_index_row_bytes(layout);
    const int64_t dim = layout->dim, columns = layout->columns;
    for (int64_t group = 0, first = 0; first < columns; group++, first += dim) {
        const float *centroid = tensor->codebook + nw_index_at(indices, group, layout->index_bits) * dim;
        if (dim <= MOVE && first + MOVE <= columns)
            memcpy(out + first, centroid, MOVE * sizeof *out);
        else
            memcpy(out + first, centroid, (size_t)nw_min(dim, columns - first) * sizeof *out);
    }
    const float row_scale = tensor->row_scales[row], *column_scales = tensor->column_scales;
    for (int64_t column = 0; column < columns; column++)
        out[column] = row_scale * (out[column] * column_scales[column]);
}

void nw_tensor_widen_rows(const nw_tensor *tensor, int64_t first, int64_t count, float *out)
{
    const nw_layout *layout = &tensor->layout;
    if (layout->encoding == NW_DENSE) {
        int64_t offset = first * layout->columns * nw_dtype_bytes(layout->dtype);
        nw_widen(layout->dtype, (const char *)tensor->values + offset, count * layout->columns, out);
        return;
    }
    for (int64_t row = 0; row < count; row++)
        (layout->encoding == NW_VQ ? widen_vq_row : widen_sparse_row)(tensor, first + row,
                                                                      out + row * layout->columns);
}

nw_status nw_tensor_transpose(nw_tensor *tensor)
{
    enum { BAND = 16 };
    const int64_t rows = tensor->layout.rows, columns = tensor->layout.columns;
    nw_layout layout = tensor->layout;
    layout.rows = columns;
    layout.columns = rows;
    layout.transposed = !layout.transposed;
    nw_tensor turned;
    NW_TRY(nw_tensor_alloc(&turned, &layout));
    for (int64_t band = 0; band < rows; band += BAND)
        for (int64_t column = 0; column < columns; column++)
            for (int64_t row = band; row < nw_min(band + BAND, rows); row++) {
                int64_t from = row * columns + column, to = column * rows + row;
                if (layout.dtype == NW_F32)
                    ((float *)turned.values)[to] = ((const float *)tensor->values)[from];
                else
                    ((uint16_t *)turned.values)[to] = ((const uint16_t *)tensor->values)[from];
            }
    nw_tensor_free(tensor);
    *tensor = turned;
    return NW_OK;
}

void nw_pack_indices(const uint16_t *indices, int64_t stride, int64_t count, int index_bits, uint8_t *row)
{
    uint32_t pending = 0;
    int pending_bits = 0;
    for (int64_t i = 0; i < count; i++) {
        pending |= (uint32_t)indices[i * stride] << pending_bits;
        for (pending_bits += index_bits; pending_bits >= 8; pending_bits -= 8, pending >>= 8)
            *row++ = (uint8_t)pending;
    }
    if (pending_bits > 0)
        *row = (uint8_t)pending;
}
