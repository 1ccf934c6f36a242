#include "commands/compress/step.h"

#include "base/numbers.h"
#include "commands/compress/run_wave.h"

typedef enum { CALIBRATE_BLOCK, CALIBRATE_SITE, COMPRESS, FOLLOW } stage_kind;

typedef struct {
    stage_kind kind;
    nw_site from, to;
} stage;

static const stage paper_stages[] = {
    {CALIBRATE_BLOCK, NW_SITE_ATTENTION_IN, NW_SITE_MLP_OUT},
    {COMPRESS, NW_SITE_ATTENTION_IN, NW_SITE_MLP_OUT},
};

/* Each site is seen through the matrices compressed before it, so it makes up for their errors exactly once.
 */
static const stage refining_stages[] = {
    {CALIBRATE_SITE, NW_SITE_ATTENTION_IN, NW_SITE_ATTENTION_IN},
    {COMPRESS, NW_SITE_ATTENTION_IN, NW_SITE_ATTENTION_IN},
    {CALIBRATE_SITE, NW_SITE_ATTENTION_IN, NW_SITE_ATTENTION_OUT},
    {COMPRESS, NW_SITE_ATTENTION_OUT, NW_SITE_ATTENTION_OUT},
    {FOLLOW, NW_SITE_ATTENTION_IN, NW_SITE_ATTENTION_OUT},
    {CALIBRATE_SITE, NW_SITE_MLP_IN, NW_SITE_MLP_IN},
    {COMPRESS, NW_SITE_MLP_IN, NW_SITE_MLP_IN},
    {CALIBRATE_SITE, NW_SITE_MLP_IN, NW_SITE_MLP_OUT},
    {COMPRESS, NW_SITE_MLP_OUT, NW_SITE_MLP_OUT},
    {FOLLOW, NW_SITE_MLP_IN, NW_SITE_MLP_OUT},
};

static bool follows(const nw_sweep *sweep)
{
    return sweep->extent.windows[NW_FOLLOWED_STREAM] > 0;
}

/* NULL past the last. */
static const stage *current_stage(const nw_sweep *sweep)
{
    size_t count = follows(sweep) ? NW_COUNT(refining_stages) : NW_COUNT(paper_stages);
    return (size_t)sweep->at.stage < count
               ? (follows(sweep) ? refining_stages : paper_stages) + sweep->at.stage
               : NULL;
}

/* The block with its results so far in place of the dense matrices. It owns nothing. */
static nw_block compressed_view(const nw_sweep *sweep, const nw_compression *job)
{
    nw_block view = sweep->block;
    for (int matrix = 0; matrix < NW_MATRICES; matrix++)
        if (job->record.done[matrix])
            view.tensors[matrix] = job->results.tensors[matrix];
    return view;
}

/* While matrices are compressed, the dense stream still needs only those that lead up to an output site. */
static void drop_spent_matrices(nw_sweep *sweep, const nw_compression *job, const stage *now)
{
    for (nw_matrix matrix = 0; matrix < NW_MATRICES; matrix++) {
        nw_site output_site =
            nw_matrix_site(matrix) <= NW_SITE_ATTENTION_OUT ? NW_SITE_ATTENTION_OUT : NW_SITE_MLP_OUT;
        if (job->record.done[matrix] && output_site <= now->to)
            nw_tensor_free(&sweep->block.tensors[matrix]);
    }
}

static bool waits(const nw_sweep *sweep, const nw_compression *job, const stage *now, nw_matrix matrix)
{
    nw_site site = nw_matrix_site(matrix);
    return site >= now->from && site <= now->to && !job->record.done[matrix] &&
           sweep->block.tensors[matrix].layout.rows;
}

static nw_status compress_in_waves(nw_sweep *sweep, nw_compression *job, const stage *now,
                                   const nw_block_cost *cost)
{
    nw_matrix_work work[NW_MATRICES];
    nw_work_of_block(sweep->job, &sweep->feed.outline, sweep->at.block, &sweep->extent, work);
    for (nw_matrix matrix = 0; matrix < NW_MATRICES; matrix++)
        work[matrix].waits = waits(sweep, job, now, matrix);
    bool teams = sweep->budget.uses_teams;
    /* Ranks may differ in their threads, and so in what they would choose. */
    nw_cluster_broadcast(sweep->cluster, work, sizeof work, 0);
    nw_cluster_broadcast(sweep->cluster, &teams, sizeof teams, 0);
    nw_statistics_total(sweep->cluster, &job->statistics);
    for (nw_wave wave; (wave = nw_next_wave(work, sweep->extent.ranks, teams)).count > 0;) {
        drop_spent_matrices(sweep, job, now);
        NW_TRY(nw_compress_wave(sweep, job, &wave));
        double seconds = 0;
        for (int team = 0; team < wave.count; team++)
            seconds += cost->matrices[wave.matrices[team]];
        NW_TRY(nw_sweep_safe_point(sweep, NW_OK, seconds / cost->total, "compressing"));
    }
    return NW_OK;
}

static nw_status read_back(nw_sweep *sweep, nw_compression *job, const stage *now)
{
    for (nw_matrix matrix = 0; matrix < NW_MATRICES; matrix++) {
        drop_spent_matrices(sweep, job, now);
        if (!waits(sweep, job, now, matrix))
            continue;
        if (follows(sweep))
            NW_TRY(nw_output_read_back(sweep, &sweep->feed.model, matrix, &job->results.tensors[matrix]));
        job->record.done[matrix] = true;
    }
    return NW_OK;
}

static nw_status compress_sites(nw_sweep *sweep, nw_compression *job, const stage *now,
                                const nw_block_cost *cost)
{
    nw_meter_enter(&sweep->meter, NW_PHASE_COMPRESS);
    NW_TRY(sweep->at.replaying ? read_back(sweep, job, now) : compress_in_waves(sweep, job, now, cost));
    drop_spent_matrices(sweep, job, now);
    nw_moments_free(&job->statistics.moments);
    nw_meter_enter(&sweep->meter, NW_PHASE_CALIBRATE);
    return NW_OK;
}

static nw_status run_stage(nw_sweep *sweep, nw_compression *job, const stage *now, const nw_block_cost *cost)
{
    nw_block compressed = compressed_view(sweep, job);
    bool ends_half = now->to == NW_SITE_ATTENTION_OUT || now->to == NW_SITE_MLP_OUT;
    bool ends_model = now->to == NW_SITE_MLP_OUT && sweep->at.block + 1 == sweep->config->blocks;
    if (now->kind == COMPRESS)
        return compress_sites(sweep, job, now, cost);
    if (now->kind == FOLLOW)
        return ends_model ? NW_OK
                          : nw_sweep_advance(sweep,
                                             (nw_advance){&compressed, now->from, now->to, NW_FOLLOWED_STREAM,
                                                          NW_FOLLOWED_STREAM},
                                             cost->follow / 2 / cost->total, "calibrating");
    if (sweep->at.replaying)
        return !ends_half ? NW_OK
                          : nw_sweep_advance(sweep,
                                             (nw_advance){&sweep->block, now->from, now->to, NW_DENSE_STREAM,
                                                          NW_DENSE_STREAM},
                                             follows(sweep) ? 0.4 : 1, "replaying");
    if (now->kind == CALIBRATE_SITE)
        return nw_calibrate_site(sweep, &compressed, now->to, &job->statistics,
                                 cost->sites[now->to] / cost->total);
    return nw_calibrate_block(sweep, &job->statistics, NW_DENSE_STREAM, NW_DENSE_STREAM,
                              cost->calibrate / cost->total);
}

static json_t *notes_of(const nw_sweep *sweep, const nw_outcome *outcome, nw_matrix matrix)
{
    const nw_settings *settings =
        nw_matrix_settings(sweep->job, sweep->feed.outline.blocks[sweep->at.block].names[matrix]);
    json_t *history = outcome->history.steps ? json_array() : NULL;
    for (int64_t step = 0; step < outcome->history.steps; step++)
        json_array_append_new(history,
                              json_pack("[ff]", outcome->history.passes[step], outcome->history.loss[step]));
    json_t *notes = json_pack("{sf ss ss so*}", "relative_error", outcome->relative_error, "method",
                              nw_method_names[settings->method], "kind",
                              nw_matrix_gguf_name(sweep->config, matrix), "history", history);
    if (settings->refine && settings->method != NW_METHOD_DENSE) {
        json_t *refining =
            json_pack("{sb sf sf sf}", "refined", outcome->refined, "output_error", outcome->output_error,
                      "plain_output_error", outcome->plain_output_error, "damping", outcome->damping);
        json_object_update(notes, refining);
        json_decref(refining);
    }
    return notes;
}

static nw_status hand_over(nw_sweep *sweep, nw_compression *job)
{
    json_t *notes[NW_MATRICES] = {0};
    for (nw_matrix matrix = 0; matrix < NW_MATRICES && sweep->coordinates; matrix++)
        if (job->record.done[matrix])
            notes[matrix] = notes_of(sweep, &job->record.outcomes[matrix], matrix);
    for (int slot = NW_MATRICES; slot < NW_SLOTS; slot++) {
        job->results.tensors[slot] = sweep->block.tensors[slot];
        sweep->block.tensors[slot] = (nw_tensor){0};
    }
    return nw_output_block(sweep, &sweep->feed.model, &job->results, notes, &job->parcel);
}

static void forget(void *self)
{
    nw_compression *job = self;
    nw_statistics_clear(&job->statistics);
    nw_block_free(&job->results);
    memset(&job->record, 0, sizeof job->record);
}

static nw_status run_block(nw_sweep *sweep, void *self)
{
    nw_compression *job = self;
    nw_block_cost cost =
        nw_cost_of_block(sweep->job, &sweep->feed.outline, sweep->at.block, &sweep->extent, &job->rates);
    for (; current_stage(sweep); nw_sweep_next_stage(sweep))
        NW_TRY(run_stage(sweep, job, current_stage(sweep), &cost));
    if (!sweep->at.replaying)
        NW_TRY(hand_over(sweep, job));
    forget(job);
    return NW_OK;
}

static void carry(nw_sweep *sweep, void *self, nw_checkpoint *checkpoint)
{
    nw_compression *job = self;
    nw_moments *moments = &job->statistics.moments;
    bool has_moments = moments->followed.rows > 0;
    nw_checkpoint_bytes(checkpoint, &has_moments, sizeof has_moments);
    nw_checkpoint_bytes(checkpoint, &job->record, sizeof job->record);
    nw_checkpoint_sums(checkpoint, job->statistics.sums, job->statistics.starts[NW_SITES]);
    for (int matrix = 0; matrix < NW_MATRICES; matrix++)
        nw_checkpoint_tensor(checkpoint, &job->results.tensors[matrix], follows(sweep));
    if (checkpoint->status != NW_OK || !has_moments || !current_stage(sweep) ||
        !nw_checkpoint_note(checkpoint,
                            nw_moments_prepare(sweep, current_stage(sweep)->to, &job->statistics)))
        return;
    nw_checkpoint_product_sum(checkpoint, &moments->followed);
    nw_checkpoint_product_sum(checkpoint, &moments->others);
    nw_checkpoint_product_sum(checkpoint, &moments->aims);
}

nw_step nw_compress_step(const nw_sweep *sweep, nw_compression *compression)
{
    nw_step step = {compression, run_block, carry, forget, 0, 0};
    for (int64_t block = 0; block < sweep->config->blocks; block++) {
        nw_block_cost cost =
            nw_cost_of_block(sweep->job, &sweep->feed.outline, block, &sweep->extent, &compression->rates);
        step.block_seconds += cost.total / (double)sweep->config->blocks;
        step.replay_seconds += cost.replay / (double)sweep->config->blocks;
    }
    return step;
}

void nw_compression_free(nw_compression *compression)
{
    nw_statistics_free(&compression->statistics);
    nw_imatrix_free(&compression->imatrix);
    nw_block_free(&compression->results);
    nw_parcel_free(&compression->parcel);
}
