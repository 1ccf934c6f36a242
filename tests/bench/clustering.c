/* The search and K-means as plain calls, for clustering.py. Each returns an nw_status. */
#include "kernels/nearest/nearest.h"
#include "method/vq/kmeans.h"

#define EXPORTED __attribute__((visibility("default")))

typedef struct {
    int64_t groups, rows, dim, count;
    const float *values, *weights;
    float *centroids;
    uint16_t *assignment;
} bench_problem;

EXPORTED int bench_search(const bench_problem *problem);
EXPORTED int bench_iterate(const bench_problem *problem, int iterations);
EXPORTED int bench_fit(const bench_problem *problem, int paper, int iterations, int seed);

static nw_points points_of(const bench_problem *problem)
{
    return (nw_points){problem->rows,     {0, problem->rows}, problem->groups,
                       (int)problem->dim, problem->values,    problem->weights};
}

static nw_codebook codebook_of(const bench_problem *problem)
{
    return (nw_codebook){problem->count, problem->centroids, problem->assignment};
}

int bench_search(const bench_problem *problem)
{
    nw_pool pool = {0};
    nw_tree *tree = nw_tree_alloc(&pool, problem->count, (int)problem->dim);
    NW_TRY(nw_pool_status(&pool));
    nw_tree_build(tree, problem->centroids);
    for (int64_t group = 0; group < problem->groups; group++)
        nw_tree_search(tree, problem->values + group * problem->rows * problem->dim, problem->rows,
                       problem->weights + group * problem->dim, problem->assignment + group * problem->rows,
                       NULL);
    nw_pool_free(&pool);
    return NW_OK;
}

int bench_iterate(const bench_problem *problem, int iterations)
{
    nw_points points = points_of(problem);
    nw_codebook codebook = codebook_of(problem);
    return nw_kmeans_refit(nw_cluster_alone(), &points, iterations, &codebook);
}

/* Seeding, iterations and the last assignment. */
int bench_fit(const bench_problem *problem, int paper, int iterations, int seed)
{
    nw_points points = points_of(problem);
    nw_codebook codebook = codebook_of(problem);
    nw_kmeans_settings settings = {NW_INIT_KMEANS_PP, paper ? NW_SCHEDULE_PAPER : NW_SCHEDULE_FAST,
                                   iterations, (uint64_t)seed};
    nw_history history;
    NW_TRY(nw_kmeans_fit(nw_cluster_alone(), &points, &settings, &codebook, &history));
    return nw_kmeans_assign(nw_cluster_alone(), &points, &codebook);
}
