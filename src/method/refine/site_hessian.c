#include "method/refine/site_hessian.h"

#include <math.h>

#include "method/rows.h"

/* As a share of a typical channel's variance. */
#define LEAST_VARIANCE 0.01

double nw_damping_for(int64_t columns, int64_t tokens, nw_noise noise)
{
    return fmin(1, NW_LEAST_DAMPING + (double)noise * sqrt((double)columns) / (double)tokens);
}

static double regression_damping(const nw_moments *moments)
{
    return nw_damping_for(moments->followed.rows, moments->followed_tokens,
                          moments->wants_outputs ? NW_NOISE_OF_OUTPUTS : NW_NOISE_OF_INPUTS);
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

/* The regression only factors the followed windows' sum, so each rank takes just the rows of its own panels.
 */
static void take_own_panels(nw_cluster *cluster, const nw_product_sum *sum, const nw_triangle *hessian)
{
    const int64_t height = nw_triangle_panel_height(sum->rows, 1);
    for (int64_t first = 0; first < sum->rows; first += height * nw_cluster_size(cluster)) {
        const int64_t top = first + height * nw_cluster_rank(cluster);
        float *own = NULL;
        if (top < sum->rows) {
            const nw_panel panel = nw_triangle_panel(hessian, top / hessian->panel);
            own = panel.values + (top - panel.first) * panel.end;
        }
        nw_product_sum_take_rows(cluster, sum, (nw_row_turn){first, height}, own, false);
    }
}

static void set_up(int64_t columns, nw_site_hessian *made)
{
    float *values =
        nw_pool_alloc_shared(&made->pool, nw_triangle_floats(columns, NW_MOMENT_PANEL), sizeof *values);
    made->hessian = (nw_triangle){columns, NW_MOMENT_PANEL, values, NULL, true};
    made->sizes = NW_NEW(&made->pool, float, columns + 1);
}

static void set_up_regression(int64_t columns, bool wants_outputs, nw_site_hessian *made)
{
    made->regression_factor = nw_cholesky_alloc(&made->regression_pool, columns, 1);
    made->regression_sizes = NW_NEW(&made->regression_pool, float, columns + 1);
    made->regression_scales = NW_NEW(&made->regression_pool, float, columns);
    if (!wants_outputs)
        made->cross = nw_pool_alloc_shared(&made->regression_pool, columns * columns, sizeof(float));
}

int64_t nw_site_hessian_bytes(int64_t columns)
{
    nw_site_hessian counted = {.pool = NW_COUNTING_POOL};
    set_up(columns, &counted);
    return counted.pool.bytes;
}

int64_t nw_regression_bytes(int64_t columns, bool wants_outputs)
{
    nw_site_hessian counted = {.regression_pool = NW_COUNTING_POOL};
    set_up_regression(columns, wants_outputs, &counted);
    return counted.regression_pool.bytes;
}

static nw_status prepare_regression(nw_cluster *cluster, const nw_moments *moments, nw_site_hessian *made)
{
    const int64_t columns = moments->followed.rows;
    set_up_regression(columns, moments->wants_outputs, made);
    NW_TRY(nw_agree_to_go_on(cluster, &made->regression_pool));
    made->finite = find_sizes(cluster, moments, &(nw_product_sum){0}, made->regression_sizes);
    if (!made->finite)
        return NW_OK;
    for (int64_t j = 0; j < columns; j++)
        made->regression_scales[j] = 1 / made->regression_sizes[j];
    if (made->cross)
        nw_product_sum_spread(cluster, &moments->cross, &(nw_product_sum){0}, made->cross);
    take_own_panels(cluster, &moments->followed, &made->hessian);
    made->regression_damping = regression_damping(moments);
    NW_TRY(nw_cholesky(cluster,
                       &(nw_cholesky_input){.source = &made->hessian, .scales = made->regression_scales},
                       &made->regression_damping, &made->regression_factor));
    made->damping_rose = made->regression_damping > regression_damping(moments);
    return NW_OK;
}

nw_status nw_site_hessian_prepare(nw_cluster *cluster, const nw_moments *moments,
                                  nw_site_hessian *site_hessian)
{
    if (site_hessian->ready)
        return NW_OK;
    nw_site_hessian_free(site_hessian);
    site_hessian->pool = site_hessian->regression_pool = nw_cluster_sharing_pool(cluster);
    set_up(moments->followed.rows, site_hessian);
    NW_TRY(nw_agree_to_go_on(cluster, &site_hessian->pool));
    site_hessian->finite = true;
    if (moments->cross.rows > 0)
        NW_TRY(prepare_regression(cluster, moments, site_hessian));
    site_hessian->finite =
        site_hessian->finite && find_sizes(cluster, moments, &moments->others, site_hessian->sizes);
    if (site_hessian->finite)
        nw_product_sum_spread(cluster, &moments->followed, &moments->others, site_hessian->hessian.values);
    site_hessian->ready = true;
    return NW_OK;
}

void nw_site_hessian_free(nw_site_hessian *site_hessian)
{
    nw_pool_free(&site_hessian->pool);
    nw_pool_free(&site_hessian->regression_pool);
    *site_hessian = (nw_site_hessian){0};
}
