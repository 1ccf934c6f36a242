#include "commands/compress/run_wave.h"

#include <string.h>

#include "base/memory.h"
#include "commands/compress/saved_statistics.h"

static nw_problem problem_of(const nw_sweep *sweep, const nw_compression *job, nw_matrix matrix,
                             const double *squares)
{
    const char *name = sweep->feed.outline.blocks[sweep->at.block].names[matrix];
    bool follows = sweep->extent.windows[NW_FOLLOWED_STREAM] > 0;
    return (nw_problem){.name = name,
                        .seed = (uint64_t)sweep->job->seed,
                        .settings = *nw_matrix_settings(sweep->job, name),
                        .weights = &sweep->block.tensors[matrix],
                        .squares = squares,
                        .moments = follows ? &job->statistics.moments : NULL,
                        .everywhere = follows};
}

/* Saved statistics are by matrix, so those of one site may differ, and they pass through the site's room. */
static void take_squares(nw_sweep *sweep, nw_compression *job, nw_matrix matrix, double *copy)
{
    double *squares = job->statistics.squares + job->statistics.starts[nw_matrix_site(matrix)];
    int64_t bytes = sweep->block.tensors[matrix].layout.columns * (int64_t)sizeof *squares;
    if (sweep->job->stats) {
        if (sweep->coordinates)
            nw_saved_squares(&job->imatrix, &sweep->feed.outline, sweep->at.block, matrix, squares);
        nw_cluster_broadcast(sweep->cluster, squares, bytes, 0);
    }
    if (copy)
        memcpy(copy, squares, (size_t)bytes);
}

/* From the first rank of its team to the coordinator. */
static nw_status collect(nw_sweep *sweep, nw_compression *job, nw_matrix matrix, int leader)
{
    nw_tensor *result = &job->results.tensors[matrix];
    nw_problem problem = problem_of(sweep, job, matrix, NULL);
    nw_layout layout = nw_compressed_layout(&problem.weights->layout, &problem.settings);
    if (leader != 0) {
        NW_TRY(
            nw_cluster_agree(sweep->cluster, sweep->coordinates ? nw_tensor_alloc(result, &layout) : NW_OK));
        nw_span parts[NW_TENSOR_PARTS];
        bool takes_part = sweep->coordinates || nw_cluster_rank(sweep->cluster) == leader;
        for (int part = 0, count = takes_part ? nw_tensor_parts(result, parts) : 0; part < count; part++)
            nw_cluster_move(sweep->cluster, parts[part].bytes, parts[part].size, leader, 0);
        nw_cluster_move(sweep->cluster, &job->record.outcomes[matrix], sizeof(nw_outcome), leader, 0);
    }
    if (!problem.everywhere && !sweep->coordinates)
        nw_tensor_free(result);
    job->record.done[matrix] = sweep->unsaved = true;
    return NW_OK;
}

static nw_status run_wave(nw_sweep *sweep, nw_compression *job, const nw_wave *wave, nw_pool *pool)
{
    int leaders[NW_MATRICES] = {0}, own = 0;
    for (int team = 1; team < wave->count; team++) {
        leaders[team] = leaders[team - 1] + wave->ranks[team - 1];
        own += leaders[team] <= nw_cluster_rank(sweep->cluster);
    }
    nw_matrix matrix = wave->matrices[own];
    double *squares = NW_NEW(pool, double, sweep->block.tensors[matrix].layout.columns);
    NW_TRY(nw_cluster_agree(sweep->cluster, nw_pool_status(pool)));
    for (int team = 0; team < wave->count; team++)
        take_squares(sweep, job, wave->matrices[team], team == own ? squares : NULL);

    nw_cluster *cluster = sweep->cluster;
    if (wave->count > 1)
        NW_TRY(nw_cluster_split(sweep->cluster, own, &cluster));
    nw_problem problem = problem_of(sweep, job, matrix, squares);
    nw_status status =
        nw_compress_matrix(cluster, &problem, &job->results.tensors[matrix], &job->record.outcomes[matrix]);
    int64_t finished[NW_MATRICES] = {0};
    finished[own] = status == NW_OK;
    if (wave->count > 1) {
        nw_cluster_rejoin(cluster);
        status = nw_cluster_agree(sweep->cluster, status);
        nw_cluster_sum(sweep->cluster, finished, wave->count);
    }
    for (int team = 0; team < wave->count; team++)
        if (finished[team])
            NW_TRY(collect(sweep, job, wave->matrices[team], leaders[team]));
    return status;
}

nw_status nw_compress_wave(nw_sweep *sweep, nw_compression *job, const nw_wave *wave)
{
    nw_pool pool = {0};
    nw_status status = run_wave(sweep, job, wave, &pool);
    nw_pool_free(&pool);
    return status;
}
