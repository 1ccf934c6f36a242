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
    int64_t unshared = nw_tables_bytes(estimator->recipe, estimator->extent, false);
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
    needs.work = nw_max(needs.work, nw_tables_bytes(estimator->recipe, estimator->extent, true));
    needs.shared = needs.work - unshared;
    needs.team_copies = nw_team_copies_bytes(&model->config, estimator->extent);
    needs.teams = nw_max(0, needs.teams - needs.work);
    needs.work += nw_statistics_bytes(model) + nw_store_records_bytes(model) +
                  nw_passing_bytes(model, estimator->extent);
    return needs;
}

int64_t nw_waiting_bytes(const nw_estimator *estimator)
{
    const nw_model *model = estimator->recipe->model;
    const int64_t hidden = model->config.hidden;
    int64_t most = 0;
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++) {
        int64_t bytes = 0;
        for (int matrix = 0; matrix < shape->non_expert_matrices; matrix++)
            bytes += nw_layout_memory_bytes(&estimator->recipe->blocks[shape->index][matrix].layout);
        /* The layer's moments and Hessian, and an expert's Hessian as it was before it borrowed from that. */
        if (shape->expert_count > 0)
            bytes += nw_moments_bytes(&model->config, estimator->extent, &shape->sites[shape->site_count - 1],
                                      estimator->extent->ranks) +
                     2 * nw_site_hessian_bytes(hidden);
        most = nw_max(most, bytes);
    }
    return most + nw_statistics_bytes(model) + nw_store_records_bytes(model);
}

static int64_t saved_moments_bytes(const nw_estimator *estimator, const nw_site *site)
{
    if (estimator->extent->windows[NW_FOLLOWED_STREAM] == 0)
        return 0;
    const nw_moments moments = nw_lay_out_moments(nw_cluster_alone(), &estimator->recipe->model->config,
                                                  estimator->extent, site, NW_COUNTING_POOL);
    return nw_checkpoint_product_sum_bytes(&moments.followed) +
           nw_checkpoint_product_sum_bytes(&moments.others) +
           nw_checkpoint_product_sum_bytes(&moments.cross) +
           moments.held_out.tokens * (site->width + moments.cross.rows) * (int64_t)sizeof(float);
}

int64_t nw_empty_checkpoint_bytes(const nw_model *model)
{
    return model->most_matrices * (int64_t)sizeof(nw_matrix_record) +
           model->most_features * (int64_t)sizeof(nw_exact_sum);
}

int64_t nw_tables_checkpoint_bytes(const nw_estimator *estimator)
{
    const nw_recipe *recipe = estimator->recipe;
    const nw_site head = nw_head_site(&recipe->model->config);
    const bool has_head = nw_recipe_compresses(recipe, NW_HEAD);
    const int64_t embedding = nw_recipe_compresses(recipe, NW_EMBEDDING)
                                  ? nw_layout_memory_bytes(&recipe->outer[NW_EMBEDDING].layout)
                                  : 0;
    return nw_empty_checkpoint_bytes(recipe->model) +
           (has_head ? nw_layout_memory_bytes(&recipe->outer[NW_HEAD].layout) : 0) +
           nw_max(embedding, has_head ? saved_moments_bytes(estimator, &head) : 0);
}

static int64_t saved_block_bytes(const nw_estimator *estimator, bool is_at_work)
{
    const nw_model *model = estimator->recipe->model;
    int64_t most = 0;
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++) {
        int64_t moments = 0, experts = 0,
                others = (shape->expert_count ? 2 : 1) * nw_checkpoint_block_overhead(shape);
        for (int matrix = 0; matrix < shape->matrix_count; matrix++)
            *(nw_is_expert_matrix(shape, matrix) ? &experts : &others) +=
                nw_layout_memory_bytes(&estimator->recipe->blocks[shape->index][matrix].layout);
        for (int site = 0; is_at_work && site < shape->site_count; site++)
            moments = nw_max(moments, saved_moments_bytes(estimator, &shape->sites[site]));
        /* Only the moments of the experts' own input last while they are compressed. */
        experts += experts ? saved_moments_bytes(estimator, &shape->sites[shape->site_count - 1]) : 0;
        most = nw_max(most, others + nw_max(moments, experts));
    }
    return nw_empty_checkpoint_bytes(model) + most;
}

int64_t nw_blocks_checkpoint_bytes(const nw_estimator *estimator)
{
    return saved_block_bytes(estimator, true);
}

int64_t nw_waiting_checkpoint_bytes(const nw_estimator *estimator)
{
    return saved_block_bytes(estimator, false);
}
