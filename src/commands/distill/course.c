#include "commands/distill/course.h"

#include <math.h>
#include <stdlib.h>

#include "base/hash.h"

enum { USUAL_LENGTH = 512, ENOUGH_WINDOWS = 256, USUAL_STEPS = 128, LARGEST_USUAL_BATCH = 8, CHECKS = 3 };
/* A model this wide is run on a cluster, where a step should have a window for each node. */
enum { CLUSTER_WIDTH = 8192 };

/* A variation joins runs of so many tokens, and replaces this share of them. */
enum { RUN = 32 };
#define REPLACED 0.15

nw_sweep_options nw_distilling_options(const nw_job *job, const nw_config *config)
{
    nw_sweep_options options = job->sweep;
    options.seq_len = options.seq_len ? options.seq_len : nw_min(USUAL_LENGTH, config->context);
    return options;
}

nw_course nw_plan_course(const nw_job *job, const nw_config *config, nw_extent *extent)
{
    nw_course course = {.length = extent->length,
                        .held_out = extent->held_out,
                        .windows = extent->windows[0] - extent->held_out};
    course.epochs = job->finetune.epochs ? job->finetune.epochs : course.windows < ENOUGH_WINDOWS ? 2 : 1;
    const int64_t all = course.epochs * course.windows,
                  usual = config->hidden >= CLUSTER_WIDTH || config->mixture.routed
                              ? LARGEST_USUAL_BATCH
                              : nw_min(nw_max(all / USUAL_STEPS, 1), LARGEST_USUAL_BATCH);
    course.batch = nw_min(job->finetune.batch ? job->finetune.batch : usual, all);
    course.steps = nw_ceil_div(all, course.batch);
    course.checks = nw_min(CHECKS, course.steps);
    extent->windows[0] = course.held_out + all;
    return course;
}

/* Tokenizers number their tokens roughly from the most frequent on, and frequency falls as the inverse of
 * rank. This leans to the rare ones, which a short text lacks. */
static int32_t random_token(int64_t vocabulary, double unit)
{
    return (int32_t)nw_min((int64_t)((double)vocabulary * unit * unit), vocabulary - 1);
}

/* A refined store is nearly exact on the windows that it was fitted to, so those show little of its error. A
 * variation joins runs from anywhere in the text, and replaces some of their tokens. */
static void vary_window(const int32_t *text, int64_t text_tokens, int64_t vocabulary, uint64_t key,
                        int64_t length, int32_t *window)
{
    for (int64_t token = 0; token < length; token++) {
        const uint64_t start = nw_random(nw_random(key, 0), (uint64_t)(token / RUN)) % (uint64_t)text_tokens;
        window[token] = nw_random_unit(nw_random(key, 1), (uint64_t)token) < REPLACED
                            ? random_token(vocabulary, nw_random_unit(nw_random(key, 2), (uint64_t)token))
                            : text[((int64_t)start + token % RUN) % text_tokens];
    }
}

nw_status nw_vary_windows(nw_sweep *sweep, const nw_course *course)
{
    const int64_t length = course->length, all = sweep->extent.windows[0],
                  unvaried = course->held_out + (course->was_fitted ? 0 : course->windows);
    int32_t *ids = malloc((size_t)(all * length) * sizeof *ids);
    if (!ids)
        return nw_fail(NW_FAILED, "out of memory for %lld windows", (long long)all);
    memcpy(ids, sweep->ids, (size_t)(unvaried * length) * sizeof *ids);
    const uint64_t key = nw_hash_text("variations", (uint64_t)sweep->options->seed);
    for (int64_t window = unvaried; window < all; window++)
        vary_window(sweep->ids + course->held_out * length, course->windows * length,
                    sweep->config->vocabulary, nw_random(key, (uint64_t)window), length,
                    ids + window * length);
    free(sweep->ids);
    sweep->ids = ids;
    return NW_OK;
}

/* The epochs are mixed, so that every part of the training has both kinds of window. */
void nw_order_windows(const nw_course *course, uint64_t seed, int64_t *order)
{
    const uint64_t key = nw_hash_text("order", seed);
    for (int64_t at = 0; at < course->epochs * course->windows; at++) {
        const int64_t other = (int64_t)(nw_random(key, (uint64_t)at) % (uint64_t)(at + 1));
        order[at] = order[other];
        order[other] = course->held_out + at;
    }
}
