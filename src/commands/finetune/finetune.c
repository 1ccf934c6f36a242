/* `nowag finetune`: the paper's blockwise fine-tuning, as a step of the sweep over the dense model. */
#include <math.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/numbers.h"
#include "commands/commands.h"
#include "commands/compress/calibrate.h"
#include "commands/compress/estimate.h"
#include "commands/finetune/training.h"
#include "commands/origin.h"
#include "commands/output.h"
#include "method/compress.h"
#include "parse/charset.h"
#include "sweep/embed.h"

enum { FIND_TARGETS, TRAIN, ADVANCE };

typedef struct {
    nw_feed compressed;
    nw_config tuned_config; /* with every bias that the architecture has a place for */
    /* A refined store aims at the dense model's own stream, and must not be tuned away from it. The paper's
     * target is the dense block on the tuned stream. */
    bool aims_at_dense_stream;
    nw_statistics statistics;
    nw_training training;
    nw_parcel parcel;
    /* On the coordinator. */
    char *config_text; /* NULL if it is unchanged */
    json_t *description, *settings;
} tuning;

/* Sets `key` in the config if that gives the model more biases. */
static nw_status try_bias_flag(tuning *job, json_t *config, const char *key, const char *origin)
{
    json_t *changed = json_copy(config);
    char *text = json_object_set(changed, key, json_true()) == 0 ? json_dumps(changed, JSON_INDENT(2)) : NULL;
    json_decref(changed);
    if (!text)
        return nw_fail(NW_FAILED, "out of memory");
    nw_config parsed;
    if (nw_config_parse(text, (int64_t)strlen(text), origin, &parsed) == NW_OK &&
        memcmp(parsed.biased, job->tuned_config.biased, sizeof parsed.biased) != 0) {
        json_object_set(config, key, json_true());
        job->tuned_config = parsed;
        char *older = job->config_text;
        job->config_text = text;
        text = older;
    }
    free(text);
    return NW_OK;
}

static nw_status open_bias_flags(tuning *job, const char *origin)
{
    char *bytes = NULL, *text = NULL;
    int64_t size = 0;
    NW_TRY(nw_source_read_side_file(job->compressed.model.source, "config.json", &bytes, &size));
    nw_status status = nw_decode_bytes(bytes, size, NULL, origin, &text, &size);
    json_t *config = status == NW_OK ? json_loads(text, 0, NULL) : NULL;
    if (config)
        status = try_bias_flag(job, config, "attention_bias", origin);
    if (config && status == NW_OK)
        status = try_bias_flag(job, config, "mlp_bias", origin);
    json_decref(config);
    free(bytes);
    free(text);
    return status;
}

static nw_status inspect_store(const nw_sweep *sweep, tuning *job)
{
    NW_TRY(nw_check_origin(job->compressed.model.source, sweep->feed.model.source));
    NW_TRY(nw_store_describe(sweep->job->model, false, &job->description));
    bool compressed = false;
    size_t index = 0;
    json_t *tensor = NULL;
    json_array_foreach(json_object_get(job->description, "tensors"), index, tensor)
    {
        const char *encoding = json_string_value(json_object_get(tensor, "encoding"));
        compressed |= encoding && strcmp(encoding, nw_encoding_name(NW_DENSE)) != 0;
        job->aims_at_dense_stream |= json_is_true(json_object_get(tensor, "refined"));
    }
    if (!compressed)
        return nw_fail(NW_BAD_INPUT, "%s holds no compressed matrix; run nowag compress first",
                       sweep->job->model);
    job->tuned_config = job->compressed.outline.config;
    return open_bias_flags(job, sweep->job->model);
}

static nw_status take_block(nw_sweep *sweep, tuning *job)
{
    nw_block *block = &job->training.best;
    NW_TRY(nw_feed_block(&job->compressed, sweep->at.block, -1, block));
    nw_status status = NW_OK;
    for (int matrix = 0; matrix < NW_MATRICES && status == NW_OK; matrix++) {
        nw_layout bias = nw_slot_layout(&job->tuned_config, NW_BIAS + matrix);
        bias.dtype = block->tensors[matrix].layout.dtype;
        if (bias.rows && !block->tensors[NW_BIAS + matrix].layout.rows)
            status = nw_tensor_alloc(&block->tensors[NW_BIAS + matrix], &bias);
    }
    return nw_cluster_agree(sweep->cluster, status);
}

static nw_status read_back(nw_sweep *sweep, tuning *job)
{
    nw_training_clear(&job->training);
    job->training.best.index = sweep->at.block;
    for (int slot = 0; slot < NW_SLOTS; slot++) {
        nw_tensor *tensor = &job->training.best.tensors[slot];
        nw_status status = NW_OK;
        if (nw_slot_layout(&job->tuned_config, slot).rows)
            status = nw_output_read_back(sweep, &job->compressed.model, slot, tensor);
        if (status != NW_OK) {
            nw_training_clear(&job->training);
            return status;
        }
    }
    return NW_OK;
}

/* The notes that the matrix came with, brought up to date. */
static json_t *notes_of(const tuning *job, const char *name, double relative_error)
{
    static const char *const lasting[] = {"method", "kind", "history", "refined"};
    json_t *notes = json_pack("{sf}", "relative_error", relative_error), *tensor = NULL;
    json_object_set_new(notes, "loss_before", json_real(job->training.progress.loss_before));
    json_object_set_new(notes, "loss_after", json_real(job->training.progress.loss_after));
    size_t index = 0;
    json_array_foreach(json_object_get(job->description, "tensors"), index, tensor)
    {
        const char *other = json_string_value(json_object_get(tensor, "name"));
        for (size_t key = 0; other && strcmp(other, name) == 0 && key < NW_COUNT(lasting); key++)
            json_object_set_new(notes, lasting[key], json_deep_copy(json_object_get(tensor, lasting[key])));
    }
    return notes;
}

static nw_status hand_over(nw_sweep *sweep, tuning *job)
{
    double errors[NW_MATRICES] = {0};
    nw_statistics_total(sweep->cluster, &job->statistics);
    for (nw_matrix matrix = 0; matrix < NW_MATRICES; matrix++) {
        nw_problem problem = {.name = job->compressed.outline.blocks[sweep->at.block].names[matrix],
                              .weights = &sweep->block.tensors[matrix],
                              .squares =
                                  job->statistics.squares + job->statistics.starts[nw_matrix_site(matrix)]};
        if (problem.weights->layout.rows)
            NW_TRY(nw_relative_error(sweep->cluster, &problem, &job->training.best.tensors[matrix],
                                     &errors[matrix]));
    }
    if (sweep->coordinates && job->training.progress.loss_after == job->training.progress.loss_before)
        nw_warn("block %lld stays as it was, since no epoch improved it; if most do, lower --learning-rate "
                "from %g",
                (long long)sweep->at.block + 1, job->training.learning_rate);
    json_t *notes[NW_MATRICES] = {0};
    for (nw_matrix matrix = 0; matrix < NW_MATRICES && sweep->coordinates; matrix++)
        if (sweep->block.tensors[matrix].layout.rows)
            notes[matrix] =
                notes_of(job, job->compressed.outline.blocks[sweep->at.block].names[matrix], errors[matrix]);
    return nw_output_block(sweep, &job->compressed.model, &job->training.best, notes, &job->parcel);
}

static void forget(void *self)
{
    tuning *job = self;
    nw_training_clear(&job->training);
    nw_statistics_clear(&job->statistics);
}

static nw_status run_block(nw_sweep *sweep, void *self)
{
    tuning *job = self;
    double forward_share = 1 / (2 + 2.5 * (double)sweep->job->epochs);
    if (sweep->at.stage == FIND_TARGETS) {
        int source = job->aims_at_dense_stream ? NW_TARGET_STREAM : NW_TUNED_STREAM;
        if (!sweep->at.replaying || job->aims_at_dense_stream)
            NW_TRY(nw_calibrate_block(sweep, &job->statistics, source, NW_TARGET_STREAM, forward_share));
        nw_sweep_next_stage(sweep);
    }
    if (sweep->at.stage == TRAIN) {
        nw_meter_enter(&sweep->meter, NW_PHASE_TRAIN);
        if (sweep->at.replaying)
            NW_TRY(read_back(sweep, job));
        else if (!job->training.best.tensors[NW_DOWN].layout.rows)
            NW_TRY(take_block(sweep, job));
        if (!sweep->at.replaying)
            NW_TRY(nw_train(sweep, &job->training, 1 - 2 * forward_share));
        nw_sweep_next_stage(sweep);
    }
    nw_advance advance = {&job->training.best, NW_SITE_ATTENTION_IN, NW_SITE_MLP_OUT, NW_TUNED_STREAM,
                          NW_TUNED_STREAM};
    if (sweep->at.block + 1 < sweep->config->blocks)
        NW_TRY(nw_sweep_advance(sweep, advance, forward_share, "moving on"));
    if (!sweep->at.replaying)
        NW_TRY(hand_over(sweep, job));
    forget(job);
    return NW_OK;
}

static void carry(__attribute__((unused)) nw_sweep *sweep, void *self, nw_checkpoint *checkpoint)
{
    tuning *job = self;
    nw_checkpoint_sums(checkpoint, job->statistics.sums, job->statistics.starts[NW_SITES]);
    nw_training_carry(&job->training, checkpoint);
}

/* The paper's rates, except that a refined store starts so near its optimum that 1e-4 overshoots it. */
static double default_learning_rate(const nw_config *config, bool refined)
{
    enum { WIDTH_OF_70B = 8192 };
    if (config->hidden >= WIDTH_OF_70B)
        return 1e-6;
    return refined ? 2e-5 : 1e-4;
}

static nw_status plan_training(const nw_sweep *sweep, bool refined, nw_training *training)
{
    const nw_job *job = sweep->job;
    int64_t windows = sweep->extent.windows[NW_TUNED_STREAM];
    int64_t validating = job->validation_samples ? job->validation_samples : nw_max(windows / 4, 1);
    if (validating >= windows)
        return nw_fail(NW_BAD_INPUT,
                       "%lld of the %lld windows are for validation, which leaves none to train on; give "
                       "more --samples",
                       (long long)validating, (long long)windows);
    training->training_windows = windows - validating;
    training->learning_rate =
        job->learning_rate > 0 ? job->learning_rate : default_learning_rate(sweep->config, refined);
    return NW_OK;
}

/* The store's own settings stay, so that it still says how it was compressed. */
static nw_status describe_job(nw_sweep *sweep, tuning *job)
{
    const nw_job *request = sweep->job;
    job->settings =
        json_deep_copy(json_object_get(nw_source_manifest(job->compressed.model.source), "settings"));
    json_t *own =
        json_pack("{ss sI sI sI sI sf}", "command", "finetune", "seed", (json_int_t)request->seed, "epochs",
                  (json_int_t)request->epochs, "batch", (json_int_t)request->batch, "validation-samples",
                  (json_int_t)(sweep->extent.windows[0] - job->training.training_windows), "learning-rate",
                  job->training.learning_rate);
    int failed = json_object_update(job->settings, own);
    json_decref(own);
    NW_TRY(failed ? nw_fail(NW_FAILED, "out of memory") : nw_note_calibration(sweep, job->settings));
    return nw_note_model(job->compressed.model.source, job->settings);
}

static nw_status finetune(nw_sweep *sweep, tuning *job, json_t **result)
{
    nw_cluster *cluster = sweep->cluster;
    NW_TRY(nw_feed_open(cluster, sweep->job->model, &job->compressed));
    NW_TRY(nw_cluster_agree(cluster, sweep->coordinates ? inspect_store(sweep, job) : NW_OK));
    nw_cluster_broadcast(cluster, &job->tuned_config, sizeof job->tuned_config, 0);
    nw_cluster_broadcast(cluster, &job->aims_at_dense_stream, sizeof job->aims_at_dense_stream, 0);
    NW_TRY(nw_read_calibration(sweep));
    sweep->extent.windows[NW_TARGET_STREAM] = sweep->extent.windows[NW_TUNED_STREAM];
    NW_TRY(plan_training(sweep, job->aims_at_dense_stream, &job->training));
    /* Two models are read here, so no thread may read or write in the background. */
    nw_needs needs = {nw_largest_block_bytes(&sweep->feed.outline) + nw_statistics_bytes(sweep->config) +
                          nw_training_bytes(&job->compressed.outline, &sweep->extent) +
                          4 * sweep->extent.length * sweep->config->hidden,
                      -1, 0};
    NW_TRY(nw_sweep_fit(sweep, needs));
    nw_status status = nw_statistics_create(sweep->config, &job->statistics);
    if (status == NW_OK && sweep->coordinates)
        status = describe_job(sweep, job);
    NW_TRY(nw_cluster_agree(cluster, status));

    NW_TRY(nw_output_open(sweep, job->settings, &job->compressed.model, job->config_text));
    double forward = nw_forward_seconds(sweep->config, &sweep->extent);
    double idle = fmax(1, (double)sweep->extent.ranks / (double)sweep->job->batch);
    nw_step step = {job,    run_block, carry, forget, forward * (2 + 2.5 * (double)sweep->job->epochs * idle),
                    forward};
    NW_TRY(nw_sweep_run(sweep, &step));
    return nw_output_finish(sweep, result);
}

nw_status nw_finetune(nw_cluster *cluster, const nw_job *job, json_t **result)
{
    if (!job->dense)
        return nw_fail(NW_BAD_INPUT,
                       "finetune needs the model that the store was made from: give --dense MODEL");
    nw_sweep sweep;
    tuning state = {0};
    nw_status status = nw_sweep_open(&sweep, cluster, job, job->dense);
    if (status == NW_OK)
        status = finetune(&sweep, &state, result);
    nw_sweep_close(&sweep);
    nw_feed_close(&state.compressed);
    nw_training_clear(&state.training);
    nw_statistics_free(&state.statistics);
    nw_parcel_free(&state.parcel);
    free(state.config_text);
    json_decref(state.description);
    json_decref(state.settings);
    return status;
}
