#include "allocate/measure.h"

#include <stdlib.h>

#include "allocate/measuring.h"
#include "base/hash.h"
#include "base/log.h"
#include "method/rows.h"
#include "sweep/experts/experts.h"

/* A block is passed three times: forward, forward again on a tape, and back. */
enum { PASSES = 3, USUAL_TOKENS = 8192, FEWEST_USUAL_WINDOWS = 4 };

/* The stages of a block on the way forward. After the last, stage 0 is the head's, and stage s goes back
 * through the s-th block from the end. */
enum { KEEP_INPUT, ADVANCE };

nw_extent nw_measuring_extent(const nw_recipe_options *options, const nw_extent *calibration)
{
    nw_extent extent = *calibration;
    extent.keeps_drift = false;
    const int64_t usual = nw_max(nw_ceil_div(USUAL_TOKENS, nw_max(extent.length, 1)), FEWEST_USUAL_WINDOWS);
    extent.windows[NW_GRADIENT_STREAM] = extent.windows[NW_STATES_STREAM] =
        nw_min(extent.windows[0], options->sensitivity_samples ? options->sensitivity_samples : usual);
    return extent;
}

static nw_needs needs_of(const nw_model *model, const nw_extent *extent)
{
    nw_pool lasting = NW_COUNTING_POOL;
    (void)nw_sensitivity_create(model, &lasting);
    nw_needs needs = nw_forward_needs(model, extent);
    needs.work = nw_max(needs.work, needs.shared + nw_passing_bytes(model, extent) +
                                        nw_measure_block_bytes(model, extent));
    needs.work = nw_max(needs.work, needs.shared + nw_measure_tables_bytes(model, extent));
    needs.work += lasting.bytes + nw_most_block_sums(model) * (int64_t)sizeof(double);
    return needs;
}

/* How many windows of the blocks' inputs fit beside the rest. */
static int64_t add_inputs(const nw_model *model, const nw_extent *extent, int64_t limit, nw_budget *budget)
{
    const int64_t bytes = extent->length * model->config.hidden * 4;
    const int64_t own = model->config.blocks * nw_own_windows(extent->windows[0], 0, extent->ranks);
    const int64_t resident = nw_min(own, nw_max(limit - budget->peak, 0) / bytes);
    budget->peak += resident * bytes;
    budget->scratch += (own - resident) * bytes;
    return resident;
}

nw_status nw_measuring_budget(const nw_model *model, const nw_extent *extent, int64_t limit, bool was_given,
                              nw_budget *budget)
{
    NW_TRY(nw_budget_fit(model, extent, needs_of(model, extent), limit, was_given, budget));
    (void)add_inputs(model, extent, limit, budget);
    return NW_OK;
}

double nw_measuring_flops(const nw_model *model, const nw_extent *extent)
{
    const nw_config *config = &model->config;
    double flops = 0;
    for (int64_t block = 0; block < config->blocks; block++)
        flops += PASSES * nw_block_flops(config, &model->blocks[block], extent->length);
    return flops * nw_rounds_of(extent, extent->windows[0]) +
           4 * (double)(config->vocabulary * config->hidden) *
               (double)(extent->length * nw_own_windows(extent->windows[0], 0, extent->ranks));
}

static nw_status keep_input(nw_sweep *sweep, nw_states *kept)
{
    float *window = nw_alloc(kept->floats, sizeof *window);
    nw_status status = window ? NW_OK : NW_FAILED;
    for (int64_t at = kept->rank; at < kept->windows && status == NW_OK; at += kept->ranks) {
        status = nw_states_get(&sweep->streams[NW_STATES_STREAM], at, window);
        if (status == NW_OK)
            status = nw_states_put(kept, at, window);
    }
    nw_free(window);
    return nw_cluster_agree(sweep->cluster, status);
}

static nw_status go_forward(nw_sweep *sweep, void *self)
{
    nw_measuring *work = self;
    if (sweep->at.stage == KEEP_INPUT) {
        NW_TRY(keep_input(sweep, &work->inputs[sweep->at.block]));
        nw_sweep_next_stage(sweep);
    }
    const nw_advance advance = {&sweep->block,    0,    nw_last_site(&sweep->block), NW_STATES_STREAM,
                                NW_STATES_STREAM, false};
    return nw_sweep_advance(sweep, advance, 1, "measuring, on the way forward");
}

static nw_status end_stage(nw_sweep *sweep)
{
    nw_sweep_next_stage(sweep);
    return nw_sweep_safe_point(sweep, NW_OK, 0, NULL);
}

static nw_status go_back(nw_sweep *sweep, void *self)
{
    nw_measuring *work = self;
    const int64_t blocks = sweep->config->blocks;
    if (sweep->at.stage == 0) {
        NW_TRY(nw_measure_head(sweep, work->sensitivity));
        NW_TRY(end_stage(sweep));
    }
    const double start = nw_now();
    for (int64_t first = blocks - sweep->at.stage, block = first; block >= 0; block--) {
        nw_progress((double)(blocks - 1 - block) / (double)blocks,
                    block < first ? (nw_now() - start) * (double)(block + 1) / (double)(first - block) : -1,
                    "block %lld of %lld, measuring, on the way back", (long long)block + 1,
                    (long long)blocks);
        NW_TRY(nw_agree_to_go_on(sweep->cluster, NULL));
        NW_TRY(nw_load_block(&sweep->loader, block, block - 1, &sweep->block));
        NW_TRY(nw_measure_block(sweep, work));
        nw_block_free(&sweep->block);
        nw_states_free(&work->inputs[block]);
        NW_TRY(end_stage(sweep));
    }
    return nw_measure_embedding(sweep, work->sensitivity);
}

static void save_or_load(nw_sweep *sweep, void *self, nw_checkpoint *checkpoint)
{
    nw_measuring *work = self;
    const int64_t blocks = sweep->config->blocks, stage = sweep->at.stage;
    const bool returns = sweep->at.block == blocks;
    const int64_t kept =
        returns ? nw_min(blocks, blocks + 1 - stage) : sweep->at.block + (stage > KEEP_INPUT);
    for (int64_t block = 0; block < kept; block++)
        nw_checkpoint_states(checkpoint, &work->inputs[block]);
    if (!returns)
        return;
    nw_checkpoint_bytes(checkpoint, work->sensitivity->units,
                        work->sensitivity->count * (int64_t)sizeof(nw_losses));
    nw_checkpoint_bytes(checkpoint, work->sensitivity->levels, nw_level_count(work->sensitivity));
    nw_checkpoint_bytes(checkpoint, work->sums,
                        nw_most_block_sums(sweep->model) * (int64_t)sizeof *work->sums);
}

static void reset(void *self)
{
    nw_measuring *work = self;
    memset(work->sensitivity->units, 0, (size_t)work->sensitivity->count * sizeof(nw_losses));
    memset(work->sums, 0, (size_t)nw_most_block_sums(work->sensitivity->model) * sizeof *work->sums);
}

/* Evenly spaced among the calibration's. */
static nw_status take_windows(const nw_sweep *compressing, nw_sweep *sweep)
{
    const int64_t length = sweep->extent.length, count = sweep->extent.windows[0];
    sweep->ids = malloc((size_t)(count * length) * sizeof *sweep->ids);
    if (!sweep->ids)
        return nw_fail(NW_FAILED, "out of memory");
    for (int64_t window = 0; window < count; window++)
        memcpy(sweep->ids + window * length,
               compressing->ids + window * compressing->extent.windows[0] / count * length,
               (size_t)length * sizeof *sweep->ids);
    return NW_OK;
}

static nw_status make_room(nw_sweep *sweep, nw_measuring *work)
{
    const nw_extent *extent = &sweep->extent;
    const int64_t limit = nw_memory_limit(sweep->cluster, sweep->options);
    NW_TRY(nw_sweep_fit(sweep, needs_of(sweep->model, extent)));
    int64_t resident = add_inputs(sweep->model, extent, limit, &sweep->budget);
    work->inputs = NW_NEW(&work->pool, nw_states, sweep->config->blocks);
    work->sums = NW_NEW(&work->pool, double, nw_most_block_sums(sweep->model));
    nw_status status = nw_pool_status(&work->pool);
    for (int64_t block = 0; block < sweep->config->blocks && status == NW_OK; block++) {
        status = nw_states_create(sweep->cluster, extent->windows[0], extent->length * sweep->config->hidden,
                                  resident, sweep->options->scratch, &work->inputs[block]);
        resident -= work->inputs[block].resident;
    }
    return nw_cluster_agree(sweep->cluster, status);
}

static nw_status measure(const nw_sweep *compressing, nw_sweep *sweep, nw_measuring *work)
{
    sweep->checkpoint_path = compressing->checkpoint_path;
    sweep->identity = nw_hash_text("sensitivity", compressing->identity);
    NW_TRY(nw_cluster_agree(sweep->cluster, take_windows(compressing, sweep)));
    NW_TRY(make_room(sweep, work));
    reset(work);
    nw_log("measuring the model's sensitivity on %lld of the windows", (long long)sweep->extent.windows[0]);
    const nw_step step = {.self = work,
                          .run_block = go_forward,
                          .checkpoint = save_or_load,
                          .reset = reset,
                          .block_seconds = nw_forward_seconds(sweep->model, &sweep->extent),
                          .wants_final_states = true,
                          .run_end = go_back};
    return nw_sweep_run(sweep, &step);
}

nw_status nw_measure(const nw_sweep *compressing, const nw_recipe_options *options,
                     nw_sensitivity *sensitivity)
{
    nw_sweep sweep;
    nw_measuring work = {.sensitivity = sensitivity};
    nw_status status =
        nw_sweep_open(&sweep, compressing->cluster, compressing->options, compressing->model->path);
    sweep.extent = nw_measuring_extent(options, &compressing->extent);
    if (status == NW_OK)
        status = measure(compressing, &sweep, &work);
    for (int64_t block = 0; work.inputs && block < sweep.config->blocks; block++)
        nw_states_free(&work.inputs[block]);
    nw_sweep_close(&sweep);
    nw_pool_free(&work.pool);
    return status;
}
