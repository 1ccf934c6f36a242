/* The tree search against brute force, on every tier that this CPU has. */
#include <math.h>

#include "../check.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "encoding/tensor.h"
#include "kernels/nearest/nearest.h"
#include "kernels/nearest/totals.h"
#include "kernels/tier.h"

typedef enum { HEAVY_TAILS, GRID, ONE_VALUE, KINDS } data_kind;
typedef enum { EQUAL, UNEVEN, SOME_ZERO, ALL_ZERO, WEIGHTINGS } weighting;

typedef struct {
    int64_t centroid_count, point_count;
    int dim;
    float *centroids, *points, weights[NW_MAX_DIM];
} problem;

/* On a grid, centroids repeat and points lie midway between them, so most searches meet ties. */
static void fill(float *values, int64_t count, data_kind kind, int steps, uint64_t key)
{
    for (int64_t i = 0; i < count; i++) {
        double unit = nw_random_unit(key, (uint64_t)i);
        values[i] = kind == HEAVY_TAILS ? (float)tan(3 * (unit - 0.5))
                    : kind == GRID      ? (float)(floor(unit * 4 * steps) / steps - 2)
                                        : 0.25F;
    }
}

static float make_weight(weighting kind, uint64_t key, int j)
{
    if (kind == ALL_ZERO || (kind == SOME_ZERO && j % 3 == 1))
        return 0;
    return kind == UNEVEN ? (float)pow(10, 8 * nw_random_unit(key, (uint64_t)j) - 4) : 1;
}

static float distance(const problem *task, int64_t point, int64_t centroid, bool fused)
{
    float sum = 0;
    for (int j = 0; j < task->dim; j++) {
        float root = sqrtf(task->weights[j]);
        float gap =
            root * task->centroids[centroid * task->dim + j] - root * task->points[point * task->dim + j];
        sum = fused ? fmaf(gap, gap, sum) : sum + gap * gap;
    }
    return sum;
}

static void brute_force(const problem *task, bool fused, uint16_t *indices, float *distances)
{
    for (int64_t point = 0; point < task->point_count; point++) {
        distances[point] = INFINITY;
        for (int64_t centroid = 0; centroid < task->centroid_count; centroid++) {
            float found = distance(task, point, centroid, fused);
            if (found < distances[point]) {
                distances[point] = found;
                indices[point] = (uint16_t)centroid;
            }
        }
    }
}

static void check_tiers(const problem *task, const nw_tree *tree, nw_pool *pool)
{
    int64_t count = task->point_count;
    uint16_t *expected = NW_NEW(pool, uint16_t, count), *indices = NW_NEW(pool, uint16_t, count);
    float *least = NW_NEW(pool, float, count), *distances = NW_NEW(pool, float, count);
    assert_ok(nw_pool_status(pool));
    bool usable[NW_TIERS];
    assert_ok(nw_tiers_usable(usable));
    for (nw_tier tier = NW_TIER_REFERENCE; tier < NW_TIERS; tier++) {
        if (!usable[tier])
            continue;
        nw_tier_use(tier);
        brute_force(task, tier != NW_TIER_REFERENCE, expected, least);
        /* Guesses: none, the right ones, and any 16 bits. */
        for (int guess = 0; guess < 3; guess++) {
            for (int64_t i = 0; i < count; i++)
                indices[i] = guess == 0   ? 0
                             : guess == 1 ? expected[i]
                                          : (uint16_t)(nw_random(5, (uint64_t)i) >> (48 + i % 16));
            nw_tree_search(tree, task->points, count, task->weights, indices, guess == 1 ? NULL : distances);
            assert_memory_equal(indices, expected, (size_t)count * sizeof *indices);
            assert_memory_equal(distances, least, (size_t)count * sizeof *distances);
        }
    }
}

static void check(int64_t centroids, int dim, int64_t points, data_kind data, weighting weights)
{
    uint64_t key = nw_random((uint64_t)centroids, (uint64_t)(dim * points));
    nw_pool pool = {0};
    problem task = {.centroid_count = centroids, .point_count = points, .dim = dim};
    task.centroids = nw_pool_alloc(&pool, centroids * dim, sizeof(float));
    task.points = nw_pool_alloc(&pool, points * dim + 16, sizeof(float));
    assert_ok(nw_pool_status(&pool));
    for (int j = 0; j < dim; j++)
        task.weights[j] = make_weight(weights, key, j);
    nw_tree *tree = nw_tree_alloc(&pool, centroids, dim);
    assert_non_null(tree);
    nw_tree_build(tree, task.centroids); /* Nothing of an earlier build may remain. */
    fill(task.centroids, centroids * dim, data, 1, key + 1);
    fill(task.points, points * dim, data, 2, key + 2);
    nw_tree_build(tree, task.centroids);
    check_tiers(&task, tree, &pool);
    nw_pool_free(&pool);
}

static void every_dimension_and_awkward_sizes(void **state)
{
    (void)state;
    static const int64_t sizes[] = {1, 2, 17, 128, 129, 256, 257, 1000};
    for (int dim = 1; dim <= NW_MAX_DIM; dim++)
        for (int size = 0; size < (int)NW_COUNT(sizes); size++)
            check(sizes[size], dim, 1 + (dim * 37 + size * 11) % 70, (dim + size) % 2,
                  (dim + size / 2) % ALL_ZERO);
}

static void ties_and_zero_weights(void **state)
{
    (void)state;
    for (data_kind data = 0; data < KINDS; data++)
        for (weighting weights = 0; weights < WEIGHTINGS; weights++)
            check(600, 4, 530, data, weights);
}

static void the_papers_sizes_and_the_largest(void **state)
{
    (void)state;
    check(4096, 6, 1100, HEAVY_TAILS, UNEVEN);
    check(16384, 7, 100, HEAVY_TAILS, EQUAL);
    check(65536, 8, 20, GRID, SOME_ZERO);
}

static void many_batches_and_none(void **state)
{
    (void)state;
    check(256, 2, 9000, GRID, EQUAL);
    check(300, 3, 5000, ONE_VALUE, EQUAL);
    check(256, 2, 0, GRID, EQUAL);
}

static void totals_are_the_same_integers_on_every_tier(void **state)
{
    (void)state;
    enum { POINTS = 200, CENTROIDS = 7 };
    float points[POINTS * NW_MAX_DIM];
    uint16_t indices[POINTS];
    fill(points, (int64_t)NW_COUNT(points), HEAVY_TAILS, 1, 1);
    for (int i = 0; i < POINTS; i++)
        indices[i] = (uint16_t)(nw_random(2, (uint64_t)i) % CENTROIDS);
    bool usable[NW_TIERS];
    assert_ok(nw_tiers_usable(usable));
    for (int dim = 1; dim <= NW_MAX_DIM; dim++) {
        nw_total_units units = {.dim = dim};
        for (int j = 0; j < dim; j++) {
            units.weights[j] = (int64_t)7 << (3 * j);
            units.factors[j] = ldexp(1.3, 3 * j);
        }
        int64_t totals[NW_TIERS][CENTROIDS * 2 * NW_MAX_DIM] = {{0}}, weight = 0;
        for (nw_tier tier = NW_TIER_REFERENCE; tier < NW_TIERS; tier++) {
            if (!usable[tier])
                continue;
            nw_tier_use(tier);
            nw_add_totals(&units, points, indices, POINTS, totals[tier]);
            assert_memory_equal(totals[tier], totals[NW_TIER_REFERENCE], sizeof totals[tier]);
        }
        for (int i = 0; i < CENTROIDS; i++)
            weight += totals[NW_TIER_REFERENCE][(2 * i + 1) * nw_totals_half(dim)];
        assert_int_equal(weight, 7 * POINTS);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_dimension_and_awkward_sizes),          cmocka_unit_test(ties_and_zero_weights),
        cmocka_unit_test(the_papers_sizes_and_the_largest),           cmocka_unit_test(many_batches_and_none),
        cmocka_unit_test(totals_are_the_same_integers_on_every_tier),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
