/* `nowag finetune`: the paper's blockwise fine-tuning, as a step of the sweep over the dense model. */
#include <stdlib.h>

#include "base/log.h"
#include "base/numbers.h"
#include "calibrate/expert_statistics.h"
#include "commands/commands.h"
#include "commands/finetune/needs.h"
#include "commands/finetune/training.h"
#include "commands/origin.h"
#include "commands/output.h"
#include "encoding/encoding.h"
#include "export/export.h"
#include "method/compress.h"
#include "parse/charset.h"
#include "parse/python_json.h"
#include "store/manifest.h"
#include "sweep/ids.h"

enum { FIND_TARGETS, TRAIN, ADVANCE };

/* An epoch, in forward passes over all windows: three quarters of them go forward and back, which is three
 * passes' work, and the rest only forward. */
#define EPOCH_COST 2.5
#define BIASES_KEY "only-exportable-biases"

typedef struct {
    const nw_job *job;
    nw_loader compressed;
    nw_config tuned_config; /* with every bias that the family and its exports have a place for */
    /* A refined store aims at the dense model's own stream, and must not be tuned away from it. The paper's
     * target is the dense block on the tuned stream. */
    bool targets_dense_stream;
    nw_statistics statistics;
    double *expert_squares; /* as nw_calibrate_experts gives them */
    int64_t expert_tokens[NW_MAX_EXPERTS + 1];
    nw_training training;
    nw_output output;
    nw_pool pool;
    /* On the coordinator. */
    char *config_text; /* NULL if it is unchanged */
    bool adds_every_bias, spares_biases;
    json_t *description, *settings;
} tuning;

/* Sets `key` in the config if that gives the model more biases, and costs it no export. */
static nw_status try_bias_flag(tuning *work, json_t *config, const char *key, const char *path)
{
    json_t *changed = json_copy(config);
    char *text =
        json_object_set(changed, key, json_true()) == 0 ? nw_json_dumps(changed, JSON_INDENT(2), "") : NULL;
    json_decref(changed);
    if (!text)
        return nw_fail(NW_FAILED, "out of memory");
    nw_config parsed;
    const bool adds = nw_config_parse(text, (int64_t)strlen(text), path, &parsed) == NW_OK &&
                      (parsed.attention_bias != work->tuned_config.attention_bias ||
                       parsed.mlp_bias != work->tuned_config.mlp_bias);
    bool is_harmless = true;
    const nw_status status = adds && !work->adds_every_bias
                                 ? nw_stays_exportable(&work->tuned_config, &parsed, &is_harmless)
                                 : NW_OK;
    work->spares_biases |= !is_harmless;
    if (adds && is_harmless) {
        json_object_set(config, key, json_true());
        work->tuned_config = parsed;
        char *older = work->config_text;
        work->config_text = text;
        text = older;
    }
    free(text);
    return status;
}

/* A job that an older release began has such biases in its finished blocks, so it goes on with them. */
static nw_status follow_output(tuning *work)
{
    bool is_store = false;
    nw_source *output = NULL;
    NW_TRY(work->job->overwrite ? NW_OK : nw_detect_store(work->job->output, &is_store));
    const nw_status status =
        is_store ? nw_source_open_for(work->job->output, NW_NEED_SIDE_FILES, &output) : NW_OK;
    work->adds_every_bias =
        output && !json_object_get(json_object_get(nw_source_manifest(output), "settings"), BIASES_KEY);
    nw_source_close(output);
    return status == NW_BAD_INPUT ? NW_OK : status; /* opening the output says what is wrong with it */
}

static nw_status open_bias_flags(tuning *work, const char *path)
{
    char *bytes = NULL, *text = NULL;
    int64_t size = 0;
    NW_TRY(nw_source_read_side_file(work->compressed.model.source, "config.json", &bytes, &size));
    nw_status status = nw_decode_bytes(bytes, size, NULL, path, &text, &size);
    json_t *config =
        status == NW_OK ? nw_json_load((nw_text){text, size}, 0, NW_ODD_NUMBERS_KEPT, NULL, NULL) : NULL;
    if (config)
        status = try_bias_flag(work, config, "attention_bias", path);
    if (config && status == NW_OK)
        status = try_bias_flag(work, config, "mlp_bias", path);
    json_decref(config);
    free(bytes);
    free(text);
    return status;
}

static nw_status inspect_store(const nw_sweep *sweep, tuning *work)
{
    NW_TRY(nw_check_origin(work->compressed.model.source, sweep->loader.model.source));
    NW_TRY(nw_store_describe(work->job->model, false, &work->description));
    NW_TRY(nw_check_tunable(&work->compressed.model, work->job->model));
    size_t index = 0;
    json_t *tensor = NULL;
    json_array_foreach(json_object_get(work->description, "tensors"), index, tensor)
    {
        work->targets_dense_stream |= json_is_true(json_object_get(tensor, "refined"));
    }
    work->tuned_config = work->compressed.model.config;
    NW_TRY(follow_output(work));
    return open_bias_flags(work, work->job->model);
}

/* Zero biases, wherever the tuned config has one that the store lacks. */
static nw_status add_biases(const nw_config *tuned_config, nw_block *block)
{
    nw_pool pool = {0};
    nw_block_shape tuned;
    nw_status status = nw_block_describe(tuned_config, block->shape->index, &pool, &tuned);
    for (int matrix = 0; status == NW_OK && matrix < tuned.matrix_count; matrix++) {
        int slot = tuned.slots[matrix].bias;
        nw_layout bias = tuned.slots[slot].layout;
        bias.dtype = block->tensors[matrix].layout.dtype;
        if (bias.rows && !block->tensors[slot].layout.rows)
            status = nw_tensor_alloc(&block->tensors[slot], &bias);
    }
    nw_pool_free(&pool);
    return status;
}

static nw_status fill_block(nw_sweep *sweep, tuning *work, nw_block *block)
{
    const nw_block_shape *shape = &work->compressed.model.blocks[sweep->at.block];
    NW_TRY(nw_cluster_agree(sweep->cluster, nw_block_create(shape, block)));
    if (!sweep->at.replaying) {
        NW_TRY(nw_load_slots(&work->compressed, (nw_range){0, shape->slot_count}, block));
        return nw_cluster_agree(sweep->cluster, add_biases(&work->tuned_config, block));
    }
    for (int slot = 0; slot < shape->slot_count; slot++)
        NW_TRY(shape->slots[slot].is_converted
                   ? nw_load_slots(&work->compressed, (nw_range){slot, 1}, block)
                   : nw_output_read_back(sweep, &work->output, &shape->slots[slot], &block->tensors[slot]));
    return NW_OK;
}

/* The compressed block to start from, or in a replay the tuned one. */
static nw_status take_block(nw_sweep *sweep, tuning *work)
{
    nw_training_clear(&work->training);
    nw_status status = fill_block(sweep, work, &work->training.best);
    if (status != NW_OK)
        nw_training_clear(&work->training);
    return status;
}

/* The notes that the matrix came with, brought up to date. */
static json_t *notes_of(const tuning *work, const char *name, double relative_error)
{
    static const char *const lasting[] = {"method", "kind", "history", "refined", "tokens", "blended"};
    json_t *notes = json_pack("{sf}", "relative_error", relative_error), *tensor = NULL;
    json_object_set_new(notes, "loss_before", json_real(work->training.progress.loss_before));
    json_object_set_new(notes, "loss_after", json_real(work->training.progress.loss_after));
    if (work->training.progress.skipped_steps > 0)
        json_object_set_new(notes, "skipped_steps", json_integer(work->training.progress.skipped_steps));
    size_t index = 0;
    json_array_foreach(json_object_get(work->description, "tensors"), index, tensor)
    {
        const char *other = json_string_value(json_object_get(tensor, "name"));
        for (size_t key = 0; other && strcmp(other, name) == 0 && key < NW_COUNT(lasting); key++)
            json_object_set_new(notes, lasting[key], json_deep_copy(json_object_get(tensor, lasting[key])));
    }
    return notes;
}

static nw_status list_notes(nw_sweep *sweep, tuning *work, json_t *notes)
{
    const nw_block *best = &work->training.best;
    nw_statistics_total(sweep->cluster, &work->statistics);
    nw_cluster_broadcast(sweep->cluster, work->expert_squares, best->shape->expert_features * 8, 0);
    for (int matrix = 0; matrix < best->shape->matrix_count; matrix++) {
        const bool of_expert = nw_is_expert_matrix(best->shape, matrix);
        NW_TRY(of_expert ? nw_load_slots(&sweep->loader, (nw_range){matrix, 1}, &sweep->block) : NW_OK);
        nw_problem problem = {.name = best->shape->slots[matrix].name,
                              .weights = &sweep->block.tensors[matrix],
                              .squares = (of_expert ? work->expert_squares : work->statistics.squares) +
                                         nw_site_of(best->shape, matrix)->offset};
        double error = 0;
        NW_TRY(nw_relative_error(sweep->cluster, &problem, &best->tensors[matrix], &error));
        if (of_expert)
            nw_tensor_free(&sweep->block.tensors[matrix]);
        if (sweep->coordinates)
            json_array_append_new(notes, notes_of(work, problem.name, error));
    }
    return NW_OK;
}

static nw_status hand_over(nw_sweep *sweep, tuning *work)
{
    json_t *notes = json_array();
    nw_status status = list_notes(sweep, work, notes);
    if (status != NW_OK) {
        json_decref(notes);
        return status;
    }
    if (sweep->coordinates && work->training.progress.skipped_steps > 0)
        nw_warn("block %lld: %lld of %lld steps were skipped, since their gradient was not finite",
                (long long)sweep->at.block + 1, (long long)work->training.progress.skipped_steps,
                (long long)work->training.progress.steps);
    if (sweep->coordinates && work->training.progress.loss_after == work->training.progress.loss_before)
        nw_warn("block %lld stays as it was, since no epoch improved it; if most do, lower --learning-rate "
                "from %g",
                (long long)sweep->at.block + 1, work->training.learning_rate);
    return nw_output_block(sweep, &work->output, &work->training.best, &(nw_spill_file){0}, notes);
}

/* The tuned stream starts from the store's own table, where that is compressed. */
static nw_status tuned_embeddings(__attribute__((unused)) nw_sweep *sweep, void *self, int stream,
                                  int64_t first_row, const nw_tensor *dense, nw_tensor *own)
{
    nw_loader *compressed = &((tuning *)self)->compressed;
    if (stream != NW_TUNED_STREAM || compressed->model.outer[NW_EMBEDDING].layout.encoding == NW_DENSE)
        return NW_OK;
    return nw_load_outer(compressed, NW_EMBEDDING, first_row, dense->layout.rows, own);
}

/* Those of a balanced table go with it. */
static nw_status tuned_positions(void *self, int stream, nw_tensor *own)
{
    nw_loader *compressed = &((tuning *)self)->compressed;
    const int64_t rows = compressed->model.outer[NW_POSITIONS].layout.rows;
    return stream == NW_TUNED_STREAM ? nw_load_outer(compressed, NW_POSITIONS, 0, rows, own) : NW_OK;
}

static void reset(void *self)
{
    tuning *work = self;
    nw_training_clear(&work->training);
    nw_statistics_clear(&work->statistics);
}

static nw_status run_block(nw_sweep *sweep, void *self)
{
    tuning *work = self;
    double forward_share = 1 / (2 + EPOCH_COST * (double)work->job->finetune.epochs);
    if (sweep->at.stage == FIND_TARGETS) {
        int source = work->targets_dense_stream ? NW_TARGET_STREAM : NW_TUNED_STREAM;
        if (!sweep->at.replaying || work->targets_dense_stream) {
            NW_TRY(nw_calibrate_block(sweep, &work->statistics, source, NW_TARGET_STREAM, forward_share));
            NW_TRY(
                nw_calibrate_experts(sweep, NW_TARGET_STREAM, work->expert_squares, work->expert_tokens, 0));
            sweep->at.has_routed = false;
        }
        nw_sweep_next_stage(sweep);
    }
    if (sweep->at.stage == TRAIN) {
        nw_meter_enter(&sweep->meter, NW_PHASE_TRAIN);
        if (sweep->at.replaying || !work->training.best.shape)
            NW_TRY(take_block(sweep, work));
        if (!sweep->at.replaying)
            NW_TRY(nw_train(sweep, &work->training, 1 - 2 * forward_share));
        nw_sweep_next_stage(sweep);
    }
    nw_advance advance = {&work->training.best, 0,    nw_last_site(&sweep->block), NW_TUNED_STREAM,
                          NW_TUNED_STREAM,      false};
    if (nw_sweep_goes_on(sweep))
        NW_TRY(nw_sweep_advance(sweep, advance, forward_share, "moving on"));
    if (!sweep->at.replaying)
        NW_TRY(hand_over(sweep, work));
    reset(work);
    return NW_OK;
}

static void save_or_load(nw_sweep *sweep, void *self, nw_checkpoint *checkpoint)
{
    tuning *work = self;
    nw_checkpoint_sums(checkpoint, work->statistics.sums, work->statistics.features);
    nw_checkpoint_piece(checkpoint, work->expert_squares, sweep->model->most_expert_features * 8);
    nw_training_checkpoint(&work->training, &work->compressed.model.blocks[nw_sweep_shape(sweep)->index],
                           checkpoint);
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
    const nw_finetune_options *options = training->options;
    NW_TRY(nw_count_training_windows(options, sweep->extent.windows[NW_TUNED_STREAM],
                                     &training->training_windows));
    training->learning_rate =
        options->learning_rate > 0 ? options->learning_rate : default_learning_rate(sweep->config, refined);
    return NW_OK;
}

static nw_status describe_job(nw_sweep *sweep, tuning *work)
{
    const nw_job *job = work->job;
    nw_source *input = work->compressed.model.source;
    work->settings = json_pack("{ss sI sI sI sI sf}", "command", "finetune", "seed",
                               (json_int_t)job->sweep.seed, "epochs", (json_int_t)job->finetune.epochs,
                               "batch", (json_int_t)job->finetune.batch, "validation-samples",
                               (json_int_t)(sweep->extent.windows[0] - work->training.training_windows),
                               "learning-rate", work->training.learning_rate);
    if (work->spares_biases && json_object_set_new(work->settings, BIASES_KEY, json_true()) != 0)
        return nw_fail(NW_FAILED, "out of memory");
    NW_TRY(nw_note_calibration(sweep, work->settings));
    NW_TRY(nw_note_model(input, work->settings));
    return nw_inherit_settings(input, work->settings);
}

static nw_status finetune(nw_sweep *sweep, tuning *work, json_t **result)
{
    nw_cluster *cluster = sweep->cluster;
    NW_TRY(nw_loader_open(cluster, work->job->model, &work->compressed));
    NW_TRY(nw_cluster_agree(cluster, sweep->coordinates ? inspect_store(sweep, work) : NW_OK));
    nw_cluster_broadcast(cluster, &work->tuned_config, sizeof work->tuned_config, 0);
    nw_cluster_broadcast(cluster, &work->targets_dense_stream, sizeof work->targets_dense_stream, 0);
    NW_TRY(nw_read_calibration(sweep, NW_FITTING));
    sweep->extent.windows[NW_TARGET_STREAM] = sweep->extent.windows[NW_TUNED_STREAM];
    NW_TRY(plan_training(sweep, work->targets_dense_stream, &work->training));
    NW_TRY(nw_sweep_fit(sweep, nw_tuning_needs(sweep->model, &work->compressed.model, &sweep->extent)));
    work->statistics = nw_statistics_create(sweep->model, &work->pool);
    work->expert_squares = NW_NEW(&work->pool, double, sweep->model->most_expert_features);
    nw_status status = nw_pool_status(&work->pool);
    if (status == NW_OK && sweep->coordinates)
        status = describe_job(sweep, work);
    NW_TRY(nw_cluster_agree(cluster, status));

    work->output.input = work->compressed.model.source;
    NW_TRY(nw_output_open(sweep, work->job, work->settings, &work->compressed.model, work->config_text,
                          &work->output));
    double forward = nw_forward_seconds(sweep->model, &sweep->extent);
    nw_step step = {.self = work,
                    .run_block = run_block,
                    .checkpoint = save_or_load,
                    .reset = reset,
                    .block_seconds = forward * (2 + EPOCH_COST * (double)work->job->finetune.epochs),
                    .replay_seconds = forward,
                    .checkpoint_bytes = nw_tuning_checkpoint_bytes(&work->compressed.model),
                    .shard_bytes =
                        nw_tuned_block_bytes(&work->compressed.model.blocks[sweep->config->blocks - 1]),
                    .embeddings = tuned_embeddings,
                    .positions = tuned_positions};
    NW_TRY(nw_sweep_run(sweep, &step));
    return nw_output_finish(sweep, &work->output, result);
}

nw_status nw_finetune(nw_cluster *cluster, const nw_job *job, json_t **result)
{
    if (!job->dense)
        return nw_fail(NW_BAD_INPUT,
                       "finetune needs the model that the store was made from: give --dense MODEL");
    tuning *state = nw_alloc(1, sizeof *state);
    if (nw_cluster_agree(cluster, state ? NW_OK : NW_FAILED) != NW_OK || !state) {
        nw_free(state);
        return NW_FAILED;
    }
    nw_job completed = *job;
    completed.finetune = nw_tuning_options(job);
    state->job = &completed;
    state->training.options = &completed.finetune;
    nw_sweep sweep;
    nw_status status = nw_sweep_open(&sweep, cluster, &job->sweep, job->dense);
    if (status == NW_OK)
        status = finetune(&sweep, state, result);
    nw_sweep_close(&sweep);
    nw_loader_close(&state->compressed);
    nw_training_clear(&state->training);
    nw_pool_free(&state->pool);
    nw_output_close(&state->output);
    free(state->config_text);
    json_decref(state->description);
    json_decref(state->settings);
    nw_free(state);
    return status;
}
