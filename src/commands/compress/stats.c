/* `nowag stats`: the calibration alone, saved as an importance matrix. */
#include <float.h>
#include <stdlib.h>

#include "base/memory.h"
#include "base/numbers.h"
#include "commands/commands.h"
#include "commands/compress/calibrate.h"
#include "commands/output.h"
#include "store/gguf/imatrix.h"
#include "sweep/ids.h"

typedef struct {
    nw_statistics statistics;
    float *collected; /* [blocks + 1, statistics.features]; the last row is the head's */
    char *checkpoint_path;
} collecting;

/* Keeps the totals as row sweep->at.block of the collection. */
static nw_status keep_totals(nw_sweep *sweep, collecting *work)
{
    int64_t features = work->statistics.features;
    nw_statistics_total(sweep->cluster, &work->statistics);
    for (int64_t j = 0; j < features; j++) {
        if (work->statistics.squares[j] > FLT_MAX)
            return nw_fail(NW_BAD_INPUT,
                           "the statistics of block %lld are beyond f32, which the file holds; give "
                           "compress the text instead",
                           (long long)nw_sweep_shape(sweep)->index + 1);
        work->collected[sweep->at.block * features + j] = (float)work->statistics.squares[j];
    }
    nw_statistics_clear(&work->statistics);
    return NW_OK;
}

static nw_status run_block(nw_sweep *sweep, void *self)
{
    collecting *work = self;
    NW_TRY(nw_calibrate_block(sweep, &work->statistics, NW_DENSE_STREAM, NW_DENSE_STREAM, 1));
    return keep_totals(sweep, work);
}

static nw_status run_head(nw_sweep *sweep, void *self)
{
    collecting *work = self;
    NW_TRY(nw_calibrate_head(sweep, &(nw_balance){0}, &work->statistics));
    return keep_totals(sweep, work);
}

static void save_or_load(nw_sweep *sweep, void *self, nw_checkpoint *checkpoint)
{
    collecting *work = self;
    int64_t inputs = work->statistics.features;
    nw_checkpoint_sums(checkpoint, work->statistics.sums, inputs);
    nw_checkpoint_bytes(checkpoint, work->collected, sweep->at.block * inputs * 4);
}

static void reset(void *self)
{
    nw_statistics_clear(&((collecting *)self)->statistics);
}

/* Even --overwrite replaces only statistics. */
static nw_status check_output(const nw_job *job)
{
    if (!nw_name_exists(job->output))
        return NW_OK;
    nw_imatrix old = {0};
    bool is_statistics = nw_imatrix_read(job->output, &old) == NW_OK;
    nw_imatrix_free(&old);
    if (!is_statistics)
        return nw_fail(NW_BAD_INPUT, "%s exists and holds no statistics; choose another name", job->output);
    return job->overwrite ? NW_OK
                          : nw_fail(NW_BAD_INPUT, "%s exists; give --overwrite to replace it", job->output);
}

static nw_status prepare_output(nw_sweep *sweep, collecting *work)
{
    sweep->checkpoint_path = work->checkpoint_path = nw_format("%s.checkpoint", sweep->job->output);
    if (!work->checkpoint_path)
        return NW_FAILED;
    NW_TRY(nw_check_writable(sweep->job->output));
    json_t *settings = json_pack("{ss}", "command", "stats");
    nw_status status = nw_note_model(sweep->feed.model.source, settings);
    if (status == NW_OK)
        status = nw_note_calibration(sweep, settings);
    if (status == NW_OK)
        status = nw_note_identity(sweep, settings);
    json_decref(settings);
    return status;
}

static nw_status write_file(const nw_sweep *sweep, const collecting *work, nw_pool *pool, json_t **result)
{
    int64_t most = sweep->config->blocks * sweep->model->most_matrices;
    nw_imatrix imatrix = {.entries = NW_NEW(pool, nw_imatrix_entry, most),
                          .windows = sweep->extent.windows[0],
                          .window_length = sweep->extent.length,
                          .head_width = sweep->config->hidden,
                          .head_squares =
                              work->collected + sweep->config->blocks * work->statistics.features};
    nw_tensor_name *names = NW_NEW(pool, nw_tensor_name, most);
    NW_TRY(nw_pool_status(pool));
    for (int64_t block = 0; block < sweep->config->blocks; block++) {
        const nw_block_shape *shape = &sweep->model->blocks[block];
        for (int matrix = 0; matrix < shape->matrix_count; matrix++, imatrix.count++) {
            const nw_site *site = nw_site_of(shape, matrix);
            names[imatrix.count] = nw_gguf_name(&shape->slots[matrix], block);
            imatrix.entries[imatrix.count] =
                (nw_imatrix_entry){names[imatrix.count].text, site->width,
                                   work->collected + block * work->statistics.features + site->offset,
                                   (double)(imatrix.windows * imatrix.window_length)};
        }
    }
    NW_TRY(nw_imatrix_write(sweep->job->output, &imatrix, sweep->job->calib.items, sweep->job->calib.count));
    NW_TRY(nw_remove_file(work->checkpoint_path));
    *result = json_pack("{sI sI sI sI}", "matrices", (json_int_t)imatrix.count, "windows",
                        (json_int_t)imatrix.windows, "seq_len", (json_int_t)imatrix.window_length, "bytes",
                        (json_int_t)nw_file_size(sweep->job->output));
    return *result ? NW_OK : nw_fail(NW_FAILED, "out of memory");
}

static nw_status collect(nw_sweep *sweep, collecting *work, nw_pool *pool, json_t **result)
{
    const nw_config *config = sweep->config;
    NW_TRY(nw_cluster_agree(sweep->cluster, sweep->coordinates ? check_output(sweep->job) : NW_OK));
    NW_TRY(nw_read_calibration(sweep));
    work->statistics = nw_statistics_create(sweep->model, pool);
    int64_t collected = (config->blocks + 1) * work->statistics.features;
    work->collected = NW_NEW(pool, float, collected);
    NW_TRY(nw_cluster_agree(sweep->cluster, nw_pool_status(pool)));
    nw_needs needs = nw_forward_needs(sweep->model, &sweep->extent);
    const nw_site head = nw_head_site(config);
    needs.work += pool->bytes + nw_max(0, nw_calibrate_site_bytes(config, &sweep->extent, &head) -
                                              nw_largest_block_bytes(sweep->model));
    NW_TRY(nw_sweep_fit(sweep, needs));
    NW_TRY(nw_cluster_agree(sweep->cluster, sweep->coordinates ? prepare_output(sweep, work) : NW_OK));
    nw_step step = {.self = work,
                    .run_block = run_block,
                    .checkpoint = save_or_load,
                    .reset = reset,
                    .block_seconds = nw_forward_seconds(sweep->model, &sweep->extent),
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
    nw_sweep sweep;
    collecting state = {0};
    nw_pool pool = {0};
    nw_status status = nw_sweep_open(&sweep, cluster, job, job->model);
    if (status == NW_OK)
        status = collect(&sweep, &state, &pool, result);
    nw_sweep_close(&sweep);
    free(state.checkpoint_path);
    nw_pool_free(&pool);
    return status;
}
