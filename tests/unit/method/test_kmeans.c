/* K-means against plain arithmetic in f64. Under mpirun, the rows are also spread unevenly over the ranks. */
#include <math.h>
#include <omp.h>
#include <string.h>

#include "../check.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/stop.h"
#include "method/vq/kmeans.h"

typedef struct {
    nw_pool pool;
    nw_points points;
    float *values, *weights;
    nw_codebook codebook;
    nw_history history;
} problem;

static const nw_kmeans_settings fast = {NW_INIT_KMEANS_PP, NW_SCHEDULE_FAST, 100, 7};
static const nw_kmeans_settings paper = {NW_INIT_KMEANS_PP, NW_SCHEDULE_PAPER, 100, 7};

/* Heavy tails, and weights over three orders of magnitude. */
static problem make_rows(int64_t total_rows, nw_range rows, int64_t groups, int dim, int64_t centroids)
{
    problem task = {0};
    task.values = nw_pool_alloc(&task.pool, groups * rows.count * dim + 16, sizeof(float));
    task.weights = nw_pool_alloc(&task.pool, groups * dim, sizeof(float));
    task.codebook = (nw_codebook){centroids, nw_pool_alloc(&task.pool, centroids * dim, sizeof(float)),
                                  nw_pool_alloc(&task.pool, groups * rows.count, sizeof(uint16_t))};
    assert_ok(nw_pool_status(&task.pool));
    for (int64_t group = 0; group < groups; group++)
        for (int64_t i = 0; i < rows.count * dim; i++) {
            double unit = nw_random_unit(1, (uint64_t)((group * total_rows + rows.first) * dim + i));
            task.values[group * rows.count * dim + i] = (float)tan(2.6 * (unit - 0.5));
        }
    for (int64_t i = 0; i < groups * dim; i++)
        task.weights[i] = (float)pow(1000, pow(nw_random_unit(2, (uint64_t)i), 3));
    task.points = (nw_points){total_rows, rows, groups, dim, task.values, task.weights};
    return task;
}

static problem make(int64_t rows, int64_t groups, int dim, int64_t centroids)
{
    return make_rows(rows, (nw_range){0, rows}, groups, dim, centroids);
}

static int64_t point_count(const problem *task)
{
    return task->points.groups * task->points.rows.count;
}

static double distance(const problem *task, int64_t point, int64_t centroid)
{
    int dim = task->points.dim;
    double sum = 0;
    for (int j = 0; j < dim; j++) {
        double gap = task->values[point * dim + j];
        gap -= centroid < 0 ? 0 : task->codebook.centroids[centroid * dim + j];
        sum += task->weights[point / task->points.rows.count * dim + j] * gap * gap;
    }
    return sum;
}

/* Returns the loss as a share of the energy. */
static double fit_on(nw_cluster *cluster, problem *task, nw_kmeans_settings settings)
{
    assert_ok(nw_kmeans_fit(cluster, &task->points, &settings, &task->codebook, &task->history));
    assert_ok(nw_kmeans_assign(cluster, &task->points, &task->codebook));
    for (int64_t i = 0; i < task->codebook.count * task->points.dim; i++)
        assert_true(isfinite(task->codebook.centroids[i]));
    double loss = 0, energy = 0;
    for (int64_t point = 0; point < point_count(task); point++) {
        loss += distance(task, point, task->codebook.assignment[point]);
        energy += distance(task, point, -1);
    }
    return energy > 0 ? loss / energy : 0;
}

static double fit(problem *task, nw_kmeans_settings settings)
{
    return fit_on(nw_cluster_alone(), task, settings);
}

static void assert_centroid_is_mean(const problem *task, int64_t centroid, int j)
{
    int dim = task->points.dim;
    double sum = 0, total = 0;
    for (int64_t point = 0; point < point_count(task); point++)
        if (task->codebook.assignment[point] == centroid) {
            double weight = task->weights[point / task->points.rows.count * dim + j];
            sum += weight * task->values[point * dim + j];
            total += weight;
        }
    assert_true(total > 0);
    assert_true(fabs(task->codebook.centroids[centroid * dim + j] - sum / total) <
                1e-5 * (1 + fabs(sum / total)));
}

static void paper_stops_at_a_fixed_point(void **state)
{
    (void)state;
    problem task = make(300, 7, 3, 150);
    nw_kmeans_settings settings = paper;
    settings.iterations = 1000;
    double loss = fit(&task, settings);
    int64_t last = task.history.steps - 1;
    assert_true(last > 0 && task.history.passes[last] < 200);
    assert_true(fabs(task.history.loss[last] / loss - 1) < 1e-5);
    for (int64_t point = 0; point < point_count(&task); point++)
        for (int64_t other = 0; other < task.codebook.count; other++)
            assert_true(distance(&task, point, task.codebook.assignment[point]) <=
                        distance(&task, point, other) * 1.0001);
    for (int64_t i = 0; i < task.codebook.count * 3; i++)
        assert_centroid_is_mean(&task, i / 3, (int)(i % 3));
    nw_pool_free(&task.pool);
}

static void fast_matches_the_paper_in_fewer_passes(void **state)
{
    (void)state;
    problem task = make(1024, 64, 4, 256);
    double slow = fit(&task, paper);
    assert_in_range(task.history.steps, 2, NW_HISTORY_STEPS);
    for (int64_t i = 1; i < task.history.steps; i++)
        assert_true(task.history.loss[i] <= task.history.loss[i - 1] &&
                    task.history.passes[i] > task.history.passes[i - 1]);
    assert_true(fit(&task, fast) < slow * 1.002);
    double planned = nw_kmeans_passes(&fast, point_count(&task), 256);
    assert_true(task.history.passes[task.history.steps - 1] <= planned && planned < 30);
    for (int64_t iterations = 0; iterations < 12; iterations++) {
        nw_kmeans_settings few = {NW_INIT_RANDOM, NW_SCHEDULE_FAST, iterations, 7};
        assert_true(nw_kmeans_passes(&few, 5000, 4096) <= (double)iterations);
    }
    nw_pool_free(&task.pool);
}

/* Random picks would miss about a third of the clusters. */
static void seeding_finds_every_distant_cluster(void **state)
{
    (void)state;
    problem task = make(700, 30, 2, 400);
    for (int64_t i = 0; i < point_count(&task) * 2; i++)
        task.values[i] = task.values[i] * 1e-4F + (float)(nw_random(3, (uint64_t)i) % 20);
    nw_kmeans_settings settings = paper;
    settings.iterations = 0;
    assert_true(fit(&task, settings) < 1e-8);
    settings.init = NW_INIT_RANDOM;
    assert_true(fit(&task, settings) > 1e-4);
    nw_pool_free(&task.pool);
}

static void same_bytes_for_any_threads_ranks_and_guesses(void **state)
{
    (void)state;
    nw_cluster *cluster;
    assert_ok(nw_cluster_open(&cluster));
    int64_t rows = 1301, groups = 19, rank = nw_cluster_rank(cluster), last = nw_cluster_size(cluster) - 1;
    /* Among several ranks, the first has no rows. */
    int64_t first = rank == 0 ? 0 : (rank - 1) * (rows - 3) / last,
            end = rank == last ? rows : rank * (rows - 3) / last;
    for (int variant = 0; variant < 3; variant++) {
        nw_kmeans_settings settings = {variant == 2 ? NW_INIT_RANDOM : NW_INIT_KMEANS_PP,
                                       variant == 1 ? NW_SCHEDULE_PAPER : NW_SCHEDULE_FAST,
                                       variant == 0 ? 40 : 4, 9};
        problem whole = make(rows, groups, 3, 201),
                part = make_rows(rows, (nw_range){first, end - first}, groups, 3, 201);
        omp_set_num_threads(1);
        fit(&whole, settings);
        for (int64_t i = 0; i < point_count(&part); i++)
            part.codebook.assignment[i] = (uint16_t)(i % 201);
        omp_set_num_threads(3);
        fit_on(cluster, &part, settings);
        assert_memory_equal(whole.codebook.centroids, part.codebook.centroids, sizeof(float) * 201 * 3);
        assert_memory_equal(&whole.history, &part.history, sizeof whole.history);
        for (int64_t group = 0; group < groups; group++)
            assert_memory_equal(whole.codebook.assignment + group * rows + first,
                                part.codebook.assignment + group * (end - first), (size_t)(end - first) * 2);
        nw_pool_free(&whole.pool);
        nw_pool_free(&part.pool);
    }
    omp_set_num_threads(1);
    nw_cluster_close(cluster);
}

static void magnitudes_do_not_matter(void **state)
{
    (void)state;
    static const int exponents[][2] = {{0, 0}, {120, 110}, {-100, -120}, {120, -120}, {-100, 110}};
    double plain = 0;
    for (size_t i = 0; i < NW_COUNT(exponents); i++) {
        problem task = make(200, 10, 4, 130);
        for (int64_t k = 0; k < point_count(&task) * 4; k++)
            task.values[k] = ldexpf(task.values[k], exponents[i][0]);
        for (int64_t k = 0; k < 40; k++)
            task.weights[k] = ldexpf(task.weights[k], exponents[i][1]);
        double loss = fit(&task, fast);
        plain = i == 0 ? loss : plain;
        assert_true(loss > 0 && fabs(loss / plain - 1) < 1e-6);
        nw_pool_free(&task.pool);
    }
}

static void light_points_count_and_weightless_coordinates_stay(void **state)
{
    (void)state;
    problem task = make(500, 2, 2, 3);
    memcpy(task.weights, (float[]){1e15F, 0, 1e-15F, 0}, 4 * sizeof(float));
    for (int64_t row = 500; row < 1000; row++)
        task.values[2 * row] += 100;
    memcpy(task.codebook.centroids, (float[]){1, 7, 90, 8, -500, 9}, 6 * sizeof(float));
    assert_ok(nw_kmeans_refit(nw_cluster_alone(), &task.points, 2, &task.codebook));
    assert_centroid_is_mean(&task, 0, 0);
    assert_centroid_is_mean(&task, 1, 0);
    const float *centroids = task.codebook.centroids;
    assert_true(centroids[1] == 7 && centroids[3] == 8 && centroids[4] == -500 && centroids[5] == 9);
    nw_pool_free(&task.pool);
}

static void degenerate_data(void **state)
{
    (void)state;
    for (int variant = 0; variant < 2; variant++) {
        nw_kmeans_settings settings = variant ? paper : fast;
        problem task = make(100, 5, 3, 500);
        assert_true(fit(&task, settings) < 1e-12); /* a centroid for every point */
        task.codebook.count = 1;
        assert_true(fit(&task, settings) < 1);
        assert_centroid_is_mean(&task, 0, 2);
        task.codebook.count = 200;
        for (int64_t i = 0; i < 1500; i++)
            task.values[i] = rintf(task.values[i] / 2); /* at most 125 distinct points */
        assert_true(fit(&task, settings) < 1e-12);
        memset(task.weights, 0, 15 * sizeof(float));
        fit(&task, settings);
        assert_int_equal(task.codebook.assignment[499], 0);
        task.weights[4] = 1;
        memset(task.values, 0, 1500 * sizeof(float));
        fit(&task, settings);
        assert_memory_equal(task.codebook.centroids, task.values, 600 * sizeof(float));
        nw_pool_free(&task.pool);
    }
}

static void a_stop_request_ends_it(void **state)
{
    (void)state;
    problem task = make(100, 5, 3, 16);
    nw_stop_request();
    assert_int_equal(nw_kmeans_fit(nw_cluster_alone(), &task.points, &fast, &task.codebook, &task.history),
                     NW_STOPPED);
    assert_int_equal(nw_kmeans_assign(nw_cluster_alone(), &task.points, &task.codebook), NW_STOPPED);
    nw_stop_reset(0);
    nw_pool_free(&task.pool);
}

int main(void)
{
    omp_set_num_threads(1);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(paper_stops_at_a_fixed_point),
        cmocka_unit_test(fast_matches_the_paper_in_fewer_passes),
        cmocka_unit_test(seeding_finds_every_distant_cluster),
        cmocka_unit_test(magnitudes_do_not_matter),
        cmocka_unit_test(light_points_count_and_weightless_coordinates_stay),
        cmocka_unit_test(degenerate_data),
        cmocka_unit_test(a_stop_request_ends_it),
        cmocka_unit_test(same_bytes_for_any_threads_ranks_and_guesses),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
