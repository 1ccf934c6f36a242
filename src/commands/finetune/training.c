#include "commands/finetune/training.h"

#include <math.h>

#include "base/numbers.h"
#include "method/rows.h"
#include "model/backward.h"

enum { FOLD_FLOATS = 1 << 20, PATIENCE = 1, MOST_BAD_EPOCHS = 3 };

/* The mean over tokens of the length of output - target. Leaves its gradient, over `windows`, in `output`. */
static double window_loss(const nw_sweep *sweep, float *output, const float *target, int64_t windows)
{
    int64_t length = sweep->extent.length, hidden = sweep->config->hidden;
    double loss = 0;
    for (int64_t token = 0; token < length; token++, output += hidden, target += hidden) {
        nw_add_scaled(hidden, -1, target, output);
        float distance = sqrtf(nw_dot(hidden, output, output));
        float factor = distance > 1e-18F ? 1 / (distance * (float)(length * windows)) : 0;
        for (int64_t j = 0; j < hidden; j++)
            output[j] *= factor;
        loss += distance;
    }
    return loss / (double)length;
}

typedef struct {
    nw_training *training;
    const nw_block *candidate;
} validating;

static nw_status validation_round(nw_sweep *sweep, const nw_round *round, void *context)
{
    const validating *job = context;
    nw_status status = NW_OK;
    if (round->own >= 0) {
        /* A candidate whose output overflows just loses, so this is not nw_round_forward. */
        nw_pass pass = {.tokens = sweep->extent.length,
                        .to = NW_SITE_MLP_OUT,
                        .input = round->input,
                        .output = round->output};
        status = nw_states_get(&sweep->streams[NW_TUNED_STREAM], round->own, round->input);
        if (status == NW_OK)
            status = nw_block_forward(round->workspace, job->candidate, &pass);
        if (status == NW_OK)
            status = nw_states_get(&sweep->streams[NW_TARGET_STREAM], round->own, round->input);
    }
    NW_TRY(nw_cluster_agree(sweep->cluster, status));
    if (round->own >= 0)
        nw_exact_add(&job->training->validation_loss, window_loss(sweep, round->output, round->input, 1));
    return NW_OK;
}

static void judge_epoch(nw_training *training, double loss, nw_block *candidate)
{
    if (training->progress.epoch == 0) {
        training->progress.loss_before = training->progress.loss_after = loss;
        training->progress.rate_factor = 1;
    } else if (loss < training->progress.loss_after) {
        nw_block worse = training->best;
        training->best = *candidate;
        *candidate = worse;
        training->progress.loss_after = loss;
        training->progress.bad_epochs = 0;
    } else if (++training->progress.bad_epochs > PATIENCE) {
        training->progress.rate_factor *= 0.1;
    }
    training->progress.epoch++;
    training->progress.batch = 0;
}

/* Judges the block as it would be stored, so that rounding cannot make it worse unseen. */
static nw_status validate(nw_sweep *sweep, nw_training *training, double share, nw_block *candidate)
{
    int64_t windows = sweep->extent.windows[NW_TUNED_STREAM], count = windows - training->training_windows;
    NW_TRY(nw_cluster_agree(sweep->cluster, nw_trainee_round(&training->trainee, candidate)));
    sweep->at.window = nw_max(sweep->at.window, training->training_windows);
    NW_TRY(nw_sweep_rounds(sweep, windows, share * (double)windows / (double)count, "validating",
                           validation_round, &(validating){training, candidate}));
    nw_cluster_sum_exact(sweep->cluster, &training->validation_loss, 1);
    judge_epoch(training, nw_exact_value(&training->validation_loss) / (double)count, candidate);
    training->validation_loss = (nw_exact_sum){{0}};
    sweep->at.window = 0;
    return NW_OK;
}

typedef struct {
    nw_tape *tape;
    float *input, *output, *target; /* [length, hidden] */
    float *scratch;                 /* for nw_cluster_fold */
    int64_t *order;                 /* [batches] */
} stepping;

static nw_status window_gradient(const nw_sweep *sweep, nw_trainee *trainee, const stepping *job,
                                 int64_t window, int64_t batch_windows)
{
    NW_TRY(nw_states_get(&sweep->streams[NW_TUNED_STREAM], window, job->input));
    NW_TRY(nw_states_get(&sweep->streams[NW_TARGET_STREAM], window, job->target));
    NW_TRY(nw_tape_forward(job->tape, &trainee->block, job->input, job->output));
    window_loss(sweep, job->output, job->target, batch_windows);
    memset(trainee->gradient, 0, (size_t)trainee->count * sizeof *trainee->gradient);
    return nw_tape_backward(job->tape, &trainee->block, job->output, nw_trainee_receive, trainee);
}

/* Leaves the batch's gradient in the trainee's `sum` on every rank, added in the order of the windows. */
static nw_status batch_gradient(const nw_sweep *sweep, nw_trainee *trainee, const stepping *job,
                                nw_range batch)
{
    nw_cluster *cluster = sweep->cluster;
    int64_t end = batch.first + batch.count;
    memset(trainee->sum, 0, (size_t)trainee->count * sizeof *trainee->sum);
    for (int64_t first = batch.first; first < end; first += sweep->extent.ranks) {
        nw_round round = nw_round_at(sweep, first, end);
        NW_TRY(nw_cluster_agree(
            cluster, round.own < 0 ? NW_OK : window_gradient(sweep, trainee, job, round.own, batch.count)));
        for (int64_t start = 0; start < trainee->count; start += FOLD_FLOATS) {
            int64_t count = nw_min(FOLD_FLOATS, trainee->count - start);
            nw_range own = nw_cluster_share(cluster, nw_cluster_rank(cluster), count, 1);
            nw_cluster_fold(cluster, trainee->gradient + start, count, round.windows,
                            trainee->sum + start + own.first, job->scratch);
            if (first + round.windows.count == end)
                nw_cluster_gather_shares(cluster, trainee->sum + start, count, 1, sizeof(float), true);
        }
    }
    return NW_OK;
}

static nw_status train_epoch(nw_sweep *sweep, nw_training *training, double share, stepping *job,
                             nw_pool *pool)
{
    int64_t size = sweep->job->batch, batches = nw_ceil_div(training->training_windows, size);
    if (training->progress.epoch == 0 || training->progress.batch == batches)
        return NW_OK;
    int64_t floats = sweep->extent.length * sweep->config->hidden;
    *job = (stepping){NULL,
                      NW_NEW(pool, float, floats),
                      NW_NEW(pool, float, floats),
                      NW_NEW(pool, float, floats),
                      NW_NEW(pool, float, FOLD_FLOATS + sweep->extent.ranks),
                      NW_NEW(pool, int64_t, batches)};
    pool->failed |= nw_tape_create(sweep->config, sweep->extent.length, &job->tape) != NW_OK;
    NW_TRY(nw_agree_to_go_on(sweep->cluster, pool));
    uint64_t key = nw_random(nw_random((uint64_t)sweep->job->seed, (uint64_t)sweep->at.block),
                             (uint64_t)training->progress.epoch);
    for (int64_t batch = 0; batch < batches; batch++) {
        int64_t other = (int64_t)(nw_random(key, (uint64_t)batch) % (uint64_t)(batch + 1));
        job->order[batch] = job->order[other];
        job->order[other] = batch;
    }
    while (training->progress.batch < batches) {
        int64_t first = job->order[training->progress.batch] * size;
        NW_TRY(batch_gradient(sweep, &training->trainee, job,
                              (nw_range){first, nw_min(size, training->training_windows - first)}));
        nw_trainee_step(&training->trainee, training->learning_rate * training->progress.rate_factor,
                        ++training->progress.steps);
        training->progress.batch++;
        NW_TRY(nw_sweep_safe_point(sweep, NW_OK, share / (double)batches, "training"));
    }
    return NW_OK;
}

nw_status nw_train(nw_sweep *sweep, nw_training *training, double share)
{
    nw_status status =
        training->trainee.count ? NW_OK : nw_trainee_create(&training->best, &training->trainee);
    status = nw_cluster_agree(sweep->cluster, status);
    share /= (double)nw_max(sweep->job->epochs, 1);
    while (status == NW_OK && training->progress.epoch <= sweep->job->epochs &&
           training->progress.bad_epochs < MOST_BAD_EPOCHS) {
        stepping job = {0};
        nw_pool pool = {0};
        nw_block candidate = {0};
        status = train_epoch(sweep, training, 0.88 * share, &job, &pool);
        nw_tape_free(job.tape);
        nw_pool_free(&pool);
        if (status == NW_OK)
            status = validate(sweep, training, 0.1 * share, &candidate);
        nw_block_free(&candidate);
    }
    if (status == NW_OK)
        nw_trainee_free(&training->trainee);
    return status;
}

void nw_training_carry(nw_training *training, nw_checkpoint *checkpoint)
{
    nw_trainee *trainee = &training->trainee;
    bool trains = trainee->count > 0;
    nw_checkpoint_bytes(checkpoint, &trains, sizeof trains);
    nw_checkpoint_bytes(checkpoint, &training->progress, sizeof training->progress);
    nw_checkpoint_sums(checkpoint, &training->validation_loss, 1);
    nw_checkpoint_bytes(checkpoint, &training->best.index, sizeof training->best.index);
    for (int slot = 0; slot < NW_SLOTS; slot++)
        nw_checkpoint_tensor(checkpoint, &training->best.tensors[slot], true);
    if (!trains || checkpoint->status != NW_OK ||
        !nw_checkpoint_note(checkpoint,
                            checkpoint->loading ? nw_trainee_create(&training->best, trainee) : NW_OK))
        return;
    for (int index = 0; index < trainee->segment_count; index++) {
        nw_segment *segment = &trainee->segments[index];
        nw_checkpoint_bytes(checkpoint, &segment->rate, sizeof segment->rate);
        nw_checkpoint_bytes(checkpoint, segment->values, segment->count * 4);
    }
    nw_checkpoint_bytes(checkpoint, trainee->means, trainee->count * 4);
    nw_checkpoint_bytes(checkpoint, trainee->variances, trainee->count * 4);
}

void nw_training_clear(nw_training *training)
{
    nw_block_free(&training->best);
    nw_trainee_free(&training->trainee);
    *training = (nw_training){.training_windows = training->training_windows,
                              .learning_rate = training->learning_rate};
}

int64_t nw_training_bytes(const nw_outline *compressed, const nw_extent *extent)
{
    const nw_config *config = &compressed->config;
    int64_t trainee = 0, block = nw_largest_block_bytes(compressed);
    for (int64_t index = 0; index < config->blocks; index++)
        trainee = nw_max(trainee, nw_trainee_bytes(compressed->blocks[index].layouts));
    int64_t stepping_bytes = nw_tape_bytes(config, extent->length, extent->threads) +
                             4 * (3 * extent->length * config->hidden + FOLD_FLOATS);
    return block + trainee + nw_max(stepping_bytes, block + nw_round_bytes(config, extent));
}
