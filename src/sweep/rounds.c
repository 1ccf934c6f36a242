#include "sweep/rounds.h"

#include "base/numbers.h"
#include "method/rows.h"

nw_round nw_round_at(const nw_sweep *sweep, int64_t first, int64_t end)
{
    int ranks = sweep->extent.ranks;
    int64_t own = first + (nw_cluster_rank(sweep->cluster) + ranks - first % ranks) % ranks;
    return (nw_round){.windows = {first, nw_min(ranks, end - first)}, .own = own < end ? own : -1};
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
    int64_t length = sweep->extent.length;
    nw_pool pool = {0};
    nw_round round = {.input = NW_NEW(&pool, float, length * sweep->config->hidden),
                      .output = NW_NEW(&pool, float, length * sweep->config->hidden)};
    pool.failed |=
        nw_workspace_create(sweep->config, length, sweep->job->precision, &round.workspace) != NW_OK;
    nw_status status = nw_agree_to_go_on(sweep->cluster, &pool);
    if (status == NW_OK)
        status = run_rounds(sweep, end, share, doing, task, context, &round);
    nw_workspace_free(round.workspace);
    nw_pool_free(&pool);
    return status;
}

static nw_status refuse_overflow(const nw_sweep *sweep, nw_matrix matrix, const char *side, int64_t window)
{
    return nw_fail(
        NW_BAD_INPUT,
        "tensor %s: its %s is not finite (NaN or infinite) in window %lld; the model's activations "
        "overflow f32, so check its weights",
        sweep->feed.outline.blocks[sweep->at.block].names[matrix], side, (long long)window + 1);
}

nw_status nw_round_forward(const nw_sweep *sweep, const nw_round *round, const nw_block *block, int stream,
                           nw_pass pass)
{
    static const nw_matrix readers[NW_SITES] = {NW_Q, NW_O, NW_UP, NW_DOWN};
    pass.tokens = sweep->extent.length;
    pass.positions = sweep->positions ? sweep->positions + round->own * pass.tokens : NULL;
    pass.input = round->input;
    NW_TRY(nw_states_get(&sweep->streams[stream], round->own, round->input));
    NW_TRY(nw_block_forward(round->workspace, block, &pass));
    for (nw_site site = pass.from; site <= pass.to; site++)
        for (int64_t j = 0, width = pass.squares[site] ? nw_site_width(sweep->config, site) : 0; j < width;
             j++)
            if (!(pass.squares[site][j] < 0x1p300))
                return refuse_overflow(sweep, readers[site], "input", round->own);
    if (pass.output && !nw_all_finite(NW_F32, pass.output, pass.tokens * sweep->config->hidden))
        return refuse_overflow(sweep, readers[pass.to], "output", round->own);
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
