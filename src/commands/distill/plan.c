/* What a distillation would take, if no check ends it early. */
#include "commands/plan.h"

#include "commands/distill/needs.h"
#include "cost/distilling_rates.h"
#include "cost/rates.h"
#include "kernels/tier.h"
#include "recipe/recipe.h"
#include "sweep/ids.h"
#include "sweep/rounds.h"

typedef struct {
    nw_sweep_options options;
    nw_model other; /* of the two, the one that the plan was not given */
    nw_recipe recipe;
    const nw_extent *extent;
    nw_student student;
    nw_course course;
    nw_reuse reuse;
    nw_distilling_rates rates, expert_rates;
} planning;

/* A store is the student. A dense model is the teacher, of the store that compress's options would make. */
static nw_status describe_models(const nw_model *given, const nw_job *job, planning *work)
{
    nw_model *other = &work->other;
    NW_TRY(nw_model_describe(&given->config, other));
    if (nw_can_be_distilled(given)) {
        work->student = nw_describe_student(other, given);
        return NW_OK;
    }
    NW_TRY(nw_recipe_resolve(&job->recipe, given, &work->recipe));
    for (int64_t block = 0; block < given->config.blocks; block++)
        for (int matrix = 0; matrix < other->blocks[block].matrix_count; matrix++)
            other->blocks[block].slots[matrix].layout = work->recipe.blocks[block][matrix].layout;
    for (nw_outer table = 0; table < NW_OUTERS; table++)
        other->outer[table].layout = nw_is_table(table) && nw_recipe_compresses(&work->recipe, table)
                                         ? work->recipe.outer[table].layout
                                         : given->outer[table].layout;
    if (!nw_can_be_distilled(other))
        return nw_fail(NW_BAD_INPUT, "these options compress no matrix, so there would be nothing to distil");
    work->student = nw_describe_student(given, other);
    return NW_OK;
}

static nw_status count_windows(nw_sweep *sweep, const nw_job *job, planning *work)
{
    nw_extent *extent = &sweep->extent;
    work->options = nw_distilling_options(job, sweep->config);
    sweep->options = &work->options;
    if (sweep->model->source && job->sweep.calib.count > 0) {
        NW_TRY(nw_read_calibration(sweep, NW_TRAINING_AFTER_A_FIT));
    } else {
        NW_TRY(nw_window_length(sweep->options, sweep->model, &extent->length));
        extent->held_out = nw_held_out_windows(extent->length, job->sweep.samples);
        extent->windows[0] =
            extent->held_out + (job->sweep.samples ? job->sweep.samples : NW_DEFAULT_SAMPLES);
    }
    work->course = nw_plan_course(job, sweep->config, extent);
    return NW_OK;
}

typedef struct {
    double weights, bytes; /* of the matrices that have gains */
    double all_bytes;
    const nw_layout *largest;
} store_size;

static store_size size_of_store(const nw_model *model)
{
    store_size size = {0};
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (int slot = 0; slot < shape->slot_count; slot++) {
            const nw_layout *layout = &shape->slots[slot].layout;
            size.all_bytes += (double)nw_layout_bytes(layout);
            if (slot >= shape->matrix_count || nw_lay_out_gains(layout).first[NW_GAIN_KINDS] == 0)
                continue;
            size.weights += (double)(layout->rows * layout->columns);
            size.bytes += (double)nw_layout_bytes(layout);
            if (!size.largest || layout->rows * layout->columns > size.largest->rows * size.largest->columns)
                size.largest = layout;
        }
    return size;
}

static double outer_bytes(const nw_model *model)
{
    double bytes = 0;
    for (nw_outer which = 0; which < NW_OUTERS; which++)
        bytes += which == NW_EMBEDDING && nw_head_is_embedding(model)
                     ? 0
                     : (double)nw_layout_bytes(&model->outer[which].layout);
    for (int part = 0; part < model->lookup_count; part++)
        bytes += (double)nw_layout_bytes(&model->lookups[part].layout);
    return bytes;
}

/* An expert has only some of a window's tokens, so more of its time goes to widening its weights. */
static nw_status find_rates(const nw_job *job, const nw_layout *matrix, planning *work)
{
    const nw_config *config = &work->other.config;
    const nw_extent *extent = work->extent;
    work->rates = work->expert_rates = nw_distilling_rates_typical(extent);
    if (job->plan.typical_core)
        return NW_OK;
    NW_TRY(nw_distilling_rates_measure(config, matrix, extent, extent->length, &work->rates));
    return config->mixture.routed
               ? nw_distilling_rates_measure(config, matrix, extent,
                                             extent->length * config->mixture.chosen / config->mixture.routed,
                                             &work->expert_rates)
               : NW_OK;
}

/* Of one window on one rank. */
typedef struct {
    double teaching, scoring, training;
} window_seconds;

static window_seconds time_a_window(const planning *work)
{
    const nw_model *model = work->student.models[NW_STUDENT];
    const nw_config *config = &model->config;
    const nw_distilling_rates *rates = &work->rates, *of_experts = &work->expert_rates;
    const int64_t length = work->extent->length;
    const double head = 2 * (double)(config->vocabulary * config->hidden) * (double)length,
                 student_rate =
                     model->outer[NW_HEAD].layout.encoding == NW_DENSE ? rates->dense : rates->forward,
                 logits = head * (rates->dense + student_rate);
    window_seconds seconds = {0, logits, (work->reuse.keeps_logits ? 1 : 2) * logits + head * student_rate};
    for (int64_t block = 0; block < config->blocks; block++) {
        const nw_block_shape *shape = &model->blocks[block];
        const double all = nw_block_flops(config, shape, length),
                     experts = shape->expert_count ? nw_expert_flops(config, shape, length) : 0,
                     forward = (all - experts) * rates->forward + experts * of_experts->forward;
        seconds.teaching += all * rates->dense;
        seconds.scoring += forward;
        /* Experts keep no tape, so their first two matrices are always run again. */
        seconds.training += (block < config->blocks - work->reuse.tapes ? 2 : 1) * forward +
                            (all - experts) * rates->backward +
                            experts * (of_experts->backward + of_experts->forward * 2 / 3);
    }
    return seconds;
}

/* How many rounds the teams make. */
typedef struct {
    double scoring, training;
} round_counts;

static round_counts count_rounds(const planning *work)
{
    const nw_course *course = &work->course;
    const int64_t teams = nw_team_count(work->extent, course->batch), all = course->epochs * course->windows;
    return (round_counts){(double)((course->checks + 1) * nw_ceil_div(course->held_out, teams)),
                          (double)(all / course->batch * nw_ceil_div(course->batch, teams) +
                                   nw_ceil_div(all % course->batch, teams))};
}

/* What each rank receives. It sends about as much. */
static double received_bytes(const planning *work, double store_bytes)
{
    const nw_student *student = &work->student;
    const nw_model *teacher = student->models[NW_TEACHER];
    const round_counts rounds = count_rounds(work);
    const double team = nw_team_size(work->extent, work->course.batch), ranks = work->extent->ranks,
                 visit = store_bytes + (double)(student->slices * student->most_slice_bytes);
    double dense = 0, sums = 0, results = 0;
    for (const nw_block_shape *shape = teacher->blocks; shape < teacher->blocks + teacher->config.blocks;
         shape++) {
        dense += (double)nw_block_bytes(shape);
        sums += 8 * (double)nw_block_gain_count(nw_part_shape(student, shape->index));
        for (int matrix = 0; matrix < shape->non_expert_matrices; matrix++)
            results += 4 * (double)(shape->slots[matrix].layout.rows * work->extent->length) * (1 - 1 / team);
    }
    return (1 - 1 / ranks) * (dense + rounds.scoring * (visit + results) +
                              rounds.training * (2 * visit + 2 * sums + 3 * results));
}

static nw_status plan(nw_sweep *sweep, const nw_job *job, planning *work, json_t **result)
{
    const nw_extent *extent = work->extent = &sweep->extent;
    NW_TRY(describe_models(sweep->model, job, work));
    NW_TRY(count_windows(sweep, job, work));
    const nw_student *student = &work->student;
    const nw_model *teacher = student->models[NW_TEACHER];
    nw_budget budget;
    NW_TRY(nw_budget_fit(teacher, extent, nw_distilling_needs(student, extent),
                         job->sweep.memory ? job->sweep.memory : INT64_MAX, job->sweep.memory > 0, &budget));
    work->reuse = nw_allot(student, extent, job->sweep.memory > 0, &budget).reuse;
    const store_size size = size_of_store(student->models[NW_STUDENT]);
    NW_TRY(find_rates(job, size.largest, work));

    const window_seconds window = time_a_window(work);
    const round_counts rounds = count_rounds(work);
    const double bytes = received_bytes(work, size.all_bytes),
                 transfer = extent->ranks > extent->ranks_sharing_memory
                                ? bytes * extent->ranks_sharing_memory / (double)job->plan.network
                                : 0,
                 calibrate = nw_rounds_of(extent, extent->windows[0]) * window.teaching,
                 train = (rounds.scoring * window.scoring + rounds.training * window.training) /
                         nw_team_size(extent, work->course.batch);
    double int8_gain = NW_TYPICAL_INT8_GAIN;
    if (!job->plan.typical_core)
        NW_TRY(nw_int8_gain_measure(&teacher->config, extent, NULL, &int8_gain));
    *result = json_pack(
        "{sI sI sI sI sI sf s{sf sf sf} sI sf si si ss s{sf sf}}", "peak_bytes_per_rank",
        (json_int_t)budget.peak, "minimum_bytes_per_rank", (json_int_t)budget.minimum, "output_bytes",
        (json_int_t)(size.all_bytes + outer_bytes(student->models[NW_STUDENT])), "scratch_bytes",
        (json_int_t)budget.scratch, "checkpoint_bytes",
        (json_int_t)(nw_states_bytes(&teacher->config, extent) + nw_distilling_checkpoint_bytes(student)),
        "seconds", transfer + calibrate + train, "phase_seconds", "transfer", transfer, "calibrate",
        calibrate, "train", train, "sent_bytes", (json_int_t)(2 * bytes), "bits_per_weight",
        8 * size.bytes / size.weights, "ranks", extent->ranks, "threads", extent->threads, "kernels",
        nw_tier_name(nw_tier_current()), "rates", "flops", 1 / work->rates.forward, "int8_gain", int8_gain);
    return *result ? NW_OK : nw_fail(NW_FAILED, "out of memory");
}

nw_status nw_plan_distill(nw_sweep *sweep, const nw_job *job, json_t **result)
{
    planning *work = nw_alloc(1, sizeof *work);
    if (!work)
        return NW_FAILED;
    const nw_status status = plan(sweep, job, work, result);
    sweep->options = &job->sweep;
    nw_recipe_free(&work->recipe);
    nw_model_close(&work->other);
    nw_free(work);
    return status;
}
