/* The search in plain C, which also says what each vector operation does. */
#include "kernels/nearest/tree.h"

typedef struct {
    float lane[FANOUT];
} lanes;

static inline lanes lanes_all(float value)
{
    lanes a;
    for (int i = 0; i < FANOUT; i++)
        a.lane[i] = value;
    return a;
}

static inline lanes lanes_load(const float *values)
{
    lanes a;
    memcpy(a.lane, values, sizeof a.lane);
    return a;
}

static inline void lanes_store(float *values, lanes a)
{
    memcpy(values, a.lane, sizeof a.lane);
}

static inline lanes lanes_subtract(lanes a, lanes b)
{
    for (int i = 0; i < FANOUT; i++)
        a.lane[i] = a.lane[i] - b.lane[i];
    return a;
}

static inline lanes lanes_multiply(lanes a, lanes b)
{
    for (int i = 0; i < FANOUT; i++)
        a.lane[i] = a.lane[i] * b.lane[i];
    return a;
}

static inline lanes lanes_min(lanes a, lanes b)
{
    for (int i = 0; i < FANOUT; i++)
        a.lane[i] = a.lane[i] < b.lane[i] ? a.lane[i] : b.lane[i];
    return a;
}

static inline lanes lanes_max(lanes a, lanes b)
{
    for (int i = 0; i < FANOUT; i++)
        a.lane[i] = a.lane[i] > b.lane[i] ? a.lane[i] : b.lane[i];
    return a;
}

static inline lanes lanes_add_product(lanes sum, lanes a, lanes b)
{
    for (int i = 0; i < FANOUT; i++)
        sum.lane[i] += a.lane[i] * b.lane[i];
    return sum;
}

static inline lanes lanes_subtract_product(lanes sum, lanes a, lanes b)
{
    return lanes_subtract(sum, lanes_multiply(a, b));
}

/* In the vector tiers, keeps the compiler from undoing the interleaving of independent steps. */
static inline lanes lanes_pin(lanes a)
{
    return a;
}

/* Looks up table[size]. It may read FANOUT floats of a shorter table. */
static inline lanes lanes_pick(const float *table, int64_t size, lanes positions)
{
    (void)size;
    for (int i = 0; i < FANOUT; i++)
        positions.lane[i] = table[(int32_t)positions.lane[i]];
    return positions;
}

static inline void lanes_load_four(const float *const *rows, int first, lanes *four)
{
    for (int j = 0; j < 4; j++)
        for (int i = 0; i < FANOUT; i++)
            four[j].lane[i] = rows[i][first + j];
}

/* The coordinate of a split. */
static inline lanes lanes_low_bits(lanes a)
{
    for (int i = 0; i < FANOUT; i++)
        a.lane[i] = (float)(nw_float_bits(a.lane[i]) & COORDINATE_MASK);
    return a;
}

static inline lanes lanes_where_less(lanes a, lanes b, lanes then, lanes otherwise)
{
    for (int i = 0; i < FANOUT; i++)
        a.lane[i] = a.lane[i] < b.lane[i] ? then.lane[i] : otherwise.lane[i];
    return a;
}

static inline void lanes_least_of_four(const lanes *four, float *least)
{
    for (int i = 0; i < 4; i++)
        least[i] = nw_lowest_lane(four[i].lane);
}

/* A bit for each lane where a <= b. */
static inline unsigned lanes_at_most(lanes a, lanes b)
{
    unsigned mask = 0;
    for (int i = 0; i < FANOUT; i++)
        mask |= (unsigned)(a.lane[i] <= b.lane[i]) << i;
    return mask;
}

/* Not zero if any lane is. */
static inline unsigned lanes_any_at_most(lanes a, float bound)
{
    unsigned any = 0;
    for (int i = 0; i < FANOUT; i++)
        any |= a.lane[i] <= bound;
    return any;
}

/* The same bits, but for the lanes where c equals d. */
static inline unsigned lanes_at_most_unless(lanes a, lanes b, lanes c, lanes d)
{
    return lanes_at_most(a, b) & ~(lanes_at_most(c, d) & lanes_at_most(d, c));
}

/* Lists query first + lane for each set bit, and returns how many. It may write FANOUT entries. */
static inline int lanes_list(nw_visit *list, unsigned mask, int first)
{
    int count = 0;
    for (; mask != 0; mask &= mask - 1)
        list[count++] = (nw_visit){.query = (uint16_t)(first + __builtin_ctz(mask))};
    return count;
}

/* Likewise pairs `leaf` with the queries of FANOUT entries that have its bit. */
static inline int lanes_pair_with(nw_visit *list, const nw_visit *entries, int leaf)
{
    int count = 0;
    for (int i = 0; i < FANOUT; i++) {
        list[count] = (nw_visit){entries[i].query, (uint16_t)leaf};
        count += entries[i].leaves >> (leaf % FANOUT) & 1;
    }
    return count;
}

/* Likewise lists the entries whose flag is not zero. `list` may start at or before `entries`. */
static inline int lanes_keep(nw_visit *list, const nw_visit *entries, const uint16_t *flags)
{
    int count = 0;
    for (int i = 0; i < FANOUT; i++)
        if (flags[i])
            list[count++] = entries[i];
    return count;
}

#define PLAIN_LANES
#include "kernels/nearest/search.h"

void nw_install_search_reference(nw_kernel_table *table)
{
    table->search = search;
}
