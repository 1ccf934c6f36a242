#include "commands/distill/training.h"

#include "base/log.h"
#include "method/rows.h"

enum { PATIENCE = 2, USUAL_STEP_TOKENS = 512 };
/* --refine has mended the errors that large gains would. */
#define PLAIN_RATE 0.006
#define REFINED_RATE 0.002

/* By nw_gain_kind. A gain that acts on few weights has a noisy gradient, and so takes smaller steps. */
static const double RATE_SHARES[NW_GAIN_KINDS] = {1, 0.5, 0.25, 1, 0.5};

typedef struct {
    nw_sweep *sweep;
    nw_passes *passes;
    const nw_course *course;
    double learning_rate;
    nw_distilling_progress *progress;
    int64_t *held_out, *order; /* windows */
    float *means, *variances;  /* [most_gains] each, of one part */
} training;

/* The divergence is the square of an error, and the gains that mend that error are in proportion to it. */
static double default_rate(const nw_course *course, double divergence)
{
    return (course->is_refined ? REFINED_RATE : PLAIN_RATE) * sqrt(fmin(fmax(divergence, 0), 1)) *
           sqrt(fmin((double)(course->batch * course->length) / USUAL_STEP_TOKENS, 4));
}

/* It rises while Adam's variances are rough, and then falls to nothing. */
static double rate_at(const training *work, int64_t step)
{
    const double steps = (double)work->course->steps, rise = ceil(steps / 16),
                 peak = work->learning_rate > 0 ? work->learning_rate
                                                : default_rate(work->course, work->progress->kl_before);
    return peak * fmin((double)(step + 1) / rise, (steps - (double)step) / (steps - rise + 1));
}

static void adam(const training *work, nw_range range, float unit, double rate)
{
    const float mean_decay = 0.8F, variance_decay = 0.99F, epsilon = 1e-6F;
    const double step = (double)work->progress->steps + 1;
    const float size = (float)(rate / (1 - pow(mean_decay, step))),
                unbias = (float)(1 / (1 - pow(variance_decay, step)));
    const int64_t *sums = work->passes->sums;
    float *gains = work->passes->student->gains, *means = work->means, *variances = work->variances;
#pragma omp parallel for schedule(static) if (range.count > 1 << 16)
    for (int64_t i = range.first; i < range.first + range.count; i++) {
        const float gradient = (float)sums[i] * unit;
        means[i] = mean_decay * means[i] + (1 - mean_decay) * gradient;
        variances[i] = variance_decay * variances[i] + (1 - variance_decay) * gradient * gradient;
        gains[i] -= size * means[i] / (sqrtf(variances[i] * unbias) + epsilon);
    }
}

static nw_status update_part(const training *work, int64_t part, float unit, double rate)
{
    nw_student *student = work->passes->student;
    float *const arrays[] = {[NW_SHELF_GAINS] = student->gains,
                             [NW_SHELF_MEANS] = work->means,
                             [NW_SHELF_VARIANCES] = work->variances};
    NW_TRY(nw_states_get(&student->shelves[NW_SHELF_SUMS], part, (float *)work->passes->sums));
    for (nw_shelf shelf = 0; shelf < NW_COUNT(arrays); shelf++)
        NW_TRY(nw_states_get(&student->shelves[shelf], part, arrays[shelf]));
    const nw_block_shape *shape = nw_part_shape(student, part);
    for (int64_t slot = 0, start = 0; slot < shape->slot_count; slot++) {
        const nw_gain_layout gains = nw_gains_of_slot(&shape->slots[slot]);
        for (nw_gain_kind kind = 0; kind < NW_GAIN_KINDS; kind++)
            adam(work, (nw_range){start + gains.first[kind], nw_gains_of_kind(&gains, kind)}, unit,
                 rate * RATE_SHARES[kind]);
        start += gains.first[NW_GAIN_KINDS];
    }
    for (nw_shelf shelf = 0; shelf < NW_COUNT(arrays); shelf++)
        NW_TRY(nw_states_put(&student->shelves[shelf], part, arrays[shelf]));
    return NW_OK;
}

static nw_status add_squares(const training *work, int64_t part, nw_exact_sum *total)
{
    const nw_student *student = work->passes->student;
    int64_t *sums = work->passes->sums;
    NW_TRY(nw_states_get(&student->shelves[NW_SHELF_SUMS], part, (float *)sums));
    double squares = 0;
    for (int64_t at = 0, count = nw_block_gain_count(nw_part_shape(student, part)); at < count; at++)
        squares += (double)sums[at] * (double)sums[at];
    nw_exact_add(total, squares);
    return NW_OK;
}

/* The factor that gives the step's sums a root mean square of 1. Otherwise one step with a large gradient
 * would throw the gains off, and then fill Adam's variances for a hundred more. */
static nw_status find_unit(const training *work, float *unit)
{
    const nw_student *student = work->passes->student;
    nw_exact_sum total = {{0}};
    nw_status status = NW_OK;
    int64_t gains = 0;
    for (int64_t part = 0; part < student->parts && status == NW_OK; part++) {
        gains += nw_block_gain_count(nw_part_shape(student, part));
        status = nw_is_home(student, part) ? add_squares(work, part, &total) : NW_OK;
    }
    NW_TRY(nw_cluster_agree(student->cluster, status));
    nw_cluster_sum_exact(student->cluster, &total, 1);
    const double squares = nw_exact_value(&total);
    *unit = squares > 0 ? (float)sqrt((double)gains / squares) : 0;
    return NW_OK;
}

/* Nothing that lasts changes before the last call that can stop. */
static nw_status take_step(const training *work, double *divergence)
{
    const nw_course *course = work->course;
    const nw_student *student = work->passes->student;
    const int64_t step = work->progress->steps, first = step * course->batch;
    NW_TRY(nw_find_gradient(work->passes, work->order + first,
                            nw_min(course->batch, course->epochs * course->windows - first),
                            work->progress->kl_before, divergence));
    float unit = 0;
    NW_TRY(find_unit(work, &unit));
    nw_status status = NW_OK;
    for (int64_t part = 0; part < student->parts && status == NW_OK; part++)
        status = nw_is_home(student, part) ? update_part(work, part, unit, rate_at(work, step)) : NW_OK;
    work->progress->steps++;
    return nw_sweep_safe_point(work->sweep, status, 0, NULL);
}

/* Copies the gains to some shelves, or with `zeros` clears those. */
static nw_status fill_shelves(nw_student *student, nw_shelf first, nw_shelf last, bool zeros)
{
    memset(student->gains, 0, (size_t)student->most_gains * sizeof *student->gains);
    for (int64_t part = 0; part < student->parts; part++) {
        if (!nw_is_home(student, part))
            continue;
        NW_TRY(zeros ? NW_OK : nw_states_get(&student->shelves[NW_SHELF_GAINS], part, student->gains));
        for (nw_shelf shelf = first; shelf <= last; shelf++)
            NW_TRY(nw_states_put(&student->shelves[shelf], part, student->gains));
    }
    return NW_OK;
}

static nw_status begin(const training *work)
{
    nw_student *student = work->passes->student;
    double divergence = 0;
    NW_TRY(nw_cluster_agree(student->cluster, fill_shelves(student, NW_SHELF_GAINS, NW_SHELF_BEST, true)));
    NW_TRY(nw_score_windows(work->passes, work->held_out, work->course->held_out, &divergence));
    if (!isfinite(divergence))
        return nw_fail(NW_BAD_INPUT, "%s gives logits that are not finite, so it cannot be distilled",
                       student->models[NW_STUDENT]->path);
    *work->progress =
        (nw_distilling_progress){.has_begun = true, .kl_before = divergence, .kl_best = divergence};
    nw_log("the KL divergence on the %lld held-out windows is %.4g", (long long)work->course->held_out,
           divergence);
    return nw_sweep_safe_point(work->sweep, NW_OK, 0, NULL);
}

/* The student is scored as it would be stored, since every pass folds its gains. */
static nw_status check(const training *work)
{
    nw_distilling_progress *progress = work->progress;
    double divergence = 0;
    NW_TRY(nw_score_windows(work->passes, work->held_out, work->course->held_out, &divergence));
    const bool is_best = divergence < progress->kl_best;
    progress->kl_best = is_best ? divergence : progress->kl_best;
    progress->misses = is_best ? 0 : progress->misses + 1;
    progress->checks++;
    nw_log("after %lld of %lld steps it is %.4g", (long long)progress->steps, (long long)work->course->steps,
           divergence);
    return nw_sweep_safe_point(
        work->sweep,
        is_best ? fill_shelves(work->passes->student, NW_SHELF_BEST, NW_SHELF_BEST, false) : NW_OK, 0, NULL);
}

static nw_status train(const training *work)
{
    const nw_course *course = work->course;
    const nw_distilling_progress *progress = work->progress;
    NW_TRY(progress->has_begun ? NW_OK : begin(work));
    const double start = nw_now();
    const int64_t first_step = progress->steps;
    while (progress->checks < course->checks && progress->misses < PATIENCE) {
        if (progress->steps == nw_ceil_div(course->steps * (progress->checks + 1), course->checks)) {
            NW_TRY(check(work));
            continue;
        }
        double divergence = 0;
        NW_TRY(take_step(work, &divergence));
        nw_progress((double)progress->steps / (double)course->steps,
                    (nw_now() - start) * (double)(course->steps - progress->steps) /
                        (double)(progress->steps - first_step),
                    "distilling, step %lld of %lld, KL divergence %.3g", (long long)progress->steps,
                    (long long)course->steps, divergence);
    }
    return NW_OK;
}

nw_status nw_train_gains(nw_sweep *sweep, nw_passes *passes, const nw_course *course, double learning_rate,
                         nw_distilling_progress *progress)
{
    nw_pool pool = {0};
    const training work = {sweep,
                           passes,
                           course,
                           learning_rate,
                           progress,
                           NW_NEW(&pool, int64_t, course->held_out),
                           NW_NEW(&pool, int64_t, course->epochs * course->windows),
                           NW_NEW(&pool, float, passes->student->most_gains),
                           NW_NEW(&pool, float, passes->student->most_gains)};
    nw_status status = nw_agree_to_go_on(sweep->cluster, &pool);
    if (status == NW_OK) {
        for (int64_t window = 0; window < course->held_out; window++)
            work.held_out[window] = window;
        nw_order_windows(course, (uint64_t)sweep->options->seed, work.order);
        status = train(&work);
    }
    nw_pool_free(&pool);
    return status;
}
