#include "commands/finetune/training.h"

#include <math.h>

#include "base/numbers.h"
#include "method/rows.h"
#include "model/backward.h"

enum { FOLD_FLOATS = 1 << 20, PATIENCE = 1, MOST_BAD_EPOCHS = 3 };

/* The mean over tokens of the length of output - target. Leaves its gradient, over `windows`, in `output`. */
static double window_loss(const nw_sweep *sweep, float *output, const float *target, int64_t windows)
{
    const int64_t length = sweep->extent.length, width = sweep->config->state_width;
    double loss = 0;
    for (int64_t token = 0; token < length; token++, output += width, target += width) {
        nw_add_scaled(width, -1, target, output);
        float distance = sqrtf(nw_dot(width, output, output));
        float factor = distance > 1e-18F ? 1 / (distance * (float)(length * windows)) : 0;
        for (int64_t j = 0; j < width; j++)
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
    const validating *work = context;
    nw_status status = NW_OK;
    if (round->own >= 0) {
        /* A candidate whose output overflows just loses, so this is not nw_round_forward. */
        nw_pass pass = {.tokens = sweep->extent.length,
                        .to = nw_last_site(work->candidate),
                        .input = round->input,
                        .output = round->output};
        status = nw_round_get(sweep, round, NW_TUNED_STREAM, round->input);
        if (status == NW_OK)
            status = nw_block_forward(round->workspace, work->candidate, &pass);
        if (status == NW_OK && round->keeps)
            status = nw_states_get(&sweep->streams[NW_TARGET_STREAM], round->own, round->input);
    }
    NW_TRY(nw_cluster_agree(sweep->cluster, status));
    if (round->keeps)
        nw_exact_add(&work->training->validation_loss, window_loss(sweep, round->output, round->input, 1));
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
    NW_TRY(nw_cluster_agree(sweep->cluster, nw_trainable_round(&training->trainable, candidate)));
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
    nw_workspace *tape;
    float *input, *output, *target; /* [length, hidden] */
    float *scratch;                 /* for nw_cluster_fold */
    int64_t *order;                 /* [batches] */
} stepping;

static stepping lay_out(const nw_config *config, const nw_extent *extent, int64_t batches, nw_pool *pool)
{
    int64_t floats = extent->length * config->state_width;
    return (stepping){.tape = nw_tape_create(config, extent->length, extent->threads, pool),
                      .input = NW_NEW(pool, float, floats),
                      .output = NW_NEW(pool, float, floats),
                      .target = NW_NEW(pool, float, floats),
                      .scratch = NW_NEW(pool, float, FOLD_FLOATS + extent->ranks),
                      .order = NW_NEW(pool, int64_t, batches)};
}

static nw_status window_gradient(const nw_sweep *sweep, nw_trainable *trainable, const stepping *work,
                                 const nw_round *round, int64_t batch_windows)
{
    NW_TRY(nw_round_get(sweep, round, NW_TUNED_STREAM, work->input));
    NW_TRY(nw_round_get(sweep, round, NW_TARGET_STREAM, work->target));
    NW_TRY(nw_tape_forward(work->tape, &trainable->block, work->input, work->output));
    window_loss(sweep, work->output, work->target, batch_windows);
    if (round->keeps)
        memset(trainable->gradient, 0, (size_t)trainable->count * sizeof *trainable->gradient);
    return nw_tape_backward(work->tape, &trainable->block,
                            &(nw_backward){.receive = nw_trainable_receive, .context = trainable},
                            work->output);
}

/* Leaves the batch's gradient in the trainable block's `sum` on every rank, added in the order of the
 * windows. */
static nw_status batch_gradient(const nw_sweep *sweep, nw_trainable *trainable, const stepping *work,
                                nw_range batch)
{
    nw_cluster *cluster = sweep->cluster;
    int64_t end = batch.first + batch.count;
    memset(trainable->sum, 0, (size_t)trainable->count * sizeof *trainable->sum);
    nw_round round = {.workspace = work->tape};
    for (int64_t first = batch.first; first < end; first += round.assignment.items.count) {
        NW_TRY(nw_round_begin(sweep, first, end, &round));
        const nw_status status =
            round.own < 0 ? NW_OK : window_gradient(sweep, trainable, work, &round, batch.count);
        nw_round_end(&round);
        NW_TRY(nw_cluster_agree(cluster, status));
        for (int64_t start = 0; start < trainable->count; start += FOLD_FLOATS) {
            int64_t count = nw_min(FOLD_FLOATS, trainable->count - start);
            nw_range own = nw_cluster_share(cluster, nw_cluster_rank(cluster), count, 1);
            const nw_fold fold = {{round.assignment.items, false}, first, 1, count};
            nw_cluster_fold(cluster, &fold, trainable->gradient + start, trainable->sum + start + own.first,
                            work->scratch);
            if (first + round.assignment.items.count == end)
                nw_cluster_gather_shares(cluster, trainable->sum + start, count, 1, sizeof(float), true);
        }
    }
    return NW_OK;
}

static nw_status train_epoch(nw_sweep *sweep, nw_training *training, double share, stepping *work,
                             nw_pool *pool)
{
    int64_t size = training->options->batch, batches = nw_ceil_div(training->training_windows, size);
    if (training->progress.epoch == 0 || training->progress.batch == batches)
        return NW_OK;
    *work = lay_out(sweep->config, &sweep->extent, batches, pool);
    NW_TRY(nw_agree_to_go_on(sweep->cluster, pool));
    uint64_t key = nw_random(nw_random((uint64_t)sweep->options->seed, (uint64_t)sweep->at.block),
                             (uint64_t)training->progress.epoch);
    for (int64_t batch = 0; batch < batches; batch++) {
        int64_t other = (int64_t)(nw_random(key, (uint64_t)batch) % (uint64_t)(batch + 1));
        work->order[batch] = work->order[other];
        work->order[other] = batch;
    }
    while (training->progress.batch < batches) {
        int64_t first = work->order[training->progress.batch] * size;
        NW_TRY(batch_gradient(sweep, &training->trainable, work,
                              (nw_range){first, nw_min(size, training->training_windows - first)}));
        training->progress.skipped_steps +=
            !nw_trainable_step(&training->trainable, training->learning_rate * training->progress.rate_factor,
                               ++training->progress.steps);
        training->progress.batch++;
        NW_TRY(nw_sweep_safe_point(sweep, NW_OK, share / (double)batches, "training"));
    }
    return NW_OK;
}

nw_status nw_train(nw_sweep *sweep, nw_training *training, double share)
{
    nw_status status =
        training->trainable.count ? NW_OK : nw_trainable_create(&training->best, &training->trainable);
    status = nw_cluster_agree(sweep->cluster, status);
    share /= (double)nw_max(training->options->epochs, 1);
    while (status == NW_OK && training->progress.epoch <= training->options->epochs &&
           training->progress.bad_epochs < MOST_BAD_EPOCHS) {
        stepping work = {0};
        nw_pool pool = {0};
        nw_block candidate = {0};
        status = train_epoch(sweep, training, 0.88 * share, &work, &pool);
        nw_pool_free(&pool);
        if (status == NW_OK)
            status = validate(sweep, training, 0.1 * share, &candidate);
        nw_block_free(&candidate);
    }
    if (status == NW_OK)
        nw_trainable_free(&training->trainable);
    return status;
}

void nw_training_checkpoint(nw_training *training, const nw_block_shape *shape, nw_checkpoint *checkpoint)
{
    nw_trainable *trainable = &training->trainable;
    bool trains = trainable->count > 0;
    nw_checkpoint_bytes(checkpoint, &trains, sizeof trains);
    nw_checkpoint_bytes(checkpoint, &training->progress, sizeof training->progress);
    nw_checkpoint_sums(checkpoint, &training->validation_loss, 1);
    nw_checkpoint_block(checkpoint, shape, &training->best, true);
    if (!trains || checkpoint->status != NW_OK ||
        !nw_checkpoint_note(checkpoint,
                            checkpoint->loading ? nw_trainable_create(&training->best, trainable) : NW_OK))
        return;
    for (int index = 0; index < trainable->group_count; index++) {
        nw_parameter_group *group = &trainable->groups[index];
        nw_checkpoint_bytes(checkpoint, &group->rate, sizeof group->rate);
        nw_checkpoint_bytes(checkpoint, group->values, group->count * 4);
    }
    nw_checkpoint_bytes(checkpoint, trainable->means, trainable->count * 4);
    nw_checkpoint_bytes(checkpoint, trainable->variances, trainable->count * 4);
}

void nw_training_clear(nw_training *training)
{
    nw_block_free(&training->best);
    nw_trainable_free(&training->trainable);
    *training = (nw_training){.options = training->options,
                              .training_windows = training->training_windows,
                              .learning_rate = training->learning_rate};
}

int64_t nw_training_bytes(const nw_model *compressed, const nw_extent *extent)
{
    const nw_config *config = &compressed->config;
    int64_t trainable = 0, block = 0;
    for (const nw_block_shape *shape = compressed->blocks; shape < compressed->blocks + config->blocks;
         shape++) {
        int64_t bytes = 0; /* with its experts, which are all trained at once */
        for (int slot = 0; slot < shape->slot_count; slot++)
            bytes += nw_layout_memory_bytes(&shape->slots[slot].layout);
        block = nw_max(block, bytes);
        trainable = nw_max(trainable, nw_trainable_bytes(shape));
    }
    nw_pool pool = NW_COUNTING_POOL;
    (void)lay_out(config, extent, extent->windows[NW_TUNED_STREAM], &pool);
    return block + trainable + nw_held_experts_bytes(config, extent->length) +
           nw_max(pool.bytes, block + nw_round_bytes(config, extent));
}
