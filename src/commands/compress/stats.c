/* `nowag stats`: the calibration alone, saved as an importance matrix. */
#include <float.h>
#include <stdlib.h>

#include "base/checkpoint_dir.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "calibrate/expert_statistics.h"
#include "calibrate/saved_statistics.h"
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
    /* [blocks + 1, row]; the last row is the head's. A row has the features of the sites before the experts,
     * the experts' inputs, their inner features, and their tokens. */
    float *collected;
    int64_t row;
    char *checkpoint_path;
    uint64_t fingerprint;
} collecting;

static nw_status keep(const nw_sweep *sweep, const double *squares, int64_t count, float *kept)
{
    for (int64_t j = 0; j < count; j++) {
        if (squares[j] > FLT_MAX)
            return nw_fail(NW_BAD_INPUT,
                           "the statistics of block %lld are beyond f32, which the file holds; give "
                           "compress the text instead",
                           (long long)nw_sweep_shape(sweep)->index + 1);
        kept[j] = (float)squares[j];
    }
    return NW_OK;
}

/* Where the squares of a site are kept. */
static float *place_of(const nw_sweep *sweep, const collecting *work, const nw_block_shape *shape, int site)
{
    float *row = work->collected + shape->index * work->row;
    if (site < shape->site_count)
        return row + shape->sites[site].offset;
    const nw_mixture *mixture = &sweep->config->mixture;
    const int64_t expert = (site - shape->site_count) / 2, width = mixture->routed_ends.width;
    const int64_t inputs = mixture->routed * width + (mixture->shared_width ? mixture->shared_ends.width : 0);
    return row + work->statistics.features +
           (shape->sites[site].feeds_stream ? inputs + expert * mixture->width : expert * width);
}

static float *tokens_of(const collecting *work, const nw_block_shape *shape)
{
    return work->collected + shape->index * work->row + work->statistics.features + shape->expert_features;
}

static nw_status keep_block(const nw_sweep *sweep, const collecting *work)
{
    NW_TRY(keep(sweep, work->statistics.squares, work->statistics.features,
                work->collected + sweep->at.block * work->row));
    const nw_block_shape *shape = sweep->block.shape;
    for (int site = 0; shape && site < 2 * shape->expert_count; site++) {
        const nw_site *kept = &shape->sites[shape->site_count + site];
        NW_TRY(keep(sweep, work->expert_squares + kept->offset, kept->width,
                    place_of(sweep, work, shape, shape->site_count + site)));
        const int expert = site / 2;
        tokens_of(work, shape)[expert] = (float)work->expert_tokens[expert];
    }
    return NW_OK;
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
    int64_t most = sweep->config->blocks * (sweep->model->most_matrices + 3);
    nw_imatrix imatrix = {.entries = NW_NEW(pool, nw_imatrix_entry, most),
                          .windows = sweep->extent.windows[0],
                          .window_length = sweep->extent.length,
                          .model = work->fingerprint,
                          .head_width = sweep->config->hidden,
                          .head_squares = work->collected + sweep->config->blocks * work->row};
    nw_tensor_name *names = NW_NEW(pool, nw_tensor_name, most);
    NW_TRY(nw_pool_status(pool));
    for (int64_t block = 0; block < sweep->config->blocks; block++) {
        const nw_block_shape *shape = &sweep->model->blocks[block];
        const int router = nw_find_slot(shape, "ffn_gate_inp");
        for (int index = 0; index < shape->slot_count; index++) {
            const nw_slot *slot = &shape->slots[index];
            if ((index >= shape->matrix_count && index != router) || slot->expert > 1)
                continue;
            const int64_t experts = slot->expert ? sweep->config->mixture.routed : 0;
            names[imatrix.count] = nw_gguf_name(slot, block);
            imatrix.entries[imatrix.count] = (nw_imatrix_entry){
                names[imatrix.count].text,
                nw_max(experts, 1) * slot->layout.columns,
                place_of(sweep, work, shape, index == router ? shape->site_count - 1 : slot->site),
                (double)(imatrix.windows * imatrix.window_length),
                experts,
                tokens_of(work, shape)};
            imatrix.count++;
        }
    }
    const int64_t matrices = imatrix.count;
    NW_TRY(nw_add_latent_halves(sweep->config, pool, &imatrix));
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
    work->row = nw_stats_row_floats(sweep->model);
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
    nw_sweep sweep;
    collecting state = {.job = job};
    nw_pool pool = {0};
    nw_status status = nw_sweep_open(&sweep, cluster, &job->sweep, job->model);
    if (status == NW_OK)
        status = collect(&sweep, &state, &pool, result);
    nw_sweep_close(&sweep);
    free(state.checkpoint_path);
    nw_pool_free(&pool);
    return status;
}
