/* The integer part of the table of kernels. Private to src/kernels.
 *
 * A rounded panel is [depth / 4, NW_PANEL, 4] bytes: four steps of depth for each lane together. A value from
 * -63 to 63 is held as it is on the left of a product, and plus NW_INTEGER_OFFSET on the right. */
#pragma once

#include "kernels/dense/panels.h"
#include "kernels/integer/attention_table.h"

enum { NW_TURN = 64, NW_INTEGER_OFFSET = 64, NW_LARGEST_INTEGER = 63 };

/* Fixed signs, so that a smooth or constant run does not turn into one large value. */
static inline float nw_turn_sign(int64_t step)
{
    return 0x9E3779B97F4A7C15U >> step % NW_TURN & 1 ? -1.0F : 1.0F;
}

/* sums[left lane, right lane] += over `depth` steps, a multiple of 8. */
typedef void nw_integer_multiply(int64_t depth, const int8_t *left, const uint8_t *right, int32_t *sums);

/* Without VNNI, sums are kept in 16 bits through a stride of the depth wherever the left values are small
 * enough for that to be exact. A stride's mark has a bit for each four lanes where they are not. */
enum { NW_MARKED_STRIDE = 32 };
typedef void nw_integer_multiply_marked(int64_t depth, const int8_t *left, const uint8_t *marks,
                                        const uint8_t *right, int32_t *sums);

typedef struct {
    /* Turns a run[NW_TURN, NW_PANEL] into `turned`, which may be the run itself. Each row is first multiplied
     * by its factor, which includes nw_turn_sign. Two turned runs have NW_TURN times the product that they
     * had. Raises peaks[NW_PANEL], which start at 0 and hold the bits of magnitudes. */
    void (*turn)(const float *run, const float *factors, float *turned, int32_t *peaks);
    /* Rounds turned[depth, NW_PANEL] with those peaks, and adds `offset`, which is 0 or NW_INTEGER_OFFSET.
     * Gives each lane's scale, which is not finite if a value was not, and its sum without the offset. */
    void (*round)(int64_t depth, const float *turned, const int32_t *peaks, int offset, uint8_t *rounded,
                  float *scales, int32_t *sums);
    nw_integer_multiply *multiply;
    nw_integer_multiply *rivals[2]; /* NULL, or those between which the kind of core chose */
    /* NULL, or the same bits for a depth of whole strides, with the marks[strides] that `mark` has set. */
    void (*mark)(int64_t depth, const int8_t *left, uint8_t *marks);
    nw_integer_multiply_marked *multiply_marked;
    bool marks_pay;
    /* out[i, j] = (sums[i, j] - NW_INTEGER_OFFSET * left_sums[i]) * left_scales[i] * right_scales[j] /
     * NW_TURN, with the same bits if the sides change places. */
    void (*scale)(const int32_t *sums, const int32_t *left_sums, const float *left_scales,
                  const float *right_scales, float *out);
    /* out[rows, columns], whose rows lie `stride` apart, += some of a square[NW_PANEL, NW_PANEL]. */
    void (*add_square)(int64_t rows, int64_t columns, const float *square, float *out, int64_t stride);
    /* out[i, j] += left[k, i] * right[k, j], over `depth` steps, for i below `rows`, with nothing fused. All
     * three are panels. */
    void (*add_exact)(int64_t rows, int64_t depth, const float *left, const float *right, float *out);
    /* peaks[features] = the larger of itself and the magnitudes in panel[features, NW_PANEL]. */
    void (*raise_peaks)(int64_t features, int64_t tokens, const float *panel, double *peaks);
    nw_integer_attention_kernels attention; /* zeroed on a tier where f32 is as fast */
} nw_integer_kernels;

/* One rounded panel on the left of a product. */
typedef struct {
    const int8_t *values;
    const int32_t *sums;
    const float *scales;
    const uint8_t *marks; /* [depth / NW_MARKED_STRIDE], from nw_mark_rounded; or NULL */
    const int32_t *made;  /* NULL, or the product's sums, if oneDNN has made them */
} nw_left_panel;

void nw_mark_rounded(int64_t depth, const int8_t *left, uint8_t *marks);

/* sums[NW_PANEL, NW_PANEL] += the product of two rounded panels, on the tier's tile. */
void nw_sum_rounded(int64_t depth, nw_left_panel left, const uint8_t *right, int32_t *sums);

/* The product of two rounded panels, scaled, into out[NW_PANEL, NW_PANEL]. */
void nw_multiply_rounded(int64_t depth, nw_left_panel left, const uint8_t *right, const float *right_scales,
                         float *out);
