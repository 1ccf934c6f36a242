#include "sweep/rounds.h"

#include "base/numbers.h"
#include "method/rows.h"

nw_round nw_round_at(const nw_sweep *sweep, int64_t first, int64_t end)
{
    int ranks = sweep->extent.ranks;
    int64_t own = first + (nw_cluster_rank(sweep->cluster) + ranks - first % ranks) % ranks;
    return (nw_round){.windows = {first, nw_min(ranks, end - first)}, .own = own < end ? own : -1};
}

static nw_round lay_out(const nw_config *config, const nw_extent *extent, nw_precision precision,
                        nw_pool *pool)
{
    return (nw_round){.workspace =
                          nw_workspace_create(config, extent->length, extent->threads, precision, pool),
                      .input = NW_NEW(pool, float, extent->length * config->hidden),
                      .output = NW_NEW(pool, float, extent->length * config->hidden)};
}

int64_t nw_round_bytes(const nw_config *config, const nw_extent *extent)
{
    nw_pool pool = NW_COUNTING_POOL;
    (void)lay_out(config, extent, NW_PRECISION_F32, &pool);
    return pool.bytes;
}

double nw_forward_seconds(const nw_model *model, const nw_extent *extent)
{
    double flops = 0;
    for (int64_t block = 0; block < model->config.blocks; block++)
        flops += nw_block_flops(&model->config, &model->blocks[block], extent->length);
    return (double)nw_ceil_div(extent->windows[0], extent->ranks) * flops / (double)model->config.blocks /
           (NW_TYPICAL_FLOPS_A_THREAD * extent->threads);
}

static nw_status run_rounds(nw_sweep *sweep, int64_t end, double share, const char *doing,
                            nw_round_task *task, void *context, nw_round *round)
{
    while (sweep->at.window < end) {
        nw_round next = nw_round_at(sweep, sweep->at.window, end);
        round->windows = next.windows;
        round->own = next.own;
        nw_status status = task(sweep, round, context);
        if (status == NW_STOPPED)
            return status;
        sweep->at.window += round->windows.count;
        NW_TRY(nw_sweep_safe_point(sweep, status, share * (double)round->windows.count / (double)end, doing));
    }
    return NW_OK;
}

nw_status nw_sweep_rounds(nw_sweep *sweep, int64_t end, double share, const char *doing, nw_round_task *task,
                          void *context)
{
    if (sweep->at.window >= end)
        return NW_OK;
    nw_pool pool = {0};
    nw_round round = lay_out(sweep->config, &sweep->extent, sweep->job->precision, &pool);
    nw_status status = nw_agree_to_go_on(sweep->cluster, &pool);
    if (status == NW_OK)
        status = run_rounds(sweep, end, share, doing, task, context, &round);
    nw_pool_free(&pool);
    return status;
}

static nw_status refuse_overflow(const nw_block *block, int site, const char *side, int64_t window)
{
    return nw_fail(
        NW_BAD_INPUT,
        "tensor %s: its %s is not finite (NaN or infinite) in window %lld; the model's activations "
        "overflow f32, so check its weights",
        block->shape->slots[block->shape->sites[site].first_matrix].name, side, (long long)window + 1);
}

nw_status nw_round_forward(const nw_sweep *sweep, const nw_round *round, const nw_block *block, int stream,
                           nw_pass pass)
{
    pass.tokens = sweep->extent.length;
    pass.positions = sweep->positions ? sweep->positions + round->own * pass.tokens : NULL;
    pass.input = round->input;
    NW_TRY(nw_states_get(&sweep->streams[stream], round->own, round->input));
    NW_TRY(nw_block_forward(round->workspace, block, &pass));
    for (int site = pass.squares_from; pass.squares && site <= pass.to; site++)
        for (int64_t j = 0; j < block->shape->sites[site].width; j++)
            if (!(pass.squares[block->shape->sites[site].offset + j] < 0x1p300))
                return refuse_overflow(block, site, "input", round->own);
    if (pass.output && !nw_all_finite(NW_F32, pass.output, pass.tokens * sweep->config->hidden))
        return refuse_overflow(block, pass.to, "output", round->own);
    return NW_OK;
}

static nw_status advance_round(nw_sweep *sweep, const nw_round *round, void *context)
{
    const nw_advance *advance = context;
    nw_pass pass = {.from = advance->from, .to = advance->to, .output = round->output};
    NW_TRY(nw_cluster_agree(
        sweep->cluster,
        round->own < 0 ? NW_OK : nw_round_forward(sweep, round, advance->block, advance->source, pass)));
    return round->own < 0 ? NW_OK
                          : nw_states_put(&sweep->streams[advance->target], round->own, round->output);
}

nw_status nw_sweep_advance(nw_sweep *sweep, nw_advance advance, double share, const char *doing)
{
    return nw_sweep_rounds(sweep, sweep->streams[advance.target].windows, share, doing, advance_round,
                           &advance);
}
