#include "commands/compress/needs.h"

#include "base/numbers.h"
#include "calibrate/calibrate.h"
#include "commands/compress/experts.h"
#include "commands/compress/tables.h"
#include "method/compress.h"

/* Follows what the coordinator holds through a block: a dense matrix goes once it has a result and no pass
 * needs it. Returns the peak, with or without what a node holds once, and the size of the results. */
static int64_t block_peak(const nw_estimator *estimator, int64_t block, bool teams, bool with_shared,
                          int64_t *results)
{
    const nw_extent *extent = estimator->extent;
    const nw_config *config = &estimator->recipe->model->config;
    const nw_block_shape *shape = &estimator->recipe->model->blocks[block];
    bool site_by_site = extent->windows[NW_FOLLOWED_STREAM] > 0;
    int64_t round = extent->windows[NW_DENSE_STREAM] ? nw_round_bytes(config, extent) : 0;
    int64_t held = with_shared ? nw_block_bytes(shape) : 0, spent = 0, peak = held + round;
    nw_matrix_work *work = nw_work_of_block(estimator, block);
    *results = 0;
    for (nw_wave wave;
         (wave = nw_next_wave(work, shape->non_expert_matrices, extent->ranks, teams)).count > 0;) {
        const nw_site *site = nw_site_of(shape, wave.matrices[0]);
        int64_t working = 0,
                moments = site_by_site ? nw_moments_bytes(config, extent, site, extent->ranks) : 0;
        if (site_by_site)
            peak = nw_max(peak, held + round + moments + nw_calibrate_site_bytes(config, extent, site));
        if (!site_by_site || site->feeds_stream) {
            held -= spent;
            spent = 0;
        }
        for (int team = 0; team < wave.count; team++) {
            const nw_layout *dense = &shape->slots[wave.matrices[team]].layout;
            const nw_choice *choice = &estimator->recipe->blocks[block][wave.matrices[team]];
            held += nw_layout_memory_bytes(&choice->layout);
            *results += nw_layout_memory_bytes(&choice->layout);
            spent += with_shared ? nw_layout_memory_bytes(dense) : 0;
            const int64_t shared =
                with_shared ? 0 : nw_compress_matrix_shared_bytes(dense, &choice->settings);
            working = nw_max(working, nw_compress_matrix_bytes(dense, &choice->settings, wave.ranks[team],
                                                               extent->threads) -
                                          shared);
        }
        if (site_by_site && with_shared && !site->feeds_stream && nw_wanted_width(config, site) > 0)
            working += nw_regression_bytes(site->width, false);
        peak = nw_max(peak, held + moments + working);
    }
    if (shape->expert_count == 0)
        return peak;
    const nw_site *routed = &shape->sites[shape->site_count - 1];
    if (site_by_site)
        peak = nw_max(peak, held + round + nw_moments_bytes(config, extent, routed, extent->ranks) +
                                nw_calibrate_site_bytes(config, extent, routed));
    return nw_max(peak, held - spent + nw_compress_experts_bytes(estimator->recipe, extent, shape));
}

nw_needs nw_compress_needs(const nw_estimator *estimator)
{
    const nw_model *model = estimator->recipe->model;
    nw_needs needs = {.read_ahead = model->config.blocks > 1 ? nw_largest_block_bytes(model) : -1};
    int64_t unshared = nw_tables_bytes(estimator->recipe, estimator->extent);
    for (int64_t block = 0; block < model->config.blocks; block++) {
        int64_t results = 0;
        needs.work = nw_max(needs.work, block_peak(estimator, block, false, true, &results));
        unshared = nw_max(unshared, block_peak(estimator, block, false, false, &results));
        /* One block's experts are on their way to a shard while the next one's come in. */
        needs.scratch = nw_max(needs.scratch, 2 * nw_spilled_bytes(estimator->recipe, &model->blocks[block]));
        needs.teams = nw_max(needs.teams, block_peak(estimator, block, true, true, &results));
        for (int site = 0; site < model->blocks[block].site_count; site++)
            needs.kept = nw_max(needs.kept, nw_kept_inputs_bytes(&model->config, &model->blocks[block], site,
                                                                 estimator->extent));
        if (needs.read_ahead >= 0)
            needs.read_ahead = nw_max(needs.read_ahead, results);
    }
    needs.work = nw_max(needs.work, nw_tables_bytes(estimator->recipe, estimator->extent));
    needs.shared = needs.work - unshared;
    needs.teams = nw_max(0, needs.teams - needs.work);
    needs.work += nw_statistics_bytes(model) + nw_store_records_bytes(model) +
                  nw_passing_bytes(model, estimator->extent);
    return needs;
}

int64_t nw_compress_checkpoint_bytes(const nw_estimator *estimator)
{
    const nw_model *model = estimator->recipe->model;
    int64_t moments = 0, results = 0;
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++) {
        results = nw_max(results, nw_cost_of_block(estimator, shape->index).output_bytes);
        for (int site = 0; estimator->extent->windows[NW_FOLLOWED_STREAM] && site < shape->site_count; site++)
            moments =
                nw_max(moments, nw_moments_bytes(&model->config, estimator->extent, &shape->sites[site], 1));
    }
    return moments + results;
}
