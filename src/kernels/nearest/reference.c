/* The search in plain C, which also says what each vector operation does. */
#include "kernels/nearest/tree.h"

typedef struct {
    float lane[LANES];
} lanes;

static inline lanes lanes_all(float value)
{
    lanes a;
    for (int i = 0; i < LANES; i++)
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
    for (int i = 0; i < LANES; i++)
        a.lane[i] = a.lane[i] - b.lane[i];
    return a;
}

static inline lanes lanes_multiply(lanes a, lanes b)
{
    for (int i = 0; i < LANES; i++)
        a.lane[i] = a.lane[i] * b.lane[i];
    return a;
}

static inline lanes lanes_min(lanes a, lanes b)
{
    for (int i = 0; i < LANES; i++)
        a.lane[i] = a.lane[i] < b.lane[i] ? a.lane[i] : b.lane[i];
    return a;
}

static inline lanes lanes_max(lanes a, lanes b)
{
    for (int i = 0; i < LANES; i++)
        a.lane[i] = a.lane[i] > b.lane[i] ? a.lane[i] : b.lane[i];
    return a;
}

static inline lanes lanes_add_square(lanes sum, lanes a)
{
    for (int i = 0; i < LANES; i++)
        sum.lane[i] += a.lane[i] * a.lane[i];
    return sum;
}

static inline lanes lanes_where_less(lanes a, lanes b, lanes then, lanes otherwise)
{
    for (int i = 0; i < LANES; i++)
        a.lane[i] = a.lane[i] < b.lane[i] ? then.lane[i] : otherwise.lane[i];
    return a;
}

static inline float lanes_least(lanes a)
{
    return nw_lowest_lane(a.lane);
}

/* A bit for each lane where a <= b. */
static inline unsigned lanes_at_most(lanes a, lanes b)
{
    unsigned mask = 0;
    for (int i = 0; i < LANES; i++)
        mask |= (unsigned)(a.lane[i] <= b.lane[i]) << i;
    return mask;
}

/* `bound` is the same in every lane. */
static inline bool lanes_any_at_most(lanes a, lanes bound)
{
    return lanes_least(a) <= bound.lane[0];
}

/* The same bits, but for the lanes where c equals d. */
static inline unsigned lanes_at_most_unless(lanes a, lanes b, lanes c, lanes d)
{
    return lanes_at_most(a, b) & ~(lanes_at_most(c, d) & lanes_at_most(d, c));
}

/* Lists base + (lane << shift) for each set bit, and returns how many. Other tiers may write LANES entries.
 */
static inline int lanes_append(void *list, unsigned mask, uint32_t base, int shift)
{
    int count = 0;
    for (; mask != 0; mask &= mask - 1, count++) {
        uint32_t word = base + ((uint32_t)__builtin_ctz(mask) << shift);
        ((nw_entry *)list)[count] = (nw_entry){(uint16_t)word, (uint16_t)(word >> 16)};
    }
    return count;
}

#include "kernels/nearest/search.h"

void nw_tree_search_reference(const nw_tree *tree, const nw_queries *queries)
{
    search(tree, queries);
}
