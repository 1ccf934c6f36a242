/* What a distillation would take, if no check ends it early. */
#include "allocate/file_size.h"
#include "commands/distill/needs.h"
#include "commands/plan/models.h"
#include "commands/plan/passes.h"
#include "cost/distilling_rates.h"
#include "sweep/disk.h"
#include "sweep/ids.h"
#include "sweep/rounds.h"

typedef struct {
    const nw_job *job;
    nw_sweep_options options;
    nw_model_pair models;
    const nw_extent *extent;
    nw_student student;
    nw_course course;
    nw_reuse reuse;
    nw_distilling_rates rates, expert_rates; /* of one thread */
    double int8_gain;
    int64_t store_bytes;
} planning;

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

/* Of those that have gains. */
static const nw_layout *largest_matrix(const nw_model *model)
{
    const nw_layout *largest = NULL;
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (int matrix = 0; matrix < shape->matrix_count; matrix++) {
            const nw_layout *layout = &shape->slots[matrix].layout;
            if (nw_lay_out_gains(layout).first[NW_GAIN_KINDS] > 0 &&
                (!largest || layout->rows * layout->columns > largest->rows * largest->columns))
                largest = layout;
        }
    return largest;
}

/* An expert has only some of a window's tokens, so more of its time goes to widening its weights. */
static nw_status find_rates(const nw_job *job, const nw_layout *matrix, planning *work)
{
    const nw_config *config = &work->models.dense->config;
    const nw_extent *extent = work->extent;
    work->rates = work->expert_rates = nw_distilling_rates_typical(extent);
    work->int8_gain = NW_TYPICAL_INT8_GAIN;
    if (job->plan.typical_core)
        return NW_OK;
    NW_TRY(nw_int8_gain_measure(config, extent, NULL, &work->int8_gain));
    NW_TRY(nw_distilling_rates_measure(config, matrix, extent, extent->length, &work->rates));
    return config->mixture.routed
               ? nw_distilling_rates_measure(config, matrix, extent,
                                             extent->length * config->mixture.chosen / config->mixture.routed,
                                             &work->expert_rates)
               : NW_OK;
}

/* Of one window on one thread. */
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
    const int64_t scoring = (course->checks + 1) * nw_ceil_div(course->held_out, teams),
                  training = all / course->batch * nw_ceil_div(course->batch, teams) +
                             nw_ceil_div(all % course->batch, teams);
    return (round_counts){(double)scoring, (double)training};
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

static nw_status prepare(nw_sweep *sweep, const nw_job *job, void *self)
{
    planning *work = self;
    work->job = job;
    work->extent = &sweep->extent;
    NW_TRY(nw_pair_models(sweep->model, job, &work->models));
    work->student = nw_describe_student(work->models.dense, work->models.compressed);
    NW_TRY(count_windows(sweep, job, work));
    NW_TRY(nw_trained_store_bytes(work->models.compressed, sweep->model->source, false, &work->store_bytes));
    return find_rates(job, largest_matrix(work->models.compressed), work);
}

static nw_status predict(const nw_sweep *sweep, void *self, nw_allowance allowance, nw_forecast *forecast)
{
    planning *work = self;
    const nw_extent *extent = &sweep->extent;
    const nw_student *student = &work->student;
    const nw_model *model = work->models.compressed;
    nw_budget budget;
    NW_TRY(nw_budget_fit(work->models.dense, extent, nw_distilling_needs(student, extent), allowance.limit,
                         allowance.was_given, &budget));
    work->reuse = nw_allot(student, extent, allowance.was_given, &budget).reuse;

    const window_seconds window = time_a_window(work);
    const round_counts rounds = count_rounds(work);
    const int64_t output = nw_weights_bytes(model),
                  checkpoint = nw_sweep_checkpoint_bytes(sweep->config, extent) +
                               nw_distilling_checkpoint_bytes(student);
    const double bytes = received_bytes(work, (double)(output - nw_outer_bytes(model))),
                 team_threads = (double)nw_team_size(extent, work->course.batch) * extent->threads;
    *forecast = (nw_forecast){
        .output = output,
        .checkpoint = checkpoint,
        /* The shards are written once the training has ended. */
        .disk = {work->store_bytes, 2 * checkpoint,
                 checkpoint + nw_max(checkpoint + work->store_bytes - output, work->store_bytes)},
        .transfer = extent->ranks > extent->ranks_sharing_memory
                        ? bytes * extent->ranks_sharing_memory / (double)work->job->plan.network
                        : 0,
        .calibrate = nw_rounds_of(extent, extent->windows[0]) * window.teaching / extent->threads,
        .train = (rounds.scoring * window.scoring + rounds.training * window.training) / team_threads,
        .longest_step = rounds.training * window.training / team_threads / (double)work->course.steps,
        .sent_bytes = 2 * bytes,
        .bits_per_weight = nw_compressed_bits_per_weight(model),
        .int8_gain = work->int8_gain,
        .rates.flops = extent->threads / work->rates.forward};
    nw_forecast_budget(forecast, &budget);
    return NW_OK;
}

static void release(void *self)
{
    nw_model_pair_free(&((planning *)self)->models);
}

const nw_planner nw_distill_planner = {sizeof(planning), prepare, predict, release};
