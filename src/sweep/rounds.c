#include "sweep/rounds.h"

#include "base/numbers.h"
#include "base/recycling.h"
#include "base/stop.h"
#include "kernels/dense/panels.h"
#include "method/rows.h"
#include "sweep/experts/experts.h"

nw_assignment nw_round_assignment(int ranks, int64_t length, int64_t first, int64_t end)
{
    return nw_next_assignment(ranks, first, end, nw_panel_count(length));
}

double nw_rounds_of(const nw_extent *extent, int64_t windows)
{
    const int64_t panels = nw_panel_count(extent->length), whole = windows / extent->ranks;
    double passes = (double)whole;
    for (int64_t first = whole * extent->ranks; first < windows;) {
        const nw_assignment assignment = nw_round_assignment(extent->ranks, extent->length, first, windows);
        passes += assignment.in_teams
                      ? (double)nw_ceil_div(panels, extent->ranks / assignment.items.count) / (double)panels
                      : 1;
        first += assignment.items.count;
    }
    return passes;
}

nw_status nw_round_begin(const nw_sweep *sweep, int64_t first, int64_t end, nw_round *round)
{
    round->assignment = nw_round_assignment(sweep->extent.ranks, sweep->extent.length, first, end);
    const nw_role role = nw_role_of(sweep->extent.ranks, round->assignment, nw_cluster_rank(sweep->cluster));
    round->own = role.item;
    round->keeps = role.item >= 0 && role.member == 0;
    round->team = nw_cluster_alone();
    if (round->assignment.in_teams)
        NW_TRY(nw_cluster_split(sweep->cluster, (int)(role.item - first), role.member, &round->team));
    nw_workspace_join(round->workspace, round->team);
    return NW_OK;
}

void nw_round_end(nw_round *round)
{
    if (round->assignment.in_teams)
        nw_cluster_rejoin(round->team);
}

static nw_status get_on_owner(const nw_states *stream, const nw_round *round, float *states)
{
    nw_status status = nw_stop_status();
    if (status == NW_OK && round->keeps)
        status = nw_states_get(stream, round->own, states);
    return nw_cluster_agree(round->team, status);
}

nw_status nw_round_get(const nw_sweep *sweep, const nw_round *round, int stream, float *states)
{
    NW_TRY(get_on_owner(&sweep->streams[stream], round, states));
    nw_share_with_team(round->copies, round->team, stream, round->own, sweep->streams[stream].floats, states);
    return NW_OK;
}

nw_status nw_round_get_from(const nw_states *stream, const nw_round *round, float *states)
{
    NW_TRY(get_on_owner(stream, round, states));
    nw_cluster_broadcast(round->team, states, stream->floats * (int64_t)sizeof *states, 0);
    return NW_OK;
}

static nw_round lay_out(const nw_config *config, const nw_extent *extent, nw_precision precision,
                        nw_pool *pool)
{
    return (nw_round){
        .workspace = nw_workspace_create(config, extent->length, extent->threads, precision, pool),
        .input = NW_NEW(pool, float, extent->length * config->state_width),
        .output = NW_NEW(pool, float, extent->length * config->state_width),
        .routed = NW_NEW(pool, float, config->mixture.routed ? extent->length *nw_routed_floats(config) : 0)};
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
    return nw_rounds_of(extent, extent->windows[0]) * flops / (double)model->config.blocks /
           (NW_TYPICAL_FLOPS_A_THREAD * extent->threads);
}

static nw_status run_rounds(nw_sweep *sweep, int64_t end, double share_a_window, const char *doing,
                            nw_round_task *task, void *context, nw_round *round)
{
    while (sweep->at.window < end) {
        NW_TRY(nw_round_begin(sweep, sweep->at.window, end, round));
        nw_status status = task(sweep, round, context);
        nw_round_end(round);
        if (status == NW_STOPPED)
            return status;
        sweep->at.window += round->assignment.items.count;
        NW_TRY(nw_sweep_safe_point(sweep, status, share_a_window * (double)round->assignment.items.count,
                                   doing));
    }
    return NW_OK;
}

nw_status nw_sweep_rounds_in_parts(nw_sweep *sweep, const int64_t *ends, int parts, double share,
                                   const char *doing, nw_round_task *task, void *context)
{
    if (sweep->at.window >= ends[parts - 1])
        return NW_OK;
    nw_pool pool = {0};
    nw_round round = lay_out(sweep->config, &sweep->extent, sweep->options->precision, &pool);
    round.copies = &sweep->team_copies;
    nw_status status = nw_agree_to_go_on(sweep->cluster, &pool);
    nw_begin_recycling();
    for (int part = 0; part < parts && status == NW_OK; part++)
        status = run_rounds(sweep, ends[part], share / (double)ends[parts - 1], doing, task, context, &round);
    nw_end_recycling();
    nw_pool_free(&pool);
    return status;
}

nw_status nw_sweep_rounds(nw_sweep *sweep, int64_t end, double share, const char *doing, nw_round_task *task,
                          void *context)
{
    return nw_sweep_rounds_in_parts(sweep, &end, 1, share, doing, task, context);
}

static nw_status refuse_overflow(const nw_block *block, int site, const char *side, int64_t window)
{
    return nw_fail(
        NW_BAD_INPUT,
        "tensor %s: its %s is not finite (NaN or infinite) in window %lld; the model's activations "
        "overflow f32, so check its weights",
        block->shape->slots[block->shape->sites[site].first_matrix].name, side, (long long)window + 1);
}

const float *nw_round_start(const nw_sweep *sweep, const nw_round *round, int stream)
{
    const float *in_place =
        nw_cluster_size(round->team) == 1 ? nw_states_in_place(&sweep->streams[stream], round->own) : NULL;
    return in_place ? in_place : round->input;
}

nw_exact_tokens nw_weighted_tokens(const nw_sweep *sweep, int64_t window)
{
    const int64_t length = window < sweep->weighted_bos.windows ? sweep->extent.length : 0;
    nw_exact_tokens found = {0};
    for (int64_t token = 0, at = window * length; token < length && found.count < NW_MOST_EXACT_TOKENS;
         token++, at++)
        if (sweep->positions[at] == 0 && sweep->ids[at] == sweep->weighted_bos.id)
            found.places[found.count++] = token;
    return found;
}

nw_status nw_round_forward(const nw_sweep *sweep, const nw_round *round, const nw_block *block, int stream,
                           nw_pass pass)
{
    pass.tokens = sweep->extent.length;
    pass.positions = sweep->positions ? sweep->positions + round->own * pass.tokens : NULL;
    pass.exact = nw_weighted_tokens(sweep, round->own);
    pass.input = nw_round_start(sweep, round, stream);
    NW_TRY(pass.input == round->input ? nw_round_get(sweep, round, stream, round->input) : nw_stop_status());
    NW_TRY(nw_block_forward(round->workspace, block, &pass));
    for (int site = pass.squares_from; pass.squares && site <= pass.to; site++)
        for (int64_t j = 0; j < block->shape->sites[site].width; j++)
            if (!(pass.squares[block->shape->sites[site].offset + j] < 0x1p300))
                return refuse_overflow(block, site, "input", round->own);
    if (pass.output && !nw_all_finite(NW_F32, pass.output, pass.tokens * sweep->config->state_width))
        return refuse_overflow(block, pass.to, "output", round->own);
    return NW_OK;
}

bool nw_leaves_experts(const nw_block *block, int to)
{
    return block->shape->expert_count > 0 && to == nw_last_site(block) && !nw_holds_experts(block);
}

nw_status nw_round_keep(nw_sweep *sweep, const nw_round *round, int stream, bool routed)
{
    sweep->at.has_routed |= routed;
    if (round->keeps && routed)
        NW_TRY(nw_states_put(&sweep->routed[stream], round->own, round->routed));
    return round->keeps ? nw_states_put(&sweep->streams[stream], round->own, round->output) : NW_OK;
}

/* Among the team, which goes on from a kept input only if all of it can. */
static float *find_kept(const nw_sweep *sweep, const nw_round *round, const nw_advance *advance)
{
    if (round->own < 0 || advance->source == 0)
        return NULL;
    float *kept =
        nw_kept_input(&sweep->kept, advance->block->shape, advance->to, sweep->extent.length, round->own);
    int64_t lacking = kept == NULL;
    nw_cluster_sum(round->team, &lacking, 1);
    return lacking ? NULL : kept;
}

static nw_status advance_round(nw_sweep *sweep, const nw_round *round, void *context)
{
    const nw_advance *advance = context;
    nw_pass pass = {.from = advance->from, .to = advance->to, .output = round->output};
    pass.kept = find_kept(sweep, round, advance);
    pass.routed = nw_leaves_experts(advance->block, advance->to) ? round->routed : NULL;
    NW_TRY(nw_cluster_agree(
        sweep->cluster,
        round->own < 0 ? NW_OK : nw_round_forward(sweep, round, advance->block, advance->source, pass)));
    return nw_round_keep(sweep, round, advance->target, pass.routed != NULL);
}

nw_status nw_sweep_advance(nw_sweep *sweep, nw_advance advance, double share, const char *doing)
{
    const bool mixes = nw_leaves_experts(advance.block, advance.to) && !advance.before_experts;
    const double of_experts = mixes ? share * nw_share_of_experts(sweep) : 0;
    const int64_t windows = sweep->streams[advance.target].windows,
                  held_out = advance.source == 0 ? 0 : nw_min(sweep->extent.held_out, windows);
    /* In the rounds that kept the inputs, so that each window meets the same ranks. */
    NW_TRY(nw_sweep_rounds_in_parts(sweep, (int64_t[]){held_out, windows}, 2, share - of_experts, doing,
                                    advance_round, &advance));
    sweep->kept.count = 0;
    return mixes ? nw_add_experts(sweep, advance.target, of_experts, doing) : NW_OK;
}
