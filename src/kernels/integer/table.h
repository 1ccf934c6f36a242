/* The integer part of the table of kernels. Private to src/kernels.
 *
 * A rounded panel is [depth / 4, NW_PANEL, 4] bytes: four steps of depth for each lane together. A value from
 * -63 to 63 is held as it is on the left of a product, and plus NW_INTEGER_OFFSET on the right. */
#pragma once

#include "kernels/dense/panels.h"

enum { NW_TURN = 64, NW_INTEGER_OFFSET = 64, NW_LARGEST_INTEGER = 63 };

/* sums[left lane, right lane] += over `depth` steps, a multiple of 8. */
typedef void nw_integer_multiply(int64_t depth, const int8_t *left, const uint8_t *right, int32_t *sums);

/* Without VNNI, sums are kept in 16 bits through a stride of the depth wherever the left values are small
 * enough for that to be exact. A stride's mark has a bit for each four lanes where they are not. */
enum { NW_MARKED_STRIDE = 32 };
typedef void nw_integer_multiply_marked(int64_t depth, const int8_t *left, const uint8_t *marks,
                                        const uint8_t *right, int32_t *sums);

typedef struct {
    /* Turns and rounds values[depth, NW_PANEL], which it overwrites, and adds `offset`. The depth is a
     * multiple of NW_TURN. Gives each lane's scale, which is not finite if a value was not, and its sum
     * without the offset. Two turned runs have NW_TURN times the product that they had. */
    void (*round)(int64_t depth, float *values, int offset, uint8_t *rounded, float *scales, int32_t *sums);
    nw_integer_multiply *multiply;
    nw_integer_multiply *rivals[2]; /* NULL, or those between which the kind of core chose */
    /* NULL, or the same bits for a depth of whole strides, with the marks[strides] that `mark` has set. */
    void (*mark)(int64_t depth, const int8_t *left, uint8_t *marks);
    nw_integer_multiply_marked *multiply_marked;
    bool marks_pay;
    /* out[i, j] = (sums[i, j] - NW_INTEGER_OFFSET * left_sums[i]) * left_scales[i] * right_scales[j] /
     * NW_TURN */
    void (*scale)(const int32_t *sums, const int32_t *left_sums, const float *left_scales,
                  const float *right_scales, float *out);
    /* out[i, j] += left[k, i] * right[k, j], over `depth` steps and whole panels, with nothing fused. */
    void (*add_exact)(int64_t depth, const float *left, const float *right, float *out);
    /* peaks[features] = the larger of itself and the magnitudes in panel[features, NW_PANEL]. */
    void (*raise_peaks)(int64_t features, int64_t tokens, const float *panel, double *peaks);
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
