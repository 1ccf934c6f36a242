#include "commands/eval/head.h"

#include <math.h>

#include "base/log.h"
#include "base/numbers.h"
#include "method/rows.h"

enum { PIECE_ROWS = 2048, PIECE_TOKENS = 1024 };

/* A softmax over the logits seen so far. */
typedef struct {
    double sum; /* of exp(logit - largest) */
    float largest;
    int32_t best;
} running_softmax;

typedef struct {
    running_softmax softmax[2];
    double gap; /* the second model's sum, with each term times its logit less the first's */
    float target_logit;
} tally;

typedef struct {
    const nw_scored_model *scored;
    int models;
    int64_t windows;
    const int32_t *targets;
    tally *tallies;  /* [own windows, length]: a window's scored tokens come first */
    int32_t *wanted; /* [length]: the targets of those */
    nw_tensor slices[2];
    nw_outer_values outer[2];
    nw_workspace *workspaces[2];
    float *states[2]; /* [length, state_width], and once normed [scored tokens, hidden] */
    float *logits[2]; /* [PIECE_TOKENS, PIECE_ROWS] */
} head;

static int64_t slice_rows(const nw_model *first, const nw_model *last)
{
    return nw_min(nw_slice_rows(first, NW_HEAD), nw_slice_rows(last, NW_HEAD));
}

/* All but the tallies and the scores. */
static void lay_out(const nw_model *const *scored, const nw_extent *extent, head *work, nw_pool *pool)
{
    int64_t tokens = nw_min(PIECE_TOKENS, extent->length);
    work->wanted = NW_NEW(pool, int32_t, extent->length);
    for (int model = 0; model < work->models; model++) {
        const nw_config *config = &scored[model]->config;
        work->states[model] = NW_NEW(pool, float, extent->length * config->state_width);
        work->logits[model] = NW_NEW(pool, float, tokens *PIECE_ROWS);
        work->workspaces[model] =
            nw_workspace_create(config, tokens, extent->threads, extent->precision, pool);
    }
}

int64_t nw_head_bytes(const nw_model *const *scored, int models, const nw_extent *extent, bool with_slices)
{
    nw_pool pool = NW_COUNTING_POOL;
    lay_out(scored, extent, &(head){.models = models}, &pool);
    /* The coordinator copies what it has read to shared memory. */
    const int copies = extent->ranks_sharing_memory > 1 ? 2 : 1;
    for (int model = 0; model < models; model++) {
        const int64_t slice =
            nw_slice_bytes(scored[model], NW_HEAD, slice_rows(scored[0], scored[models - 1]));
        pool.bytes += nw_outer_values_bytes(scored[model]) + (with_slices ? copies * slice : 0);
    }
    return pool.bytes;
}

int64_t nw_head_lasting_bytes(const nw_extent *extent, int models)
{
    int64_t own = nw_own_windows(extent->windows[0], 0, extent->ranks);
    return extent->length *
           (own * (int64_t)sizeof(tally) + extent->windows[0] * 4 * (4 + 3 * (int64_t)models));
}

static int64_t list_targets(const head *work, int64_t window)
{
    int64_t length = work->scored->sweep->extent.length, count = 0;
    for (int64_t token = 0; token < length; token++)
        if (work->targets[window * length + token] >= 0)
            work->wanted[count++] = work->targets[window * length + token];
    return count;
}

/* Leaves in `states` what the head reads of the scored tokens. That is cheap beside any slice's product. */
static nw_status read_window(const head *work, int model, int64_t window)
{
    const nw_sweep *sweep = work->scored[model].sweep;
    int64_t length = sweep->extent.length, width = sweep->config->state_width, count = 0;
    float *states = work->states[model];
    NW_TRY(nw_states_get(&sweep->streams[work->scored[model].stream], window, states));
    for (int64_t token = 0; token < length; token++)
        if (work->targets[window * length + token] >= 0)
            memmove(states + count++ * width, states + token * width, (size_t)width * sizeof *states);
    return nw_read_for_head(&work->outer[model], count, states, states);
}

static nw_status load_slice(head *work, int model, nw_range rows)
{
    const nw_scored_model *scored = &work->scored[model];
    nw_tensor *slice = &work->slices[model];
    if (!scored->head)
        return nw_load_outer(&scored->sweep->loader, NW_HEAD, rows.first, rows.count, slice);
    nw_tensor_free(slice);
    nw_status status = NW_OK;
    if (scored->sweep->coordinates) {
        const nw_tensor part = nw_tensor_rows(scored->head, rows.first, rows.count);
        status = nw_tensor_copy(slice, &part);
    }
    return nw_broadcast_tensor(scored->sweep->cluster, status, slice);
}

/* Returns what the sums so far must be multiplied by. */
static double raise_largest(running_softmax *softmax, const float *logits, nw_range rows)
{
    float largest = nw_largest(rows.count, logits);
    if (rows.first > 0 && !(largest > softmax->largest))
        return 1;
    int64_t best = 0;
    while (best + 1 < rows.count && logits[best] != largest)
        best++;
    double factor = rows.first > 0 ? exp((double)softmax->largest - largest) : 0;
    *softmax = (running_softmax){softmax->sum * factor, largest, (int32_t)(rows.first + best)};
    return factor;
}

static void tally_token(tally *token, int32_t target, float *logits, float *other_logits, nw_range rows)
{
    if (target >= rows.first && target < rows.first + rows.count)
        token->target_logit = logits[target - rows.first];
    float gaps[PIECE_ROWS];
    if (other_logits) {
        for (int64_t j = 0; j < rows.count; j++)
            gaps[j] = other_logits[j] - logits[j];
        token->gap *= raise_largest(&token->softmax[1], other_logits, rows);
        token->softmax[1].sum += nw_exponentiate(rows.count, token->softmax[1].largest, other_logits);
        token->gap += nw_dot(rows.count, other_logits, gaps);
    }
    raise_largest(&token->softmax[0], logits, rows);
    token->softmax[0].sum += nw_exponentiate(rows.count, token->softmax[0].largest, logits);
}

/* `rows` are of the whole head, and lie in the slice that starts at `slice_first`. */
static nw_status tally_piece(const head *work, tally *tallies, nw_range tokens, nw_range rows,
                             int64_t slice_first)
{
    for (int model = 0; model < work->models; model++) {
        nw_tensor piece = nw_tensor_rows(&work->slices[model], rows.first - slice_first, rows.count);
        NW_TRY(nw_project(work->workspaces[model], &piece, tokens.count,
                          work->states[model] + tokens.first * piece.layout.columns, work->logits[model]));
    }
#pragma omp parallel for
    for (int64_t token = 0; token < tokens.count; token++)
        tally_token(&tallies[tokens.first + token], work->wanted[tokens.first + token],
                    work->logits[0] + token * rows.count,
                    work->models > 1 ? work->logits[1] + token * rows.count : NULL, rows);
    return NW_OK;
}

static nw_status tally_window(const head *work, int64_t window, nw_range slice)
{
    const nw_extent *extent = &work->scored->sweep->extent;
    int64_t scored = list_targets(work, window), end = slice.first + slice.count;
    for (int model = 0; model < work->models; model++)
        NW_TRY(read_window(work, model, window));
    for (int64_t token = 0; token < scored; token += PIECE_TOKENS)
        for (int64_t row = slice.first; row < end; row += PIECE_ROWS)
            NW_TRY(tally_piece(work, work->tallies + window / extent->ranks * extent->length,
                               (nw_range){token, nw_min(PIECE_TOKENS, scored - token)},
                               (nw_range){row, nw_min(PIECE_ROWS, end - row)}, slice.first));
    return NW_OK;
}

static nw_status tally_slices(head *work)
{
    const nw_sweep *first = work->scored->sweep;
    int64_t vocabulary = first->config->vocabulary,
            step = slice_rows(first->model, work->scored[work->models - 1].sweep->model);
    double start = nw_now();
    for (int64_t row = 0; row < vocabulary; row += step) {
        nw_range slice = {row, nw_min(step, vocabulary - row)};
        for (int model = 0; model < work->models; model++)
            NW_TRY(load_slice(work, model, slice));
        nw_status status = NW_OK;
        for (int64_t window = nw_cluster_rank(first->cluster); window < work->windows && status == NW_OK;
             window += first->extent.ranks) {
            status = tally_window(work, window, slice);
            double done = ((double)row + (double)(slice.count * (window + 1)) / (double)work->windows) /
                          (double)vocabulary;
            nw_progress(done, (nw_now() - start) * (1 - done) / done, "output head");
        }
        nw_progress_end();
        NW_TRY(nw_cluster_agree(first->cluster, status));
    }
    return NW_OK;
}

static double log_sum(const running_softmax *softmax)
{
    return softmax->largest + log(softmax->sum);
}

/* Every rank fills in its own windows of the arrays, and sends them to the coordinator. */
static nw_status gather_scores(const head *work, const nw_scores *scores)
{
    nw_cluster *cluster = work->scored->sweep->cluster;
    const nw_extent *extent = &work->scored->sweep->extent;
    float *arrays[] = {scores->log_probabilities, scores->divergences, scores->agreements};
    bool finite = true;
    for (int64_t window = 0; window < work->windows; window++) {
        int owner = (int)(window % extent->ranks);
        const tally *token = work->tallies + window / extent->ranks * extent->length;
        int64_t start = window * extent->length;
        for (int64_t at = start; owner == nw_cluster_rank(cluster) && at < start + extent->length; at++) {
            if (work->targets[at] < 0)
                continue;
            const running_softmax *own = &token->softmax[0], *other = &token->softmax[1];
            arrays[0][at] = (float)(token->target_logit - log_sum(own));
            if (work->models > 1) {
                arrays[1][at] = (float)(token->gap / other->sum - log_sum(other) + log_sum(own));
                arrays[2][at] = own->best == other->best;
            }
            finite = finite && isfinite(arrays[0][at]) && (work->models == 1 || isfinite(arrays[1][at]));
            token++;
        }
        for (size_t array = 0; array < NW_COUNT(arrays) && arrays[array]; array++)
            nw_cluster_move(cluster, arrays[array] + start, extent->length * 4, owner, 0);
    }
    return nw_cluster_agree(cluster, finite ? NW_OK
                                            : nw_fail(NW_BAD_INPUT,
                                                      "%s: the output head gives logits that are not "
                                                      "finite",
                                                      work->scored->sweep->model->path));
}

static nw_status score(head *work, nw_scores *scores, nw_pool *pool)
{
    const nw_sweep *first = work->scored->sweep;
    int64_t length = first->extent.length, all = work->windows * length;
    work->tallies = NW_NEW(pool, tally, nw_own_windows(work->windows, 0, first->extent.ranks) * length);
    lay_out((const nw_model *[]){first->model, work->scored[work->models - 1].sweep->model}, &first->extent,
            work, pool);
    pool->failed |= !(scores->log_probabilities = nw_alloc(all, sizeof(float)));
    if (work->models > 1)
        pool->failed |= !(scores->divergences = nw_alloc(all, sizeof(float))) ||
                        !(scores->agreements = nw_alloc(all, sizeof(float)));
    NW_TRY(nw_agree_to_go_on(first->cluster, pool));
    for (int model = 0; model < work->models; model++)
        NW_TRY(nw_load_outer_values(&work->scored[model].sweep->loader, &work->outer[model]));
    NW_TRY(tally_slices(work));
    return gather_scores(work, scores);
}

nw_status nw_head_score(const nw_scored_model *scored, int models, int64_t windows, const int32_t *targets,
                        nw_scores *scores)
{
    head work = {.scored = scored, .models = models, .windows = windows, .targets = targets};
    nw_pool pool = {0};
    nw_status status = score(&work, scores, &pool);
    for (int model = 0; model < models; model++) {
        nw_tensor_free(&work.slices[model]);
        nw_pool_free(&work.outer[model].pool);
    }
    nw_pool_free(&pool);
    return status;
}
