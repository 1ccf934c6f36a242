#include "allocate/measure.h"

#include <math.h>
#include <stdlib.h>

#include "allocate/measuring.h"
#include "base/hash.h"
#include "base/log.h"
#include "method/rows.h"
#include "sweep/experts/experts.h"

/* A block is passed three times: forward, forward again on a tape, and back. */
enum { PASSES = 3, USUAL_TOKENS = 8192, FEWEST_USUAL_WINDOWS = 4 };

/* The stages of a block on the way forward. */
enum { KEEP_INPUT, ADVANCE };

nw_extent nw_measuring_extent(const nw_recipe_options *options, const nw_extent *calibration)
{
    nw_extent extent = *calibration;
    extent.kept_floats = extent.shared_floats = extent.held_out = 0;
    extent.halves_tokens = false;
    memset(extent.windows, 0, sizeof extent.windows);
    const int64_t usual = nw_max(nw_ceil_div(USUAL_TOKENS, nw_max(extent.length, 1)), FEWEST_USUAL_WINDOWS);
    extent.windows[NW_GRADIENT_STREAM] = extent.windows[NW_STATES_STREAM] =
        nw_min(calibration->windows[0] - calibration->held_out,
               options->sensitivity_samples ? options->sensitivity_samples : usual);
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
    needs.work += nw_model_records_bytes(model); /* the compression has the model open too */
    needs.scratch = model->config.blocks * nw_own_windows(extent->windows[0], 0, extent->ranks) *
                    extent->length * model->config.state_width * (int64_t)sizeof(float);
    return needs;
}

/* The blocks' inputs are in memory as far as they fit beside the rest. */
static void add_inputs(const nw_model *model, const nw_extent *extent, nw_budget *budget)
{
    const int64_t bytes = extent->length * model->config.state_width * 4;
    const int64_t own = model->config.blocks * nw_own_windows(extent->windows[0], 0, extent->ranks);
    const int64_t resident = nw_min(own, nw_max(budget->limit - budget->peak, 0) / bytes);
    budget->resident_bytes = resident * bytes;
    budget->peak += resident * bytes;
    budget->scratch += (own - resident) * bytes;
}

nw_status nw_measuring_budget(const nw_model *model, const nw_extent *extent, int64_t limit, bool was_given,
                              nw_budget *budget)
{
    NW_TRY(nw_budget_fit(model, extent, needs_of(model, extent), limit, was_given, budget));
    add_inputs(model, extent, budget);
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

static double trial_seconds(const nw_layout *matrix, const nw_rates *rates)
{
    return nw_work_seconds_at(nw_trials_work(matrix), rates);
}

double nw_trials_seconds(const nw_model *model, const nw_extent *extent, const nw_rates *measured)
{
    const nw_rates rates = measured ? *measured : nw_rates_typical(extent->threads);
    double seconds = 2 * trial_seconds(&model->outer[NW_HEAD].layout, &rates);
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++) {
        double longest = 0, all = 0;
        for (int matrix = 0; matrix < shape->non_expert_matrices; matrix++) {
            longest = fmax(longest, trial_seconds(&shape->slots[matrix].layout, &rates));
            all += trial_seconds(&shape->slots[matrix].layout, &rates);
        }
        seconds += fmax(longest, all / extent->ranks);
        for (int expert = 0; expert < shape->expert_count; expert += extent->ranks)
            for (int matrix = nw_expert_slot(shape, expert); matrix < nw_expert_slot(shape, expert + 1);
                 matrix++)
                seconds += trial_seconds(&shape->slots[matrix].layout, &rates);
    }
    return seconds;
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

static nw_status turn_at_head(nw_sweep *sweep, void *self)
{
    return nw_measure_head(sweep, ((nw_measuring *)self)->sensitivity);
}

static nw_status go_back(nw_sweep *sweep, void *self)
{
    nw_measuring *work = self;
    NW_TRY(nw_measure_block(sweep, work));
    NW_TRY(sweep->at.block == 0 ? nw_measure_embedding(sweep, work->sensitivity) : NW_OK);
    nw_states_free(&work->inputs[sweep->at.block]);
    return NW_OK;
}

static void save_or_load(nw_sweep *sweep, void *self, nw_checkpoint *checkpoint)
{
    nw_measuring *work = self;
    const nw_position *at = &sweep->at;
    const int64_t kept = nw_min(at->block + (at->backward || at->stage > KEEP_INPUT), sweep->config->blocks);
    for (int64_t block = 0; block < kept; block++)
        nw_checkpoint_states(checkpoint, &work->inputs[block]);
    if (!at->backward)
        return;
    nw_checkpoint_bytes(checkpoint, work->sensitivity->units,
                        work->sensitivity->count * (int64_t)sizeof(nw_losses));
    nw_checkpoint_bytes(checkpoint, work->sensitivity->levels, nw_level_count(work->sensitivity));
    nw_checkpoint_bytes(checkpoint, work->sums,
                        nw_most_block_sums(sweep->model) * (int64_t)sizeof *work->sums);
}

int64_t nw_measuring_checkpoint_bytes(const nw_sensitivity *sensitivity, const nw_extent *extent)
{
    const nw_config *config = &sensitivity->model->config;
    return config->blocks *
               nw_checkpoint_states_bytes(extent->windows[0], extent->length * config->state_width) +
           sensitivity->count * (int64_t)sizeof(nw_losses) + nw_level_count(sensitivity) +
           nw_most_block_sums(sensitivity->model) * (int64_t)sizeof *((nw_measuring *)NULL)->sums;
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
    const int64_t first = compressing->extent.held_out, fitted = compressing->extent.windows[0] - first;
    sweep->ids = malloc((size_t)(count * length) * sizeof *sweep->ids);
    if (!sweep->ids)
        return nw_fail(NW_FAILED, "out of memory");
    for (int64_t window = 0; window < count; window++)
        memcpy(sweep->ids + window * length, compressing->ids + (first + window * fitted / count) * length,
               (size_t)length * sizeof *sweep->ids);
    return NW_OK;
}

static nw_status make_room(nw_sweep *sweep, nw_measuring *work)
{
    const nw_extent *extent = &sweep->extent;
    NW_TRY(nw_sweep_fit(sweep, needs_of(sweep->model, extent)));
    add_inputs(sweep->model, extent, &sweep->budget);
    work->inputs = NW_NEW(&work->pool, nw_states, sweep->config->blocks);
    work->sums = NW_NEW(&work->pool, double, nw_most_block_sums(sweep->model));
    nw_status status = nw_pool_status(&work->pool);
    for (int64_t block = 0; block < sweep->config->blocks && status == NW_OK; block++)
        status =
            nw_sweep_new_states(sweep, extent->windows[0], sweep->config->state_width, &work->inputs[block]);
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
                          .back_seconds = (PASSES - 1) * nw_forward_seconds(sweep->model, &sweep->extent) +
                                          nw_trials_seconds(sweep->model, &sweep->extent, NULL) /
                                              (double)sweep->config->blocks,
                          .wants_final_states = true,
                          .run_end = turn_at_head,
                          .run_back = go_back};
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
