/* `nowag quantize`: compresses, writes and scores each entry, and then describes them all. */
#include <stdlib.h>

#include "base/claim.h"
#include "base/log.h"
#include "base/stop.h"
#include "calibrate/importance.h"
#include "commands/commands.h"
#include "commands/compress/compress.h"
#include "commands/compress/held_out.h"
#include "commands/job_facts.h"
#include "commands/quantize/card.h"
#include "commands/quantize/plan.h"
#include "commands/quantize/scoring_text.h"
#include "export/card.h"
#include "export/export.h"
#include "parse/fields.h"
#include "sweep/disk.h"
#include "sweep/ids.h"

/* The Hugging Face hub takes no file above the first. */
#define LARGEST_WHOLE_FILE 49900000000LL
#define PART_BYTES 48000000000LL

typedef struct {
    nw_cluster *cluster;
    const nw_job *job;
    bool coordinates;
    nw_quantize_entry *entries;
    int64_t length, picked, fitted; /* of the calibration: a window's tokens, and its windows */
    nw_path work_folder;
    nw_pool pool;
    /* On the coordinator. */
    nw_claim *claim;
    nw_shelf_record record;
    nw_windows scored;
} quantizing;

static json_t *integer_if_any(int64_t value)
{
    return value ? json_integer(value) : NULL;
}

static json_t *shares_text(nw_shares shares)
{
    json_t *text = NULL;
    for (int64_t at = 0; at < shares.count; at++) {
        json_t *longer =
            json_sprintf("%s%s%g", text ? json_string_value(text) : "", text ? "," : "", shares.items[at]);
        json_decref(text);
        text = longer;
    }
    return text;
}

/* Those that the user gave, of all that bear on the result. */
static json_t *describe_options(const nw_job *job)
{
    const nw_sweep_options *sweep = &job->sweep;
    return json_pack("{so* ss* ss* so* so* ss* so* ss* sb so* so* so*}", "calib-shares",
                     shares_text(sweep->calib_shares), "text-key", sweep->text_key, "encoding",
                     sweep->encoding, "samples", integer_if_any(sweep->samples), "seq-len",
                     integer_if_any(sweep->seq_len), "pick", sweep->pick == NW_PICK_FIRST ? "first" : NULL,
                     "seed", integer_if_any(sweep->seed), "precision",
                     job->quantize.has_precision ? nw_precision_name(sweep->precision) : NULL, "distill",
                     job->quantize.distills, "refine-samples", integer_if_any(job->recipe.refine_samples),
                     "sensitivity-samples", integer_if_any(job->recipe.sensitivity_samples), "windows",
                     integer_if_any(job->eval.windows));
}

static nw_status note_settings(const nw_sweep *sweep, const nw_job *job, json_t *facts)
{
    json_t *settings =
        json_pack("{sI sb sI sI}", "seed", (json_int_t)job->sweep.seed, "distill", job->quantize.distills,
                  "refine-samples", (json_int_t)job->recipe.refine_samples, "sensitivity-samples",
                  (json_int_t)job->recipe.sensitivity_samples);
    if (json_object_set_new(facts, "settings", settings) != 0 ||
        json_object_set_new(facts, "options", describe_options(job)) != 0)
        return nw_fail(NW_FAILED, "out of memory");
    NW_TRY(nw_note_model(sweep->model->source, settings));
    NW_TRY(nw_note_calibration(sweep, settings));
    if (!job->quantize.has_precision)
        json_object_del(settings, "precision");
    return NW_OK;
}

static nw_status open_folder(const nw_sweep *sweep, quantizing *work, int64_t limit, json_t **facts)
{
    const nw_job *job = work->job;
    json_t *scoring = NULL, *provenance = NULL;
    NW_TRY(nw_job_facts(job, "quantize", sweep->model->source, sweep, facts));
    json_object_del(*facts, "command_line");
    NW_TRY(note_settings(sweep, job, *facts));
    NW_TRY(nw_card_provenance(&(nw_export_request){.model = job->model,
                                                   .model_name = job->model_name,
                                                   .base_model = job->export.base_model},
                              &provenance));
    json_object_set_new(*facts, "provenance", provenance);
    NW_TRY(nw_find_scoring_text(sweep, job, &work->scored, &scoring));
    json_object_set_new(*facts, "scoring", scoring);
    int64_t disk_bytes = 0;
    NW_TRY(nw_foresee_quantizing(sweep, job, work->scored.count, limit, &disk_bytes));
    bool has_begun = false;
    NW_TRY(nw_path_exists(nw_path_join(job->output, NW_SHELF_RECORD_NAME).text, &has_begun));
    const int64_t free_bytes = nw_disk_of(job->output).free_bytes;
    if (!has_begun && disk_bytes > free_bytes)
        nw_warn("the disk of %s has %s free, and this job needs up to %s there; free some space, or ask for "
                "fewer "
                "--quants at a time",
                job->output, nw_bytes_text(free_bytes).text, nw_bytes_text(disk_bytes).text);
    NW_TRY(nw_prepare_output(job->output, job->model, NULL));
    NW_TRY(nw_claim_take(job->output, &work->claim));
    NW_TRY(nw_shelf_record_open(job, *facts, work->entries, &work->record));
    return nw_make_folders(work->work_folder.text);
}

/* Refuses all that it can before any work, and says nothing that the compressions will say. */
static nw_status prepare(nw_sweep *sweep, quantizing *work)
{
    NW_TRY(nw_sweep_open(sweep, work->cluster, &work->job->sweep, work->job->model));
    NW_TRY(nw_list_entries(sweep, work->job, &work->pool, &work->entries));
    const nw_log_level level = nw_log_set_level(NW_LOG_SILENT);
    nw_status status = nw_read_calibration(sweep, NW_FITTING_AND_JUDGING);
    nw_log_set_level(level);
    NW_TRY(status);
    work->length = sweep->extent.length;
    work->picked = sweep->picked.windows;
    work->fitted = nw_fitted_windows(&sweep->extent, NW_DENSE_STREAM);
    json_t *facts = NULL;
    const int64_t limit = nw_memory_limit(work->cluster, &work->job->sweep);
    status =
        nw_cluster_agree(work->cluster, work->coordinates ? open_folder(sweep, work, limit, &facts) : NW_OK);
    json_decref(facts);
    if (status == NW_OK && work->job->overwrite)
        nw_stop_note_overwritten();
    return status;
}

/* Entries by their places in the list. */
typedef struct {
    int count, places[NW_MOST_COMPRESSIONS];
    bool makes_imatrix;
} batch;

static nw_status count_finished_blocks(const char *store, int64_t *blocks)
{
    json_t *description = NULL;
    const nw_status status = nw_store_describe(store, false, &description);
    *blocks = json_integer_value(json_object_get(description, "blocks_done"));
    json_decref(description);
    return status == NW_BAD_INPUT ? NW_OK : status;
}

/* The furthest entry that is not written, and those that keep step with it. A kill can leave one a block
 * behind. */
static nw_status choose_batch(quantizing *work, batch *next)
{
    const int count = (int)work->job->quantize.quants.count;
    int64_t *blocks = NW_NEW(&work->pool, int64_t, count);
    NW_TRY(nw_pool_status(&work->pool));
    int furthest = 0;
    for (int place = 0; place < count; place++) {
        const nw_quantize_entry *entry = &work->entries[place];
        blocks[place] = -1;
        if (!nw_is_written(nw_shelf_row(&work->record, entry->quant->name)))
            NW_TRY(count_finished_blocks(entry->store.text, &blocks[place]));
        furthest = blocks[place] > blocks[furthest] ? place : furthest;
    }
    for (int place = 0; place < count && next->count < NW_MOST_COMPRESSIONS; place++)
        if (blocks[place] >= 0 && blocks[place] + 1 >= blocks[furthest] &&
            nw_entries_can_share(&work->entries[place], &work->entries[furthest]))
            next->places[next->count++] = place;
    next->makes_imatrix = !nw_field_flag(work->record.root, "has_imatrix", false);
    return NW_OK;
}

static nw_status write_imatrix_of(quantizing *work, const nw_model *model, nw_pool *pool)
{
    const nw_strings texts = work->job->sweep.calib;
    const int64_t floats = nw_importance_floats(model);
    float *rows = NW_NEW(pool, float, model->config.blocks *floats);
    const char **names = NW_NEW(pool, const char *, texts.count);
    NW_TRY(nw_pool_status(pool));
    for (int64_t block = 0; block < model->config.blocks; block++) {
        bool found = false;
        NW_TRY(nw_load_importance(model, work->work_folder.text, block, rows + block * floats, &found));
        if (!found) {
            nw_warn("the statistics of block %lld are lost, so the folder gets no importance matrix; `nowag "
                    "stats` "
                    "makes one",
                    (long long)block + 1);
            return NW_OK;
        }
    }
    const json_t *steps = json_object_get(work->record.root, "steps"),
                 *named = json_object_get(json_array_get(steps, json_array_size(steps) - 1), "texts");
    for (int64_t text = 0; text < texts.count; text++)
        names[text] = nw_field_string(json_array_get(named, (size_t)text), "name");
    nw_imatrix imatrix = {.windows = work->fitted, .window_length = work->length};
    int64_t matrices = 0;
    NW_TRY(nw_source_fingerprint(model->source, &imatrix.model));
    NW_TRY(nw_list_importance(model, rows, pool, &imatrix, &matrices));
    NW_TRY(nw_imatrix_write(nw_shelf_path(&work->record, work->record.root, "imatrix").text, &imatrix, names,
                            texts.count));
    json_object_set_new(work->record.root, "has_imatrix", json_true());
    return nw_shelf_record_save(&work->record);
}

static nw_status write_imatrix(quantizing *work)
{
    nw_model model = {0};
    nw_pool pool = {0};
    nw_status status = nw_model_open(work->job->model, &model);
    if (status == NW_OK)
        status = write_imatrix_of(work, &model, &pool);
    nw_pool_free(&pool);
    nw_model_close(&model);
    return status;
}

static nw_status discard_stores(const nw_quantize_entry *entry)
{
    NW_TRY(nw_discard_folder(entry->distilled.text));
    return nw_discard_folder(entry->store.text);
}

static nw_status export_entry(const quantizing *work, const nw_quantize_entry *entry, const json_t *facts,
                              json_t **result)
{
    const nw_job *job = work->job;
    const nw_path output = nw_shelf_path(&work->record, facts, "name"),
                  modelfile = nw_shelf_path(&work->record, facts, "modelfile");
    nw_export_request request = {.model = job->quantize.distills ? entry->distilled.text : entry->store.text,
                                 .output = output.text,
                                 .overwrite = true,
                                 .memory = job->sweep.memory,
                                 .dtype = -1};
    if (entry->format == &nw_gguf_format) {
        const int64_t for_the_hub = entry->file_bytes > LARGEST_WHOLE_FILE ? PART_BYTES : 0;
        request.split = job->export.split ? job->export.split : for_the_hub;
        request.modelfile = modelfile.text;
    } else {
        request.base_model = job->export.base_model;
        while (strcmp(nw_folder_format_names[request.format], entry->format->name) != 0)
            request.format++;
    }
    return nw_export(&request, result);
}

/* The row gains its facts all at once, when the file is whole. */
static nw_status write_file(quantizing *work, const nw_quantize_entry *entry, double bits)
{
    json_t *row = nw_shelf_row(&work->record, entry->quant->name), *result = NULL;
    const char *name = nw_field_string(row, "name");
    const bool is_gguf = entry->format == &nw_gguf_format;
    const int stem = (int)(strlen(name) - (is_gguf ? strlen(nw_gguf_format.ending) : 0));
    json_t *facts = json_pack("{ss ss sf so*}", "name", name, "path", name, "bits_per_weight", bits,
                              "modelfile", is_gguf ? json_sprintf("%.*s.Modelfile", stem, name) : NULL);
    nw_status status =
        facts ? export_entry(work, entry, facts, &result) : nw_fail(NW_FAILED, "out of memory");
    if (status == NW_OK) {
        const int parts = is_gguf ? (int)json_integer_value(json_object_get(result, "files")) : 1;
        int failed = json_object_set(facts, "bytes", json_object_get(result, "bytes"));
        if (parts > 1)
            failed |=
                json_object_set_new(facts, "parts", json_integer(parts)) |
                json_object_set_new(facts, "path",
                                    json_sprintf("%.*s-00001-of-%05d%s", stem, name, parts, name + stem));
        status = failed || json_object_update(row, facts) != 0 ? nw_fail(NW_FAILED, "out of memory") : NW_OK;
    }
    json_decref(result);
    json_decref(facts);
    NW_TRY(status);
    NW_TRY(nw_shelf_record_save(&work->record));
    nw_log("wrote %s", nw_shelf_path(&work->record, row, "path").text);
    return discard_stores(entry);
}

static nw_status deliver(quantizing *work, const nw_quantize_entry *entry, double bits)
{
    if (work->job->quantize.distills) {
        const nw_job distilling = nw_distilling_job(entry, work->length, work->picked);
        json_t *result = NULL;
        nw_log("distilling %s", entry->quant->name);
        const nw_status status = nw_distill(work->cluster, &distilling, &result);
        json_decref(result);
        NW_TRY(status);
    }
    return nw_cluster_agree(work->cluster, work->coordinates ? write_file(work, entry, bits) : NW_OK);
}

static nw_status make_batch(quantizing *work, const batch *next)
{
    nw_job jobs[NW_MOST_COMPRESSIONS];
    json_t *stores[NW_MOST_COMPRESSIONS] = {0};
    double bits[NW_MOST_COMPRESSIONS];
    char names[NW_MOST_COMPRESSIONS * (sizeof work->entries->quant->name + 2)] = "";
    for (int at = 0; at < next->count; at++) {
        const nw_quantize_entry *entry = &work->entries[next->places[at]];
        jobs[at] = entry->compress;
        (void)snprintf(names + strlen(names), sizeof names - strlen(names), "%s%s", at ? ", " : "",
                       entry->quant->name);
    }
    nw_log("compressing to %s, calibrated in %s", names, nw_precision_name(jobs->sweep.precision));
    const nw_status status = nw_compress_together(
        work->cluster, jobs, next->count, next->makes_imatrix ? work->work_folder.text : NULL, stores);
    for (int at = 0; at < next->count; at++) {
        if (status == NW_OK && work->coordinates)
            nw_report_held_out(work->entries[next->places[at]].quant->name, stores[at]);
        bits[at] = json_number_value(json_object_get(stores[at], "bits_per_weight"));
        json_decref(stores[at]);
    }
    NW_TRY(status);
    NW_TRY(nw_cluster_agree(work->cluster,
                            work->coordinates && next->makes_imatrix ? write_imatrix(work) : NW_OK));
    for (int at = 0; at < next->count; at++)
        NW_TRY(deliver(work, &work->entries[next->places[at]], bits[at]));
    return NW_OK;
}

static nw_status make_entries(quantizing *work)
{
    for (;;) {
        batch next = {0};
        NW_TRY(nw_cluster_agree(work->cluster, work->coordinates ? choose_batch(work, &next) : NW_OK));
        nw_cluster_broadcast(work->cluster, &next, sizeof next, 0);
        if (next.count == 0)
            return NW_OK;
        NW_TRY(make_batch(work, &next));
    }
}

/* `row` is the coordinator's, and NULL for the dense model. */
static nw_status keep_scores(quantizing *work, json_t *row, const json_t *scores)
{
    static const char *const keys[] = {"perplexity",     "kl_stderr", "kl_worst_window",
                                       "top1_agreement", "kl",        NULL};
    int failed =
        row ? 0
            : json_object_set(work->record.root, "dense_perplexity", json_object_get(scores, "perplexity"));
    for (const char *const *key = keys; row && *key; key++)
        failed |= json_object_get(scores, *key) && json_object_set(row, *key, json_object_get(scores, *key));
    if (failed || (row && !nw_is_scored(row)))
        return nw_fail(NW_FAILED, "the scores of %s cannot be kept",
                       row ? nw_field_string(row, "path") : "the model");
    return nw_shelf_record_save(&work->record);
}

/* The dense model's last hidden states stay in its checkpoint until the last file is scored. */
static nw_status score(quantizing *work, bool is_dense, json_t *row, bool is_last)
{
    const nw_path path = nw_shelf_path(&work->record, row, "path");
    nw_job job = nw_scoring_job(work->job, work->length);
    job.model = is_dense ? job.model : path.text;
    job.eval.against = is_dense ? NULL : job.eval.against;
    job.eval.given = &work->scored;
    job.eval.keeps_reference = !is_last;
    job.checkpoint_dir = job.checkpoint_dir ? job.checkpoint_dir : work->work_folder.text;
    nw_log("scoring %s", is_dense ? "the dense model" : path.text);
    json_t *scores = NULL;
    nw_status status = nw_eval(work->cluster, &job, &scores);
    if (status == NW_OK)
        status = nw_cluster_agree(work->cluster, work->coordinates ? keep_scores(work, row, scores) : NW_OK);
    json_decref(scores);
    return status;
}

static bool awaits_scores(const json_t *row)
{
    return nw_is_written(row) && !nw_is_scored(row);
}

static nw_status score_files(quantizing *work)
{
    const json_t *rows = json_object_get(work->record.root, "files");
    struct {
        int64_t files;
        bool dense;
    } left = {0, !json_object_get(work->record.root, "dense_perplexity")};
    for (size_t at = 0; at < json_array_size(rows); at++)
        left.files += awaits_scores(json_array_get(rows, at));
    nw_cluster_broadcast(work->cluster, &left, sizeof left, 0);
    NW_TRY(left.dense ? score(work, true, NULL, left.files == 0) : NW_OK);
    for (size_t at = 0; left.files > 0; left.files--) {
        while (work->coordinates && !awaits_scores(json_array_get(rows, at)))
            at++;
        NW_TRY(score(work, false, json_array_get(rows, at), left.files == 1));
    }
    return NW_OK;
}

static nw_status finish(quantizing *work, json_t **result)
{
    const nw_shelf_record *record = &work->record;
    const char *unfinished = NULL;
    NW_TRY(nw_write_shelf_card(record));
    NW_TRY(nw_find_unfinished(record, &unfinished));
    if (unfinished)
        nw_warn("%s stays, since it holds unfinished work on %s; ask for that again, or remove it",
                work->work_folder.text, unfinished);
    else
        NW_TRY(nw_discard_folder(work->work_folder.text));
    json_t *files = json_array();
    for (int64_t place = 0; place < work->job->quantize.quants.count; place++)
        json_array_append(files, nw_shelf_row(record, work->entries[place].quant->name));
    const json_t *scoring = json_object_get(record->root, "scoring");
    *result = json_pack(
        "{so sO sO sO ss sO* s{sf}}", "files", files, "dense_perplexity",
        json_object_get(record->root, "dense_perplexity"), "windows", json_object_get(scoring, "windows"),
        "seq_len", json_object_get(scoring, "seq_len"), "card", NW_SHELF_CARD_NAME, "imatrix",
        json_object_get(record->root, "has_imatrix") ? json_object_get(record->root, "imatrix") : NULL,
        "seconds", "total", nw_now() - work->job->started);
    return *result ? NW_OK : nw_fail(NW_FAILED, "out of memory");
}

nw_status nw_quantize(nw_cluster *cluster, const nw_job *job, json_t **result)
{
    quantizing work = {.cluster = cluster,
                       .job = job,
                       .coordinates = nw_cluster_rank(cluster) == 0,
                       .record.folder = job->output,
                       .work_folder = nw_path_join(job->output, NW_WORK_FOLDER)};
    nw_sweep *sweep = NW_NEW(&work.pool, nw_sweep, 1);
    nw_status status = nw_cluster_agree(cluster, nw_pool_status(&work.pool));
    if (status == NW_OK) {
        status = prepare(sweep, &work);
        nw_sweep_close(sweep);
        nw_release_free_memory();
    }
    if (status == NW_OK)
        status = make_entries(&work);
    if (status == NW_OK)
        status = score_files(&work);
    if (status == NW_OK)
        status = nw_cluster_agree(cluster, work.coordinates ? finish(&work, result) : NW_OK);
    if (status == NW_OK)
        nw_describe_ranks(cluster, work.coordinates ? *result : NULL);
    nw_claim_release(work.claim);
    json_decref(work.record.root);
    free(work.scored.ids);
    nw_pool_free(&work.pool);
    return status;
}
