/* Sparse: a bit for each weight says whether it is kept, and the kept values follow in row-major order. Under
 * N:M, each M consecutive weights of a row keep N, and a shorter last group keeps its share, rounded up. */
#include "base/numbers.h"
#include "encoding/encoding.h"

int64_t nw_mask_row_bytes(const nw_layout *layout)
{
    return nw_ceil_div(layout->columns, 8);
}

static bool is_possible(const nw_layout *layout)
{
    return !layout->is_vector && layout->keep <= layout->group &&
           layout->kept <= layout->rows * layout->columns;
}

static int list_arrays(const nw_layout *layout, nw_tensor_array arrays[NW_TENSOR_PARTS])
{
    arrays[0] = (nw_tensor_array){.name = "mask",
                                  .label = "masks",
                                  .field = offsetof(nw_tensor, mask),
                                  .type = NW_BYTES,
                                  .rows = layout->rows,
                                  .columns = nw_mask_row_bytes(layout),
                                  .split = NW_EVEN_ROWS};
    arrays[1] = (nw_tensor_array){.name = "values",
                                  .label = "kept weights",
                                  .field = offsetof(nw_tensor, values),
                                  .type = (int)layout->dtype,
                                  .rows = layout->kept,
                                  .split = NW_RAGGED_ROWS,
                                  .gathered = true,
                                  .trained = true};
    arrays[2] = (nw_tensor_array){.field = offsetof(nw_tensor, row_starts),
                                  .type = NW_BYTES,
                                  .rows = layout->rows + 1,
                                  .columns = sizeof(int64_t)};
    return 3;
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

static const char *check(nw_tensor *tensor)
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
    return sound ? NULL : "its mask disagrees with its values or its N:M pattern";
}

static void widen(const nw_tensor *tensor, int64_t row, int64_t first, int64_t count, float *out)
{
    enum { SPAN = 56, PIECE = 16 * SPAN };
    const nw_layout *layout = &tensor->layout;
    const uint8_t *mask = tensor->mask + row * nw_mask_row_bytes(layout);
    const int64_t value_bytes = nw_dtype_bytes(layout->dtype);
    int64_t start = tensor->row_starts[row] + count_kept(mask, 0, first);
    memset(out, 0, (size_t)count * sizeof *out);
    for (int64_t piece = first; piece < first + count; piece += PIECE) {
        float kept[PIECE];
        int64_t end = nw_min(piece + PIECE, first + count), in_piece = count_kept(mask, piece, end), next = 0;
        nw_widen(layout->dtype, (const char *)tensor->values + start * value_bytes, in_piece, kept);
        for (int64_t span = piece; span < end; span += SPAN)
            for (uint64_t bits = mask_bits(mask, span, nw_min(SPAN, end - span)); bits; bits &= bits - 1)
                out[span - first + __builtin_ctzll(bits)] = kept[next++];
        start += in_piece;
    }
}

static nw_short_text describe(const nw_layout *layout)
{
    nw_short_text text;
    if (layout->group)
        (void)snprintf(text.text, sizeof text.text, "%d:%d", layout->keep, layout->group);
    else
        (void)snprintf(text.text, sizeof text.text, "%.0f%% sparse",
                       100 - 100 * (double)layout->kept / ((double)layout->rows * (double)layout->columns));
    return text;
}

static void add_gradient(const nw_tensor *tensor, int64_t row, const float *gradient, float *sums)
{
    int64_t row_bytes = nw_mask_row_bytes(&tensor->layout);
    sums += tensor->row_starts[row];
    for (int64_t byte = 0; byte < row_bytes; byte++)
        for (unsigned bits = tensor->mask[row * row_bytes + byte]; bits; bits &= bits - 1)
            *sums++ += gradient[8 * byte + __builtin_ctz(bits)];
}

const nw_encoding_row nw_sparse_encoding = {
    .name = "sparse",
    .format_version = 1,
    .keys = {{"kept", NW_LAYOUT_FIELD(kept), 0, INT64_MAX, NULL},
             {"keep", NW_LAYOUT_FIELD(keep), 0, NW_MAX_WEIGHT_SIDE, NULL},
             {"group", NW_LAYOUT_FIELD(group), 0, NW_MAX_WEIGHT_SIDE, NULL}},
    .is_possible = is_possible,
    .arrays = list_arrays,
    .check = check,
    .widen = widen,
    .describe = describe,
    .add_gradient = add_gradient,
};
