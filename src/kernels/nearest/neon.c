/* The search in NEON: a vector is four registers. */
#include "kernels/vector/neon.h"

#include "kernels/nearest/tree.h"

enum { PARTS = FANOUT / LANES };

typedef struct {
    vector part[PARTS];
} lanes;

/* A call would pass its operands through memory. */
#define OPERATION static inline __attribute__((always_inline))

OPERATION lanes lanes_all(float value)
{
    return (lanes){{splat(value), splat(value), splat(value), splat(value)}};
}

OPERATION lanes lanes_load(const float *values)
{
    return (lanes){{load(values), load(values + 4), load(values + 8), load(values + 12)}};
}

OPERATION void lanes_store(float *values, lanes a)
{
#pragma GCC unroll 4
    for (ptrdiff_t i = 0; i < PARTS; i++)
        store(values + LANES * i, a.part[i]);
}

/* Applies an operation on registers to the parts of two or three vectors. */
#define OF_TWO(operation, a, b)                                                                              \
    ((lanes){{operation((a).part[0], (b).part[0]), operation((a).part[1], (b).part[1]),                      \
              operation((a).part[2], (b).part[2]), operation((a).part[3], (b).part[3])}})
#define OF_THREE(operation, a, b, c)                                                                         \
    ((lanes){{operation((a).part[0], (b).part[0], (c).part[0]),                                              \
              operation((a).part[1], (b).part[1], (c).part[1]),                                              \
              operation((a).part[2], (b).part[2], (c).part[2]),                                              \
              operation((a).part[3], (b).part[3], (c).part[3])}})

OPERATION lanes lanes_subtract(lanes a, lanes b)
{
    return OF_TWO(vsubq_f32, a, b);
}

OPERATION lanes lanes_multiply(lanes a, lanes b)
{
    return OF_TWO(vmulq_f32, a, b);
}

/* These two give b when a is NaN, as plain C does. */
OPERATION lanes lanes_min(lanes a, lanes b)
{
    return OF_TWO(vminnmq_f32, a, b);
}

OPERATION lanes lanes_max(lanes a, lanes b)
{
    return OF_TWO(vmaxnmq_f32, a, b);
}

OPERATION lanes lanes_add_product(lanes sum, lanes a, lanes b)
{
    return OF_THREE(vfmaq_f32, sum, a, b);
}

OPERATION lanes lanes_subtract_product(lanes sum, lanes a, lanes b)
{
    return OF_THREE(vfmsq_f32, sum, a, b);
}

/* The four parts are independent chains already. */
OPERATION lanes lanes_pin(lanes a)
{
    return a;
}

OPERATION vector pick_four(const float *table, vector positions)
{
    const words at = vcvtq_u32_f32(positions);
    return (vector){table[at[0]], table[at[1]], table[at[2]], table[at[3]]};
}

OPERATION lanes lanes_pick(const float *table, int64_t size, lanes positions)
{
    (void)size;
#pragma GCC unroll 4
    for (ptrdiff_t i = 0; i < PARTS; i++)
        positions.part[i] = pick_four(table, positions.part[i]);
    return positions;
}

OPERATION void lanes_load_four(const float *const *rows, int first, lanes *four)
{
#pragma GCC unroll 4
    for (ptrdiff_t i = 0; i < PARTS; i++) {
        const float *const *own = rows + LANES * i;
        vector square[LANES] = {load(own[0] + first), load(own[1] + first), load(own[2] + first),
                                load(own[3] + first)};
        transpose_lanes(square);
        for (int j = 0; j < LANES; j++)
            four[j].part[i] = square[j];
    }
}

OPERATION lanes lanes_low_bits(lanes a)
{
#pragma GCC unroll 4
    for (ptrdiff_t i = 0; i < PARTS; i++)
        a.part[i] = vcvtq_f32_u32((words)a.part[i] & (uint32_t)COORDINATE_MASK);
    return a;
}

OPERATION lanes lanes_where_less(lanes a, lanes b, lanes then, lanes otherwise)
{
#pragma GCC unroll 4
    for (ptrdiff_t i = 0; i < PARTS; i++)
        a.part[i] = where_less(a.part[i], b.part[i], then.part[i], otherwise.part[i]);
    return a;
}

OPERATION vector least_of_parts(lanes a)
{
    return vminnmq_f32(vminnmq_f32(a.part[0], a.part[1]), vminnmq_f32(a.part[2], a.part[3]));
}

OPERATION void lanes_least_of_four(const lanes *four, float *least)
{
    store(least, vpminnmq_f32(vpminnmq_f32(least_of_parts(four[0]), least_of_parts(four[1])),
                              vpminnmq_f32(least_of_parts(four[2]), least_of_parts(four[3]))));
}

/* A comparison sets all of a lane's bits or none. This keeps the one that is the lane's own in a mask. */
OPERATION words own_bits(words compared, ptrdiff_t part)
{
    return compared & (words){1, 2, 4, 8} << (uint32_t)(LANES * part);
}

OPERATION unsigned lanes_at_most(lanes a, lanes b)
{
    words bits = {0};
#pragma GCC unroll 4
    for (ptrdiff_t i = 0; i < PARTS; i++)
        bits |= own_bits(vcleq_f32(a.part[i], b.part[i]), i);
    return vaddvq_u32(bits);
}

OPERATION unsigned lanes_any_at_most(lanes a, float bound)
{
    return vminnmvq_f32(least_of_parts(a)) <= bound;
}

OPERATION unsigned lanes_at_most_unless(lanes a, lanes b, lanes c, lanes d)
{
    words bits = {0};
#pragma GCC unroll 4
    for (ptrdiff_t i = 0; i < PARTS; i++)
        bits |= own_bits(vcleq_f32(a.part[i], b.part[i]) & ~vceqq_f32(c.part[i], d.part[i]), i);
    return vaddvq_u32(bits);
}

OPERATION words load_visits(const nw_visit *entries)
{
    return (words)vld1q_u8((const uint8_t *)entries);
}

/* Lists those of four entries that have a bit in the mask, and returns how many. It writes four. */
OPERATION int compress(nw_visit *list, unsigned mask, words entries)
{
    enum { A = LANE_BYTES(0), B = LANE_BYTES(1), C = LANE_BYTES(2), D = LANE_BYTES(3) };
    static const uint32_t kept[16][LANES] = {{0},    {A},       {B},       {A, B},      {C},    {A, C},
                                             {B, C}, {A, B, C}, {D},       {A, D},      {B, D}, {A, B, D},
                                             {C, D}, {A, C, D}, {B, C, D}, {A, B, C, D}};
    static const uint8_t counts[16] = {0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4};
    vst1q_u8((uint8_t *)list, (uint8x16_t)shuffle_words(entries, kept[mask]));
    return counts[mask];
}

OPERATION unsigned lanes_sharing_bits(words a, words b)
{
    return vaddvq_u32(own_bits(vtstq_u32(a, b), 0));
}

OPERATION int lanes_list(nw_visit *list, unsigned mask, int first)
{
    int count = 0;
#pragma GCC unroll 4
    for (ptrdiff_t i = 0; i < PARTS; i++)
        count += compress(list + count, mask >> LANES * i & 15,
                          (words){0, 1, 2, 3} + (uint32_t)(first + LANES * i));
    return count;
}

OPERATION int lanes_pair_with(nw_visit *list, const nw_visit *entries, int leaf)
{
    const words leaf_bit = vdupq_n_u32(0x10000U << leaf % FANOUT);
    int count = 0;
#pragma GCC unroll 4
    for (ptrdiff_t i = 0; i < PARTS; i++) {
        const words four = load_visits(entries + LANES * i);
        count += compress(list + count, lanes_sharing_bits(four, leaf_bit),
                          (four & 0xFFFFU) | (uint32_t)leaf << 16);
    }
    return count;
}

OPERATION int lanes_keep(nw_visit *list, const nw_visit *entries, const uint16_t *flags)
{
    int count = 0;
#pragma GCC unroll 4
    for (ptrdiff_t i = 0; i < PARTS; i++) {
        const words four = vmovl_u16(vld1_u16(flags + LANES * i));
        count += compress(list + count, lanes_sharing_bits(four, four), load_visits(entries + LANES * i));
    }
    return count;
}

#include "kernels/nearest/search.h"

void nw_install_search_neon(nw_kernel_table *table)
{
    table->search = search;
}
