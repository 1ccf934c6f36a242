#include "sweep/experts/experts.h"

#include "method/rows.h"

static void lay_out(const nw_config *config, const nw_extent *extent, nw_precision precision,
                    nw_expert_wave *wave, nw_pool *pool)
{
    const int64_t tokens = nw_slice_tokens(extent), floats = nw_linear_scratch_floats(tokens);
    const nw_scratch scratch = {NW_NEW(pool, float, floats * extent->threads), floats, extent->threads};
    wave->room = nw_expert_room_create(config, tokens, scratch, precision, false, pool);
    wave->dispatch_buffers = nw_dispatch_buffers_create(config, extent, pool);
}

int64_t nw_experts_bytes(const nw_model *model, const nw_extent *extent)
{
    const nw_config *config = &model->config;
    if (!config->mixture.routed)
        return 0;
    int64_t matrix = 0, lasting = 0;
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + config->blocks; shape++)
        for (int slot = shape->non_expert_matrices; slot < shape->matrix_count; slot++)
            matrix = nw_max(matrix, nw_layout_memory_bytes(&shape->slots[slot].layout));
    for (int stream = 0; stream < NW_STREAMS; stream++)
        lasting += nw_routes_bytes(config, extent, stream, true);
    nw_pool pool = NW_COUNTING_POOL;
    lay_out(config, extent, NW_PRECISION_F32, &(nw_expert_wave){0}, &pool);
    const int64_t finishing = config->places.pending ? 4 * extent->length * config->state_width +
                                                           nw_finish_experts_bytes(config, extent->length)
                                                     : 0;
    return nw_max(finishing, lasting + nw_max(nw_routes_bytes(config, extent, 0, false),
                                              pool.bytes + NW_MAX_EXPERT_MATRICES * matrix));
}

double nw_share_of_experts(const nw_sweep *sweep)
{
    const int64_t length = nw_max(sweep->extent.length, 1);
    return nw_expert_flops(sweep->config, sweep->block.shape, length) /
           nw_block_flops(sweep->config, sweep->block.shape, length);
}

static nw_status read_from_model(void *context, __attribute__((unused)) int64_t block, const nw_slot *slot,
                                 nw_tensor *matrix)
{
    const nw_loader *loader = context;
    return nw_read_own(&loader->readers, &loader->model, slot, matrix);
}

/* Of the wave that follows `done` experts. The shared expert has one to itself. */
static int experts_in_wave(const nw_sweep *sweep, int done)
{
    const int routed = (int)sweep->config->mixture.routed;
    return done < routed ? (int)nw_min(routed - done, sweep->extent.ranks)
                         : done < sweep->block.shape->expert_count;
}

/* Has the disk work on what this rank will read for a wave of experts[count], in the order of reading. */
static void expect_teams(const nw_sweep *sweep, const int32_t *experts, int count, int team_size)
{
    const nw_block_shape *shape = sweep->block.shape;
    const nw_readers *readers = &sweep->loader.readers;
    for (int team = count - 1; team >= 0; team--) {
        const int leader = team * team_size;
        if (nw_cluster_rank(sweep->cluster) != (nw_is_reader(readers, leader) ? leader : 0))
            continue;
        for (int matrix = 0; matrix < shape->expert_matrices; matrix++)
            nw_expect_own(readers, sweep->model,
                          &shape->slots[nw_expert_slot(shape, experts[team]) + matrix]);
    }
}

static void expect_wave(const nw_sweep *sweep, const int32_t *experts, int done)
{
    const int count = experts_in_wave(sweep, done);
    if (count > 0)
        expect_teams(sweep, experts, count, sweep->extent.ranks / count);
}

/* The first rank of each team reads for it if it is among `readers`, and the coordinator does otherwise. */
static nw_status fetch(nw_sweep *sweep, const nw_expert_wave *wave, const nw_readers *readers,
                       nw_matrix_reader *reader, void *context, nw_tensor *matrices)
{
    const nw_block_shape *shape = sweep->block.shape;
    const int rank = nw_cluster_rank(sweep->cluster);
    const bool reads = wave->own >= 0 && rank % wave->team_size == 0 && nw_is_reader(readers, rank);
    for (int matrix = 0; matrix < shape->expert_matrices && !reads; matrix++)
        nw_tensor_free(&matrices[matrix]);
    nw_status status = nw_loader_wait(&sweep->loader);
    /* The coordinator's own come last, so until then it can pass the others through their places. */
    for (int team = wave->count - 1; team > 0; team--) {
        const int leader = team * wave->team_size;
        const nw_slot *slots = &shape->slots[nw_expert_slot(shape, wave->experts[team])];
        for (int matrix = 0; matrix < shape->expert_matrices && !nw_is_reader(readers, leader); matrix++) {
            if (status == NW_OK && sweep->coordinates)
                status = reader(context, sweep->at.block, &slots[matrix], &matrices[matrix]);
            NW_TRY(nw_move_tensor(sweep->cluster, status, &matrices[matrix], 0, leader));
        }
    }
    for (int matrix = 0; matrix < shape->expert_matrices && reads && status == NW_OK; matrix++)
        status = reader(context, sweep->at.block, &shape->slots[nw_expert_slot(shape, wave->own) + matrix],
                        &matrices[matrix]);
    NW_TRY(nw_cluster_agree(sweep->cluster, status));
    for (int matrix = 0; matrix < shape->expert_matrices && wave->own >= 0 && status == NW_OK; matrix++)
        status = nw_broadcast_tensor(wave->team, NW_OK, &matrices[matrix]);
    return nw_cluster_agree(sweep->cluster, status);
}

nw_status nw_wave_fetch(nw_sweep *sweep, const nw_expert_wave *wave, nw_matrix_reader *reader, void *context,
                        nw_tensor *matrices)
{
    return fetch(sweep, wave, &(nw_readers){0}, reader, context, matrices);
}

nw_status nw_deal_experts(nw_sweep *sweep, nw_range experts)
{
    const nw_block_shape *shape = sweep->block.shape;
    const int rank = nw_cluster_rank(sweep->cluster), first = (int)experts.first, count = (int)experts.count;
    int32_t order[NW_MAX_EXPERTS + 1];
    for (int expert = 0; expert < shape->expert_count; expert++)
        order[expert] = expert;
    const nw_expert_wave wave = {.experts = order + first,
                                 .count = count,
                                 .team_size = 1,
                                 .own = rank < count ? first + rank : -1,
                                 .team = nw_cluster_alone()};
    nw_tensor none[NW_MAX_EXPERT_MATRICES] = {0};
    NW_TRY(fetch(sweep, &wave, &sweep->loader.readers, read_from_model, &sweep->loader,
                 wave.own < 0 ? none : &sweep->block.tensors[nw_expert_slot(shape, wave.own)]));
    expect_teams(sweep, order + first + count, (int)nw_min(shape->expert_count - first - count, count), 1);
    return NW_OK;
}

static nw_status run_wave(nw_sweep *sweep, nw_expert_wave *wave, nw_wave_task *task, void *context)
{
    const int rank = nw_cluster_rank(sweep->cluster), team = rank / wave->team_size;
    wave->own = team < wave->count ? wave->experts[team] : -1;
    wave->team = nw_cluster_alone();
    NW_TRY(nw_agree_to_go_on(sweep->cluster, NULL));
    if (wave->team_size > 1)
        NW_TRY(nw_cluster_split(sweep->cluster, team, rank, &wave->team));
    nw_status status =
        fetch(sweep, wave, &sweep->loader.readers, read_from_model, &sweep->loader, wave->matrices);
    if (status == NW_OK)
        expect_wave(sweep, wave->experts + wave->count, sweep->at.experts_done + wave->count);
    if (status == NW_OK)
        status = task(sweep, wave, context);
    if (wave->team_size > 1)
        nw_cluster_rejoin(wave->team);
    return status;
}

/* The routed experts by falling count, so that those of a wave take about as long; then the shared one. */
static void order_experts(const int64_t *tokens, int routed, int32_t *order)
{
    for (int expert = 0; expert < routed; expert++) {
        int at = expert;
        for (; at > 0 && tokens[order[at - 1]] < tokens[expert]; at--)
            order[at] = order[at - 1];
        order[at] = expert;
    }
    order[routed] = routed;
}

static nw_status run_waves(nw_sweep *sweep, nw_range streams, double share, const char *doing,
                           nw_wave_task *task, void *context, nw_pool *pool)
{
    const int experts = sweep->block.shape->expert_count, routed = (int)sweep->config->mixture.routed;
    nw_expert_wave wave = {.block = &sweep->block};
    for (int stream = (int)streams.first; stream < streams.first + streams.count; stream++)
        NW_TRY(nw_find_routes(sweep, stream, pool, &wave.routes[stream]));
    lay_out(sweep->config, &sweep->extent, sweep->options->precision, &wave, pool);
    NW_TRY(nw_agree_to_go_on(sweep->cluster, pool));
    int32_t order[NW_MAX_EXPERTS + 1];
    order_experts(wave.routes[streams.first].tokens, routed, order);
    for (int stream = (int)streams.first; stream < streams.first + streams.count; stream++)
        nw_nest_batches(&wave.routes[stream], order, routed);
    expect_wave(sweep, order + sweep->at.experts_done, sweep->at.experts_done);
    nw_status status = NW_OK;
    while (sweep->at.experts_done < experts && status == NW_OK) {
        const int done = sweep->at.experts_done;
        wave.experts = order + done;
        wave.count = experts_in_wave(sweep, done);
        wave.team_size = sweep->extent.ranks / wave.count;
        status = run_wave(sweep, &wave, task, context);
        if (status != NW_OK)
            break;
        sweep->at.experts_done += wave.count;
        status = nw_sweep_safe_point(sweep, NW_OK, share * wave.count / experts, doing);
    }
    for (int matrix = 0; matrix < sweep->block.shape->expert_matrices; matrix++)
        nw_tensor_free(&wave.matrices[matrix]);
    return status;
}

/* Local. A window that has been finished does not wait, so this may be stopped and done again. */
static nw_status finish_streams(nw_sweep *sweep, nw_range streams)
{
    float *window = nw_alloc(sweep->streams[streams.first].floats, sizeof *window);
    nw_status status = window ? NW_OK : NW_FAILED;
    sweep->unsaved = true;
    for (nw_states *states = sweep->streams + streams.first;
         states < sweep->streams + streams.first + streams.count; states++)
        for (int64_t own = states->rank; own < states->windows && status == NW_OK; own += states->ranks) {
            status = nw_states_get(states, own, window);
            if (status == NW_OK)
                status = nw_finish_experts(sweep->config, &sweep->block, sweep->extent.length, window);
            if (status == NW_OK)
                status = nw_states_put(states, own, window);
        }
    nw_free(window);
    return status;
}

nw_status nw_sweep_experts(nw_sweep *sweep, nw_range streams, double share, const char *doing,
                           nw_wave_task *task, void *context)
{
    if (!sweep->block.shape->expert_count)
        return NW_OK;
    nw_pool pool = {0};
    const bool are_done = sweep->at.experts_done >= sweep->block.shape->expert_count;
    const nw_status status = are_done ? NW_OK : run_waves(sweep, streams, share, doing, task, context, &pool);
    nw_pool_free(&pool);
    return status == NW_OK && sweep->config->places.pending
               ? nw_cluster_agree(sweep->cluster, finish_streams(sweep, streams))
               : status;
}

nw_token_part nw_input_of_wave(const nw_sweep *sweep, const nw_expert_wave *wave, int stream)
{
    const nw_expert_ends ends = nw_ends_of_expert(sweep->config, wave->experts[0]);
    return (nw_token_part){&sweep->routed[stream], {ends.input, ends.width}};
}

static nw_status run_forward(const nw_expert_wave *wave, const nw_expert_batch *batch, void *matrices)
{
    const nw_expert_pass pass = {.expert = nw_expert_of(wave->block, wave->own, matrices),
                                 .tokens = batch->tokens,
                                 .inputs = batch->parts[0],
                                 .outputs = batch->outputs};
    return batch->tokens > 0 ? nw_expert_forward(&wave->room, &pass) : NW_OK;
}

nw_status nw_dispatch_forward(nw_sweep *sweep, const nw_expert_wave *wave, int stream, nw_tensor *matrices)
{
    return nw_dispatch(sweep, wave,
                       &(nw_dispatch_request){.stream = stream,
                                              .parts = {nw_input_of_wave(sweep, wave, stream)},
                                              .adds = true,
                                              .task = run_forward,
                                              .context = matrices});
}

static nw_status add_wave(nw_sweep *sweep, nw_expert_wave *wave, void *stream)
{
    return nw_dispatch_forward(sweep, wave, *(int *)stream, wave->matrices);
}

nw_status nw_add_experts(nw_sweep *sweep, int stream, double share, const char *doing)
{
    return nw_sweep_experts(sweep, (nw_range){stream, 1}, share, doing, add_wave, &stream);
}
