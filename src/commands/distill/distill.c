/* `nowag distill`: a sweep over the dense model, whose final states the store is then trained on. */
#include "allocate/file_size.h"
#include "base/hash.h"
#include "base/log.h"
#include "calibrate/sinks.h"
#include "commands/commands.h"
#include "commands/distill/needs.h"
#include "commands/distill/training.h"
#include "commands/origin.h"
#include "commands/output.h"
#include "commands/rest_shard.h"
#include "method/rows.h"
#include "parse/fields.h"
#include "sweep/embed.h"
#include "sweep/ids.h"
#include "sweep/rounds.h"

typedef struct {
    const nw_job *job;
    nw_sweep_options options;
    nw_sweep teacher;
    nw_sweep stored; /* never runs: it has the store open, and embeds its windows */
    nw_course course;
    nw_student student;
    nw_reuse reuse;
    nw_distilling_progress progress;
    nw_output output;
    nw_pool pool;
    /* On the coordinator. */
    json_t *settings;
    json_t *notes; /* by the name of a tensor */
} distillation;

static nw_status take_notes(void *context, __attribute__((unused)) int64_t block, const json_t *record)
{
    json_t *notes = json_object_get(record, "notes");
    return notes && json_object_set_new(context, nw_field_string(record, "name"), json_deep_copy(notes)) != 0
               ? nw_fail(NW_FAILED, "out of memory")
               : NW_OK;
}

static nw_status inspect_store(distillation *work)
{
    const nw_model *model = work->stored.model;
    NW_TRY(nw_check_origin(model->source, work->teacher.model->source));
    if (!nw_can_be_distilled(model))
        return nw_fail(NW_BAD_INPUT, "%s holds no compressed matrix; run nowag compress first", model->path);
    work->notes = json_object();
    return nw_source_visit_records(model->source, take_notes, work->notes);
}

static void find_earlier_fit(distillation *work)
{
    const nw_sweep *sweep = &work->teacher;
    nw_course *course = &work->course;
    if (sweep->coordinates) {
        const json_t *settings = json_object_get(nw_source_manifest(work->stored.model->source), "settings");
        course->is_refined = nw_field_flag(settings, "refine", false);
        course->was_fitted = course->is_refined && strcmp(nw_field_string(settings, "calib"),
                                                          nw_hash_hex(sweep->picked.hash).text) == 0;
        if (course->was_fitted)
            nw_log(
                "the store was fitted to these windows, so it trains on variations of them; other text would "
                "teach it more");
    }
    nw_cluster_broadcast(sweep->cluster, course, sizeof *course, 0);
}

static nw_status read_windows(distillation *work)
{
    nw_sweep *sweep = &work->teacher;
    work->options = nw_distilling_options(work->job, sweep->config);
    NW_TRY(nw_read_calibration(sweep, NW_TRAINING_AFTER_A_FIT));
    if (sweep->extent.held_out == 0)
        return nw_fail(NW_BAD_INPUT,
                       "the text has only one window, and distill needs another to judge by; give "
                       "more text or a smaller --seq-len");
    work->course = nw_plan_course(work->job, sweep->config, &sweep->extent);
    find_earlier_fit(work);
    sweep->positions = nw_sink_positions(&sweep->extent, sweep->extent.windows[0], &work->pool);
    NW_TRY(nw_cluster_agree(sweep->cluster,
                            work->pool.failed ? NW_FAILED : nw_vary_windows(sweep, &work->course)));
    return nw_add_sink_tokens(sweep, sweep->extent.windows[0]);
}

/* The ranks of a team must redo the same passes, though their threads, and so their budgets, may differ. */
static nw_reuse agree_on_reuse(nw_cluster *cluster, nw_reuse own)
{
    double negated[] = {-(double)own.tapes, -(double)own.keeps_logits};
    nw_cluster_max(cluster, negated, NW_COUNT(negated));
    return (nw_reuse){(int64_t)-negated[0], negated[1] < 0};
}

static nw_status make_room(distillation *work)
{
    nw_sweep *sweep = &work->teacher;
    nw_student *student = &work->student;
    *student = nw_describe_student(sweep->model, work->stored.model);
    student->cluster = sweep->cluster;
    NW_TRY(nw_sweep_fit(sweep, nw_distilling_needs(student, &sweep->extent)));
    const nw_allotment allotment =
        nw_allot(student, &sweep->extent, work->options.memory > 0, &sweep->budget);
    work->reuse = agree_on_reuse(sweep->cluster, allotment.reuse);
    nw_status status = NW_OK;
    for (nw_shelf shelf = 0; shelf < NW_SHELVES && status == NW_OK; shelf++) {
        const nw_shelf_size *size = &allotment.shelves[shelf];
        status =
            nw_states_create(shelf == NW_SHELF_INPUTS ? nw_cluster_alone() : sweep->cluster, size->items,
                             size->floats, size->resident, work->options.scratch, &student->shelves[shelf]);
    }
    return nw_cluster_agree(sweep->cluster, status);
}

static nw_status describe_job(distillation *work)
{
    const nw_job *job = work->job;
    nw_source *input = work->stored.model->source;
    const uint64_t held_out = nw_hash(
        work->teacher.ids, (size_t)(work->course.held_out * work->course.length) * sizeof(int32_t), 0);
    work->settings = json_pack(
        "{ss sI sI sI ss so*}", "command", "distill", "seed", (json_int_t)job->sweep.seed, "epochs",
        (json_int_t)work->course.epochs, "batch", (json_int_t)work->course.batch, "held-out-calib",
        nw_hash_hex(held_out).text, "learning-rate",
        job->finetune.learning_rate > 0 ? json_real(job->finetune.learning_rate) : json_string("chosen"));
    if (!work->settings)
        return nw_fail(NW_FAILED, "out of memory");
    NW_TRY(nw_note_calibration(&work->teacher, work->settings));
    NW_TRY(nw_note_model(input, work->settings));
    return nw_inherit_settings(input, work->settings);
}

static nw_status run_teacher(nw_sweep *sweep, __attribute__((unused)) void *self)
{
    return nw_sweep_advance(sweep, (nw_advance){.block = &sweep->block, .to = nw_last_site(&sweep->block)}, 1,
                            "running the dense model");
}

/* The store's tables are not trained, so its first states never change. */
static nw_status embed_student(distillation *work)
{
    nw_sweep *stored = &work->stored;
    stored->step = &(nw_step){0};
    stored->extent = work->teacher.extent;
    stored->ids = work->teacher.ids;
    stored->positions = work->teacher.positions;
    stored->streams[0] = work->student.shelves[NW_SHELF_EMBEDDINGS];
    const nw_status status = nw_embed(stored);
    stored->step = NULL;
    stored->ids = NULL;
    stored->streams[0] = (nw_states){0};
    return status;
}

/* A matrix keeps the notes of its compression. */
static nw_status put_slot(const distillation *work, nw_shard *shard, const nw_slot *slot,
                          const nw_tensor *tensor)
{
    json_t *notes = json_object_get(work->notes, slot->name);
    if (notes && (json_object_set_new(notes, "kl_before", json_real(work->progress.kl_before)) != 0 ||
                  json_object_set_new(notes, "kl_after", json_real(work->progress.kl_best)) != 0))
        return nw_fail(NW_FAILED, "out of memory");
    return nw_shard_put(shard, slot->name, tensor, notes);
}

static nw_status write_part(const distillation *work, int64_t part)
{
    const nw_block *block = &work->student.part;
    if (part + 1 == work->student.parts)
        return nw_write_rest_shard(work->output.store, work->stored.model,
                                   &(nw_replacements){.tensors[NW_FINAL_NORM] = *block->tensors});
    if (nw_store_has_shard(work->output.store, part))
        return NW_OK;
    nw_shard *shard = NULL;
    nw_status status = nw_shard_create(work->output.store, part, &shard);
    for (int slot = 0; slot < block->shape->slot_count && status == NW_OK; slot++)
        if (block->tensors[slot].layout.rows && !block->shape->slots[slot].is_converted)
            status = put_slot(work, shard, &block->shape->slots[slot], &block->tensors[slot]);
    return nw_shard_close(shard, status);
}

static nw_status train_and_write(distillation *work, nw_passes *passes, nw_pool *pool)
{
    nw_sweep *sweep = &work->teacher;
    nw_student *student = &work->student;
    nw_meter_enter(&sweep->meter, NW_PHASE_LOAD);
    NW_TRY(embed_student(work));
    nw_lay_out_student(student, pool);
    *passes = nw_lay_out_passes(student, &sweep->extent, work->reuse, pool);
    NW_TRY(nw_agree_to_go_on(sweep->cluster, pool));
    NW_TRY(nw_load_student(student));
    NW_TRY(nw_begin_passes(passes, sweep, &work->stored.loader, work->course.batch));
    nw_meter_enter(&sweep->meter, NW_PHASE_TRAIN);
    const double start = nw_now();
    NW_TRY(nw_train_gains(sweep, passes, &work->course, work->job->finetune.learning_rate, &work->progress));
    /* A stop while the shards are written must not need room for a second checkpoint beside them. A short
     * training is redone instead. */
    NW_TRY(sweep->unsaved && nw_now() - start > NW_LONG_SECONDS ? nw_sweep_save(sweep) : NW_OK);
    sweep->unsaved = false;
    nw_meter_enter(&sweep->meter, NW_PHASE_WRITE);
    for (int64_t part = 0; part < student->parts; part++) {
        NW_TRY(nw_fetch_part(student, part, NW_SHELF_BEST));
        NW_TRY(nw_cluster_agree(sweep->cluster, sweep->coordinates ? write_part(work, part) : NW_OK));
    }
    if (work->progress.kl_best == work->progress.kl_before)
        nw_warn("the weights stay as they were, since training did not improve them on the held-out windows; "
                "give "
                "more --samples, or a lower --learning-rate");
    return NW_OK;
}

static nw_status run_student(__attribute__((unused)) nw_sweep *sweep, void *self)
{
    nw_pool pool = {0};
    nw_passes passes = {0};
    const nw_status status = train_and_write(self, &passes, &pool);
    nw_end_passes(&passes);
    nw_pool_free(&pool);
    return status;
}

static void save_or_load(__attribute__((unused)) nw_sweep *sweep, void *self, nw_checkpoint *checkpoint)
{
    distillation *work = self;
    nw_checkpoint_bytes(checkpoint, &work->progress, sizeof work->progress);
    for (nw_shelf shelf = 0;
         checkpoint->status == NW_OK && work->progress.has_begun && shelf <= NW_SHELF_BEST; shelf++)
        nw_checkpoint_states(checkpoint, &work->student.shelves[shelf]);
}

static void reset(void *self)
{
    ((distillation *)self)->progress = (nw_distilling_progress){0};
}

static bool has_every_shard(const distillation *work)
{
    bool has_all = work->teacher.coordinates && nw_store_has_shard(work->output.store, NW_SHARD_REST);
    for (int64_t block = 0; block < work->teacher.config->blocks; block++)
        has_all &= work->teacher.finished[block];
    nw_cluster_broadcast(work->teacher.cluster, &has_all, sizeof has_all, 0);
    return has_all;
}

static nw_status distill(nw_cluster *cluster, distillation *work, json_t **result)
{
    nw_sweep *sweep = &work->teacher;
    NW_TRY(nw_sweep_open(sweep, cluster, &work->options, work->job->dense));
    NW_TRY(nw_sweep_open(&work->stored, cluster, &work->options, work->job->model));
    NW_TRY(nw_cluster_agree(cluster, sweep->coordinates ? inspect_store(work) : NW_OK));
    NW_TRY(read_windows(work));
    NW_TRY(make_room(work));
    NW_TRY(nw_cluster_agree(cluster, sweep->coordinates ? describe_job(work) : NW_OK));
    work->output.input = work->stored.model->source;
    NW_TRY(nw_output_open(sweep, work->job, work->settings, NULL, NULL, &work->output));
    const bool is_done = has_every_shard(work);
    /* Every shard follows from the whole training, so the sweep has none to skip or to wait for. */
    sweep->makes_store = false;
    memset(sweep->finished, 0, sizeof sweep->finished);
    const nw_step step = {.self = work,
                          .run_block = run_teacher,
                          .run_end = run_student,
                          .checkpoint = save_or_load,
                          .reset = reset,
                          .block_seconds = nw_forward_seconds(sweep->model, &sweep->extent),
                          .checkpoint_bytes = nw_distilling_checkpoint_bytes(&work->student),
                          .shard_bytes = work->student.most_part_bytes,
                          .end_bytes = nw_outer_bytes(work->stored.model),
                          .wants_final_states = true};
    NW_TRY(is_done ? NW_OK : nw_sweep_run(sweep, &step));
    return nw_output_finish(sweep, &work->output, result);
}

nw_status nw_distill(nw_cluster *cluster, const nw_job *job, json_t **result)
{
    distillation *work = nw_alloc(1, sizeof *work);
    if (nw_cluster_agree(cluster, work ? NW_OK : NW_FAILED) != NW_OK || !work) {
        nw_free(work);
        return NW_FAILED;
    }
    work->job = job;
    work->options = job->sweep;
    const nw_status status = distill(cluster, work, result);
    nw_sweep_close(&work->teacher);
    nw_sweep_close(&work->stored);
    for (nw_shelf shelf = 0; shelf < NW_SHELVES; shelf++)
        nw_states_free(&work->student.shelves[shelf]);
    nw_output_close(&work->output);
    nw_pool_free(&work->pool);
    json_decref(work->settings);
    json_decref(work->notes);
    nw_free(work);
    return status;
}
