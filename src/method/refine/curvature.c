#include "method/refine/curvature.h"

#include <math.h>

#include "method/rows.h"

/* As a share of a typical channel's variance. */
#define LEAST_VARIANCE 0.01

/* A Hessian generalizes worse, and needs more damping, the wider it is and the fewer tokens it sums. The
 * constants are those that gave the least error on held-out text. */
double nw_damping_for(int64_t columns, int64_t tokens, double caution)
{
    return fmin(1, 0.03 + caution * sqrt((double)columns) / (double)tokens);
}

/* A wanted output includes the residual stream's error, most of which no linear map of the input can give.
 * The fit sees that as noise, so it is damped more. */
static double aim_damping(const nw_moments *moments)
{
    return nw_damping_for(moments->followed.rows, moments->followed_tokens,
                          moments->aims_are_outputs ? 180 : 60);
}

/* From the followed windows' sum plus `more`. False if that has overflowed. */
static bool find_sizes(nw_cluster *cluster, const nw_moments *moments, const nw_product_sum *more,
                       float *sizes)
{
    const int64_t columns = moments->followed.rows;
    if (!nw_product_sum_diagonal(cluster, &moments->followed, more, sizes))
        return false;
    double log_total = 0, live = 0;
    for (int64_t i = 0; i < columns; i++) {
        log_total += sizes[i] > 0 ? log((double)sizes[i]) : 0;
        live += sizes[i] > 0;
    }
    /* The geometric mean, since a few huge channels would rule an arithmetic one. */
    double least = LEAST_VARIANCE * (live > 0 ? exp(log_total / live) : 1);
    for (int64_t i = 0; i < columns; i++)
        sizes[i] = (float)sqrt(sizes[i] + least);
    return true;
}

/* The aim only factors the followed windows' sum, so each rank takes just the rows of its own panels. */
static void take_own_panels(nw_cluster *cluster, const nw_product_sum *sum, const nw_triangle *hessian)
{
    const int64_t height = nw_triangle_panel_height(sum->rows, 1);
    for (int64_t first = 0; first < sum->rows; first += height * nw_cluster_size(cluster)) {
        const int64_t top = first + height * nw_cluster_rank(cluster);
        float *own = NULL;
        if (hessian && top < sum->rows) {
            const nw_panel panel = nw_triangle_panel(hessian, top / hessian->panel);
            own = panel.values + (top - panel.first) * panel.end;
        }
        nw_product_sum_take_rows(cluster, sum, (nw_row_turn){first, height}, own, false);
    }
}

static void set_up(int64_t columns, nw_curvature *made)
{
    float *values =
        nw_pool_alloc_shared(&made->pool, nw_triangle_floats(columns, NW_MOMENT_PANEL), sizeof *values);
    made->hessian = (nw_triangle){columns, NW_MOMENT_PANEL, values, NULL, true};
    made->sizes = NW_NEW(&made->pool, float, columns + 1);
}

static void set_up_aim(int64_t columns, bool aims_are_outputs, nw_curvature *made)
{
    made->aim_factor = nw_cholesky_alloc(&made->aim_pool, columns, 1);
    made->aim_sizes = NW_NEW(&made->aim_pool, float, columns + 1);
    made->aim_scales = NW_NEW(&made->aim_pool, float, columns);
    if (!aims_are_outputs)
        made->aims = nw_pool_alloc_shared(&made->aim_pool, columns * columns, sizeof(float));
}

int64_t nw_curvature_bytes(int64_t columns)
{
    nw_curvature counted = {.pool = NW_COUNTING_POOL};
    set_up(columns, &counted);
    return counted.pool.bytes;
}

int64_t nw_curvature_aim_bytes(int64_t columns, bool aims_are_outputs)
{
    nw_curvature counted = {.aim_pool = NW_COUNTING_POOL};
    set_up_aim(columns, aims_are_outputs, &counted);
    return counted.aim_pool.bytes;
}

static nw_status prepare_aim(nw_cluster *cluster, const nw_moments *moments, nw_curvature *made)
{
    const int64_t columns = moments->followed.rows;
    set_up_aim(columns, moments->aims_are_outputs, made);
    NW_TRY(nw_agree_to_go_on(cluster, &made->aim_pool));
    made->finite = find_sizes(cluster, moments, &(nw_product_sum){0}, made->aim_sizes);
    if (!made->finite)
        return NW_OK;
    for (int64_t j = 0; j < columns; j++)
        made->aim_scales[j] = 1 / made->aim_sizes[j];
    if (made->aims)
        nw_product_sum_spread(cluster, &moments->aims, &(nw_product_sum){0}, made->aims);
    take_own_panels(cluster, &moments->followed, &made->hessian);
    made->aim_damping = aim_damping(moments);
    NW_TRY(nw_cholesky(cluster, &(nw_cholesky_input){.source = &made->hessian, .scales = made->aim_scales},
                       &made->aim_damping, &made->aim_factor));
    made->damping_rose = made->aim_damping > aim_damping(moments);
    return NW_OK;
}

nw_status nw_curvature_prepare(nw_cluster *cluster, const nw_moments *moments, nw_curvature *curvature)
{
    if (curvature->ready)
        return NW_OK;
    nw_curvature_free(curvature);
    curvature->pool = curvature->aim_pool = nw_cluster_sharing_pool(cluster);
    set_up(moments->followed.rows, curvature);
    NW_TRY(nw_agree_to_go_on(cluster, &curvature->pool));
    curvature->finite = true;
    if (moments->aims.rows > 0)
        NW_TRY(prepare_aim(cluster, moments, curvature));
    curvature->finite = curvature->finite && find_sizes(cluster, moments, &moments->others, curvature->sizes);
    if (curvature->finite)
        nw_product_sum_spread(cluster, &moments->followed, &moments->others, curvature->hessian.values);
    curvature->ready = true;
    return NW_OK;
}

void nw_curvature_count(nw_cluster *counter, const nw_moments *moments)
{
    if (moments->aims.rows > 0) {
        (void)nw_product_sum_diagonal(counter, &moments->followed, NULL, NULL);
        if (!moments->aims_are_outputs)
            nw_product_sum_spread(counter, &moments->aims, NULL, NULL);
        take_own_panels(counter, &moments->followed, NULL);
        nw_cholesky_count(counter, moments->followed.rows, 1);
    }
    (void)nw_product_sum_diagonal(counter, &moments->followed, NULL, NULL);
    nw_product_sum_spread(counter, &moments->followed, NULL, NULL);
}

void nw_curvature_free(nw_curvature *curvature)
{
    nw_pool_free(&curvature->pool);
    nw_pool_free(&curvature->aim_pool);
    *curvature = (nw_curvature){0};
}
