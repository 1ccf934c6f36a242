#include "commands/compress/run_wave.h"

#include <string.h>

#include "base/memory.h"
#include "calibrate/saved_statistics.h"
#include "method/blocks/schemes.h"

static nw_problem problem_of(const nw_sweep *sweep, nw_compression *work, int matrix, const double *squares)
{
    const nw_site *site = nw_site_of(sweep->block.shape, matrix);
    bool follows = work->recipe.refines;
    return (nw_problem){.name = sweep->block.shape->slots[matrix].name,
                        .seed = (uint64_t)sweep->options->seed,
                        .settings = work->recipe.blocks[sweep->at.block][matrix].settings,
                        .weights = &sweep->block.tensors[matrix],
                        .squares = squares,
                        .fused_peak =
                            nw_fused_peak(&work->recipe.blocks[sweep->at.block][matrix].layout,
                                          sweep->block.tensors + site->first_matrix, site->matrices),
                        .input_peak = work->statistics.peaks[sweep->block.shape->slots[matrix].site],
                        .moments = follows ? &work->statistics.moments : NULL,
                        .site_hessian = &work->statistics.site_hessian,
                        .feeds_attention = nw_feeds_attention(sweep->block.shape, matrix),
                        .everywhere = follows};
}

/* Saved statistics are by matrix, so those of one site may differ. They are broadcast through the site's
 * array. */
static void take_squares(nw_sweep *sweep, nw_compression *work, int matrix, double *copy)
{
    double *squares = work->statistics.squares + nw_site_of(sweep->block.shape, matrix)->offset;
    int64_t bytes = sweep->block.tensors[matrix].layout.columns * (int64_t)sizeof *squares;
    if (work->recipe.options->stats) {
        const nw_slot *slot = &sweep->block.shape->slots[matrix];
        double *peak = &work->statistics.peaks[slot->site];
        if (sweep->coordinates) {
            /* The first matrix's serve the whole site, which has one scale for its input. */
            const nw_slot *first =
                &sweep->block.shape->slots[nw_site_of(sweep->block.shape, matrix)->first_matrix];
            const int64_t tokens = nw_saved_squares(&work->imatrix, first, sweep->at.block, squares);
            *peak = nw_estimated_peak(slot->layout.columns, squares, tokens);
            nw_saved_squares(&work->imatrix, slot, sweep->at.block, squares);
        }
        nw_cluster_broadcast(sweep->cluster, squares, bytes, 0);
        if (work->statistics.finds_peaks)
            nw_cluster_broadcast(sweep->cluster, peak, sizeof *peak, 0);
    }
    if (copy)
        memcpy(copy, squares, (size_t)bytes);
}

/* From the first rank of its team to the coordinator. */
static nw_status collect(nw_sweep *sweep, nw_compression *work, int matrix, int leader)
{
    nw_tensor *result = &work->results.tensors[matrix];
    const nw_layout *layout = &work->recipe.blocks[sweep->at.block][matrix].layout;
    if (leader != 0) {
        NW_TRY(
            nw_cluster_agree(sweep->cluster, sweep->coordinates ? nw_tensor_alloc(result, layout) : NW_OK));
        nw_span parts[NW_TENSOR_PARTS];
        bool takes_part = sweep->coordinates || nw_cluster_rank(sweep->cluster) == leader;
        for (int part = 0, count = takes_part ? nw_tensor_parts(result, parts) : 0; part < count; part++)
            nw_cluster_move(sweep->cluster, parts[part].bytes, parts[part].size, leader, 0);
        nw_cluster_move(sweep->cluster, &work->records[matrix].outcome, sizeof(nw_outcome), leader, 0);
    }
    if (!work->recipe.refines && !sweep->coordinates)
        nw_tensor_free(result);
    work->records[matrix].done = sweep->unsaved = true;
    return NW_OK;
}

static nw_status run_wave(nw_sweep *sweep, nw_compression *work, const nw_wave *wave, nw_pool *pool)
{
    int leaders[NW_MAX_TEAMS] = {0}, own = 0;
    for (int team = 1; team < wave->count; team++) {
        leaders[team] = leaders[team - 1] + wave->ranks[team - 1];
        own += leaders[team] <= nw_cluster_rank(sweep->cluster);
    }
    int matrix = wave->matrices[own];
    double *squares = NW_NEW(pool, double, sweep->block.tensors[matrix].layout.columns);
    float *importance = NW_NEW(pool, float, sweep->block.tensors[matrix].layout.rows);
    NW_TRY(nw_cluster_agree(sweep->cluster, nw_pool_status(pool)));
    for (int team = 0; team < wave->count; team++)
        take_squares(sweep, work, wave->matrices[team], team == own ? squares : NULL);

    nw_cluster *cluster = sweep->cluster;
    if (wave->count > 1)
        NW_TRY(nw_cluster_split(sweep->cluster, own, nw_cluster_rank(sweep->cluster), &cluster));
    nw_problem problem = problem_of(sweep, work, matrix, squares);
    if (nw_weighs_rows(work->recipe.options)) {
        nw_get_row_importance(&work->allocation.sensitivity, sweep->at.block, matrix, importance);
        problem.row_importance = importance;
    }
    nw_status status =
        nw_compress_matrix(cluster, &problem, &work->results.tensors[matrix], &work->records[matrix].outcome);
    int64_t finished[NW_MAX_TEAMS] = {0};
    finished[own] = status == NW_OK;
    if (wave->count > 1) {
        nw_cluster_rejoin(cluster);
        status = nw_cluster_agree(sweep->cluster, status);
        nw_cluster_sum(sweep->cluster, finished, wave->count);
    }
    for (int team = 0; team < wave->count; team++)
        if (finished[team])
            NW_TRY(collect(sweep, work, wave->matrices[team], leaders[team]));
    return status;
}

nw_status nw_compress_wave(nw_sweep *sweep, nw_compression *work, const nw_wave *wave)
{
    nw_pool pool = {0};
    nw_status status = run_wave(sweep, work, wave, &pool);
    nw_pool_free(&pool);
    return status;
}
