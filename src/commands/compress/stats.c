/* `nowag stats`: the calibration alone, saved as an importance matrix. */
#include <stdlib.h>

#include "base/checkpoint_dir.h"
#include "base/memory.h"
#include "calibrate/expert_statistics.h"
#include "calibrate/importance.h"
#include "commands/commands.h"
#include "commands/compress/stats_needs.h"
#include "commands/output.h"
#include "parse/fields.h"
#include "store/gguf/imatrix.h"
#include "sweep/ids.h"

typedef struct {
    const nw_job *job;
    nw_statistics statistics;
    /* On the coordinator. */
    double *expert_squares; /* of the current block */
    int64_t expert_tokens[NW_MAX_EXPERTS + 1];
    /* [blocks + 1, row], as calibrate/importance.h has them; the last row is the head's. */
    float *collected;
    int64_t row;
    char *checkpoint_path;
    uint64_t fingerprint;
} collecting;

static nw_status keep_block(const nw_sweep *sweep, const collecting *work)
{
    float *row = work->collected + sweep->at.block * work->row;
    const nw_block_shape *shape = sweep->block.shape;
    bool fits = nw_keep_site_squares(sweep->model, work->statistics.squares, row);
    for (int expert = 0; shape && expert < shape->expert_count; expert++)
        fits &=
            nw_keep_expert_squares(sweep->model, shape, expert,
                                   work->expert_squares + shape->sites[nw_expert_site(shape, expert)].offset,
                                   work->expert_tokens[expert], row);
    return fits ? NW_OK
                : nw_fail(NW_BAD_INPUT,
                          "the statistics of block %lld are beyond f32, which the file holds; give "
                          "compress the text instead",
                          (long long)nw_sweep_shape(sweep)->index + 1);
}

/* Keeps the totals as row sweep->at.block of the collection. */
static nw_status keep_totals(nw_sweep *sweep, collecting *work)
{
    nw_statistics_total(sweep->cluster, &work->statistics);
    NW_TRY(nw_cluster_agree(sweep->cluster, sweep->coordinates ? keep_block(sweep, work) : NW_OK));
    nw_statistics_clear(&work->statistics);
    return NW_OK;
}

static nw_status run_block(nw_sweep *sweep, void *self)
{
    collecting *work = self;
    const double of_experts = nw_share_of_experts(sweep);
    NW_TRY(nw_calibrate_block(sweep, &work->statistics, NW_DENSE_STREAM, NW_DENSE_STREAM, 1 - of_experts));
    NW_TRY(
        nw_calibrate_experts(sweep, NW_DENSE_STREAM, work->expert_squares, work->expert_tokens, of_experts));
    return keep_totals(sweep, work);
}

static nw_status run_head(nw_sweep *sweep, void *self)
{
    collecting *work = self;
    NW_TRY(nw_calibrate_head(sweep, &work->statistics));
    return keep_totals(sweep, work);
}

static void save_or_load(nw_sweep *sweep, void *self, nw_checkpoint *checkpoint)
{
    collecting *work = self;
    int64_t inputs = work->statistics.features;
    nw_checkpoint_sums(checkpoint, work->statistics.sums, inputs);
    nw_checkpoint_piece(checkpoint, work->collected, sweep->at.block * work->row * 4);
    nw_checkpoint_piece(checkpoint, work->expert_squares, sweep->model->most_expert_features * 8);
    nw_checkpoint_piece(checkpoint, work->expert_tokens, sizeof work->expert_tokens);
}

static void reset(void *self)
{
    nw_statistics_clear(&((collecting *)self)->statistics);
}

/* Even --overwrite replaces only statistics. */
static nw_status check_output(const nw_job *job)
{
    bool exists = false;
    NW_TRY(nw_path_exists(job->output, &exists));
    if (!exists)
        return NW_OK;
    nw_imatrix old = {0};
    const nw_status status = nw_imatrix_read(job->output, &old);
    nw_imatrix_free(&old);
    if (status == NW_FAILED)
        return status;
    if (status != NW_OK)
        return nw_fail(NW_BAD_INPUT, "%s exists and holds no statistics; choose another name", job->output);
    return job->overwrite ? NW_OK
                          : nw_fail(NW_BAD_INPUT, "%s exists; give --overwrite to replace it", job->output);
}

static nw_status prepare_output(nw_sweep *sweep, collecting *work)
{
    const nw_job *job = work->job;
    nw_path elsewhere;
    NW_TRY(nw_check_writable(job->output));
    NW_TRY(job->checkpoint_dir ? nw_checkpoint_in(job->checkpoint_dir, job->output, &elsewhere) : NW_OK);
    sweep->checkpoint_path = work->checkpoint_path =
        job->checkpoint_dir ? nw_format("%s", elsewhere.text) : nw_format("%s.checkpoint", job->output);
    if (!work->checkpoint_path)
        return NW_FAILED;
    json_t *settings = json_pack("{ss}", "command", "stats");
    nw_status status = nw_note_model(sweep->loader.model.source, settings);
    if (status == NW_OK)
        status = nw_note_calibration(sweep, settings);
    if (status == NW_OK)
        status = nw_note_identity(sweep, settings);
    work->fingerprint = strtoull(nw_field_string(settings, "model"), NULL, 16);
    json_decref(settings);
    return status;
}

static nw_status write_file(const nw_sweep *sweep, const collecting *work, nw_pool *pool, json_t **result)
{
    nw_imatrix imatrix = {.windows = sweep->extent.windows[0],
                          .window_length = sweep->extent.length,
                          .model = work->fingerprint,
                          .head_width = sweep->config->hidden,
                          .head_squares = work->collected + sweep->config->blocks * work->row};
    int64_t matrices = 0;
    NW_TRY(nw_list_importance(sweep->model, work->collected, pool, &imatrix, &matrices));
    NW_TRY(nw_imatrix_write(work->job->output, &imatrix, sweep->options->calib.items,
                            sweep->options->calib.count));
    NW_TRY(nw_remove_file(work->checkpoint_path));
    int64_t bytes = 0;
    NW_TRY(nw_path_size(work->job->output, &bytes));
    *result =
        json_pack("{sI sI sI sI}", "matrices", (json_int_t)matrices, "windows", (json_int_t)imatrix.windows,
                  "seq_len", (json_int_t)imatrix.window_length, "bytes", (json_int_t)bytes);
    return *result ? NW_OK : nw_fail(NW_FAILED, "out of memory");
}

static nw_status collect(nw_sweep *sweep, collecting *work, nw_pool *pool, json_t **result)
{
    const nw_config *config = sweep->config;
    NW_TRY(nw_cluster_agree(sweep->cluster, sweep->coordinates ? check_output(work->job) : NW_OK));
    NW_TRY(nw_read_calibration(sweep, NW_FITTING));
    work->statistics = nw_statistics_create(sweep->model, pool);
    work->row = nw_importance_floats(sweep->model);
    work->collected = NW_NEW(pool, float, (config->blocks + 1) * work->row);
    work->expert_squares = NW_NEW(pool, double, sweep->model->most_expert_features);
    NW_TRY(nw_cluster_agree(sweep->cluster, nw_pool_status(pool)));
    NW_TRY(nw_sweep_fit(sweep, nw_stats_needs(sweep->model, &sweep->extent)));
    NW_TRY(nw_cluster_agree(sweep->cluster, sweep->coordinates ? prepare_output(sweep, work) : NW_OK));
    nw_step step = {.self = work,
                    .run_block = run_block,
                    .checkpoint = save_or_load,
                    .reset = reset,
                    .block_seconds = nw_forward_seconds(sweep->model, &sweep->extent),
                    .checkpoint_bytes = nw_stats_checkpoint_bytes(sweep->model),
                    .wants_final_states = true,
                    .run_end = run_head};
    NW_TRY(nw_sweep_run(sweep, &step));
    NW_TRY(
        nw_cluster_agree(sweep->cluster, sweep->coordinates ? write_file(sweep, work, pool, result) : NW_OK));
    nw_describe_run(sweep, sweep->coordinates ? *result : NULL);
    return NW_OK;
}

nw_status nw_stats(nw_cluster *cluster, const nw_job *job, json_t **result)
{
    collecting state = {.job = job};
    nw_pool pool = {0};
    nw_sweep *sweep = NW_NEW(&pool, nw_sweep, 1);
    nw_status status = nw_cluster_agree(cluster, nw_pool_status(&pool));
    if (status == NW_OK) {
        status = nw_sweep_open(sweep, cluster, &job->sweep, job->model);
        if (status == NW_OK)
            status = collect(sweep, &state, &pool, result);
        nw_sweep_close(sweep);
    }
    free(state.checkpoint_path);
    nw_pool_free(&pool);
    return status;
}
