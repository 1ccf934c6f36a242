/* The way back through one block. For the gradients, its experts pass through every rank, one at a time. For
 * the trials, each goes to one rank. */
#include "allocate/measuring.h"
#include "base/stop.h"
#include "method/rows.h"
#include "model/backward.h"
#include "sweep/experts/experts.h"

typedef struct {
    nw_sweep *sweep;
    nw_measuring *measuring;
    nw_workspace *tape;
    int64_t *starts;        /* [sites]: of each one's sums, which its matrices' follow */
    int64_t count;          /* of all the sums */
    double *own, *incoming; /* [count] each: of this rank's window, and of another's */
    nw_losses *losses;      /* [matrices] */
    int held;               /* the expert in the block, or -1 */
    bool has_agreed;        /* all ranks have met a failure while fetching */
} backward;

enum { GRADIENTS, TRIALS, EXPERT_TRIALS, DONE }; /* the stages */
enum { SITE_SUMS = 3 };                          /* for each feature */

static int all_sites(const nw_block_shape *shape)
{
    return shape->site_count + 2 * shape->expert_count;
}

/* `starts` may be NULL. */
static int64_t place_sums(const nw_block_shape *shape, int64_t *starts)
{
    int64_t count = 0;
    for (int index = 0; index < all_sites(shape); index++) {
        const nw_site *site = &shape->sites[index];
        if (starts)
            starts[index] = count;
        count += SITE_SUMS * site->width;
        for (int matrix = site->first_matrix; matrix < site->first_matrix + site->matrices; matrix++)
            count += site->width + 2 * shape->slots[matrix].layout.rows;
    }
    return count;
}

int64_t nw_most_block_sums(const nw_model *model)
{
    int64_t most = 0;
    for (int64_t block = 0; block < model->config.blocks; block++)
        most = nw_max(most, place_sums(&model->blocks[block], NULL));
    return most;
}

static nw_fisher fisher_of(const backward *work, int matrix, double *sums)
{
    const nw_block_shape *shape = work->sweep->block.shape;
    const nw_site *site = nw_site_of(shape, matrix);
    const int64_t width = site->width;
    double *first = sums + work->starts[shape->slots[matrix].site], *own = first + SITE_SUMS * width;
    for (int other = site->first_matrix; other < matrix; other++)
        own += width + 2 * shape->slots[other].layout.rows;
    const int64_t height = shape->slots[matrix].layout.rows;
    return (nw_fisher){
        width, height, first, first + width, first + 2 * width, own, own + width, own + width + height};
}

static nw_status observe(void *context, int index, int64_t tokens, nw_panels input, nw_panels gradient)
{
    const backward *work = context;
    const nw_site *site = &work->sweep->block.shape->sites[index];
    for (int matrix = site->first_matrix; matrix < site->first_matrix + site->matrices; matrix++) {
        const nw_fisher fisher = fisher_of(work, matrix, work->own);
        NW_TRY(matrix == site->first_matrix ? nw_fisher_add_input(&fisher, tokens, input) : NW_OK);
        NW_TRY(nw_fisher_add_gradient(&fisher, tokens, input, gradient));
        gradient = nw_panels_from(gradient, fisher.height);
    }
    return NW_OK;
}

static void drop_expert(backward *work)
{
    nw_block *block = &work->sweep->block;
    for (int matrix = 0; work->held >= 0 && matrix < block->shape->expert_matrices; matrix++)
        nw_tensor_free(&block->tensors[nw_expert_slot(block->shape, work->held) + matrix]);
    work->held = -1;
}

/* Among all ranks, and not only the team. It begins by agreeing, which is where a rank that has left its pass
 * with a failure meets the others. */
static nw_status fetch_expert(void *context, int expert)
{
    backward *work = context;
    nw_sweep *sweep = work->sweep;
    drop_expert(work);
    work->held = expert;
    const nw_range slots = {nw_expert_slot(sweep->block.shape, expert), sweep->block.shape->expert_matrices};
    const nw_status status = nw_load_slots(&sweep->loader, slots, &sweep->block);
    work->has_agreed = status != NW_OK;
    return status;
}

/* Leaves the gradient of the window's input in the round's output. */
static nw_status pass_back(backward *work, const nw_round *round)
{
    const nw_sweep *sweep = work->sweep;
    if (round->own < 0) {
        const int experts = sweep->block.shape->expert_count;
        for (int turn = 0; turn < experts * nw_turns_of_experts(sweep->config); turn++)
            NW_TRY(fetch_expert(work, turn % experts));
        return NW_OK;
    }
    memset(work->own, 0, (size_t)work->count * sizeof *work->own);
    nw_workspace_join(work->tape, round->team);
    NW_TRY(nw_round_get_from(&work->measuring->inputs[sweep->block.shape->index], round, round->input));
    NW_TRY(nw_tape_forward(work->tape, &sweep->block, round->input, round->output));
    NW_TRY(nw_round_get(sweep, round, NW_GRADIENT_STREAM, round->output));
    return nw_tape_backward(work->tape, &sweep->block,
                            &(nw_backward){.observe = observe, .fetch_expert = fetch_expert, .context = work},
                            round->output);
}

static nw_status run_round(nw_sweep *sweep, const nw_round *round, void *context)
{
    backward *work = context;
    const nw_status status = pass_back(work, round);
    drop_expert(work);
    NW_TRY(work->has_agreed ? status : nw_cluster_agree(sweep->cluster, status));
    const nw_range windows = round->assignment.items;
    for (int64_t window = windows.first; window < windows.first + windows.count; window++) {
        double *sums = round->keeps && window == round->own ? work->own : work->incoming;
        nw_cluster_broadcast(sweep->cluster, sums, work->count * (int64_t)sizeof *sums,
                             (int)(window % sweep->extent.ranks));
        for (int64_t at = 0; at < work->count; at++)
            work->measuring->sums[at] += sums[at];
    }
    return nw_round_keep(sweep, round, NW_GRADIENT_STREAM, false);
}

static nw_status try_matrix(const backward *work, int matrix)
{
    const nw_sweep *sweep = work->sweep;
    const nw_fisher fisher = fisher_of(work, matrix, work->measuring->sums);
    nw_row_sample sample;
    nw_tensor rows = {0};
    NW_TRY(nw_sample_rows(&fisher, &sweep->block.tensors[matrix], &sample));
    NW_TRY(nw_take_sampled_rows(&sample, &sweep->block.tensors[matrix], 0, &rows));
    const nw_status status = nw_run_trials(sweep->block.shape->slots[matrix].name, &fisher,
                                           sweep->extent.windows[0] * sweep->extent.length, &sample, &rows, 0,
                                           &work->losses[matrix]);
    nw_tensor_free(&rows);
    return status;
}

/* Gives every rank the losses of some matrices, each of which one rank has tried, and adds them in order. */
static nw_status add_losses(const backward *work, nw_status status, int first, int end)
{
    const nw_sweep *sweep = work->sweep;
    NW_TRY(nw_cluster_agree(sweep->cluster, status));
    nw_cluster_merge(sweep->cluster, work->losses + first, (end - first) * (int64_t)sizeof *work->losses);
    for (int matrix = first; matrix < end; matrix++)
        nw_add_losses(nw_unit_of(work->measuring->sensitivity, sweep->at.block, matrix),
                      &work->losses[matrix]);
    return NW_OK;
}

/* The ranks take them in turn. */
static nw_status try_non_experts(const backward *work)
{
    const nw_sweep *sweep = work->sweep;
    const int count = sweep->block.shape->non_expert_matrices;
    nw_status status = NW_OK;
    for (int matrix = nw_cluster_rank(sweep->cluster); matrix < count && status == NW_OK;
         matrix += sweep->extent.ranks)
        status = try_matrix(work, matrix);
    NW_TRY(add_losses(work, status, 0, count));
    for (int matrix = 0; matrix < count; matrix++)
        nw_put_row_importance(work->measuring->sensitivity, sweep->at.block, matrix,
                              fisher_of(work, matrix, work->measuring->sums).importance);
    return NW_OK;
}

/* The next experts, one for each rank. */
static nw_status try_experts(backward *work, int count)
{
    nw_sweep *sweep = work->sweep;
    const nw_block_shape *shape = sweep->block.shape;
    const int first = sweep->at.experts_done, own = nw_cluster_rank(sweep->cluster);
    NW_TRY(nw_deal_experts(sweep, (nw_range){first, count}));
    work->held = own < count ? first + own : -1;
    nw_status status = nw_stop_status();
    for (int matrix = 0; work->held >= 0 && matrix < shape->expert_matrices && status == NW_OK; matrix++)
        status = try_matrix(work, nw_expert_slot(shape, work->held) + matrix);
    drop_expert(work);
    return add_losses(work, status, nw_expert_slot(shape, first), nw_expert_slot(shape, first + count));
}

static void lay_out(const nw_model *model, const nw_extent *extent, backward *work, nw_pool *pool)
{
    work->tape = nw_tape_create(&model->config, extent->length, extent->threads, pool);
    work->starts = NW_NEW(pool, int64_t, model->most_sites + 2 * (model->config.mixture.routed + 1));
    work->own = NW_NEW(pool, double, nw_most_block_sums(model));
    work->incoming = NW_NEW(pool, double, extent->ranks > 1 ? nw_most_block_sums(model) : 0);
    work->losses = NW_NEW(pool, nw_losses, model->most_matrices + 1);
}

static nw_status measure_block(backward *work, nw_pool *pool)
{
    nw_sweep *sweep = work->sweep;
    const nw_block_shape *shape = sweep->block.shape;
    lay_out(sweep->model, &sweep->extent, work, pool);
    NW_TRY(nw_agree_to_go_on(sweep->cluster, pool));
    work->count = place_sums(shape, work->starts);
    static const char doing[] = "measuring, on the way back";
    const double of_experts = shape->expert_count > 0 ? 0.5 : 0;
    if (sweep->at.stage == GRADIENTS) {
        NW_TRY(nw_sweep_rounds(sweep, sweep->extent.windows[0], 1 - of_experts, doing, run_round, work));
        nw_sweep_next_stage(sweep);
    }
    if (sweep->at.stage == TRIALS) {
        NW_TRY(try_non_experts(work));
        nw_sweep_next_stage(sweep);
        NW_TRY(nw_sweep_safe_point(sweep, NW_OK, 0, doing));
    }
    while (sweep->at.stage == EXPERT_TRIALS && sweep->at.experts_done < shape->expert_count) {
        const int count = (int)nw_min(shape->expert_count - sweep->at.experts_done, sweep->extent.ranks);
        NW_TRY(try_experts(work, count));
        sweep->at.experts_done += count;
        NW_TRY(nw_sweep_safe_point(sweep, NW_OK, of_experts * count / shape->expert_count, doing));
    }
    sweep->at.stage = DONE;
    memset(work->measuring->sums, 0, (size_t)work->count * sizeof *work->measuring->sums);
    return NW_OK;
}

nw_status nw_measure_block(nw_sweep *sweep, nw_measuring *measuring)
{
    nw_pool pool = {0};
    const nw_status status =
        measure_block(&(backward){.sweep = sweep, .measuring = measuring, .held = -1}, &pool);
    nw_pool_free(&pool);
    return status;
}

int64_t nw_measure_block_bytes(const nw_model *model, const nw_extent *extent)
{
    nw_pool pool = NW_COUNTING_POOL;
    lay_out(model, extent, &(backward){0}, &pool);
    nw_layout largest = {0};
    int64_t expert = 0;
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (int matrix = 0; matrix < shape->matrix_count; matrix++) {
            const nw_layout *layout = &shape->slots[matrix].layout;
            largest.rows = nw_max(largest.rows, layout->rows);
            largest.columns = nw_max(largest.columns, layout->columns);
            expert = nw_max(expert, nw_is_expert_matrix(shape, matrix) ? nw_layout_memory_bytes(layout) : 0);
        }
    /* Of a round's buffers, only the input and the output are touched. */
    const int64_t passing = 2 * extent->length * model->config.state_width * 4 +
                            nw_held_experts_bytes(&model->config, extent->length) +
                            nw_fisher_bytes(largest.columns, extent->length);
    return pool.bytes + NW_MAX_EXPERT_MATRICES * expert +
           nw_max(passing, nw_trials_bytes(&largest, extent->threads));
}
