/* Tokens on their way to the experts' teams and back. A step covers some slices, and takes one batch to each
 * member of every team whose batches end there.
 *
 * Two things hold whatever the ranks and however often a wave is run. A token's outputs are added in the
 * order of the experts, because batches nest (routes.h) and a step adds them team by team. And each is added
 * once: sweep->at counts, for every expert, the batches that the stream has had, and a step either adds all
 * that it brings back or, if it stops, none. */
#include <stdlib.h>

#include "cluster/exchange.h"
#include "method/rows.h"
#include "sweep/experts/token_rows.h"

typedef struct {
    nw_routed token;
    float *row;
} arrival;

typedef struct nw_dispatch_buffers {
    nw_range *leaving;       /* [ranks]: among this rank's routed tokens */
    int64_t *sent, *arrived; /* [ranks + 1]: the first row for each rank, and from each */
    int64_t *counts;         /* [2, ranks]: of rows for each rank, and from each */
    float *incoming, *outgoing;
    float *widened;        /* the rows that this rank works on, unless they come as f32 */
    int64_t outgoing_rows; /* enough, unless this rank's windows favour the wave's experts */
    arrival *arrivals;
    nw_routed *routed;
    const float **parts[NW_MAX_TOKEN_PARTS];
    float **outputs;
} dispatch_buffers;

dispatch_buffers *nw_dispatch_buffers_create(const nw_config *config, const nw_extent *extent, nw_pool *pool)
{
    const int64_t tokens = nw_slice_tokens(extent), ranks = extent->ranks;
    const int64_t windows = nw_max(extent->windows[0], 1), own = nw_own_windows(windows, 0, extent->ranks);
    const int64_t rows =
        nw_min(tokens * ranks * own / windows, own * extent->length * nw_routes_per_token(config));
    const int64_t values = extent->kept_floats ? 2 * config->hidden + extent->kept_floats : config->hidden,
                  floats = nw_token_row_floats(extent->halves_tokens, values),
                  widened = extent->halves_tokens ? nw_token_row_floats(false, values) : 0;
    const dispatch_buffers made = {.outgoing = NW_NEW(pool, float, rows *floats),
                                   .outgoing_rows = rows,
                                   .leaving = NW_NEW(pool, nw_range, ranks),
                                   .sent = NW_NEW(pool, int64_t, ranks + 1),
                                   .arrived = NW_NEW(pool, int64_t, ranks + 1),
                                   .counts = NW_NEW(pool, int64_t, 2 * ranks),
                                   .incoming = NW_NEW(pool, float, ranks > 1 ? tokens * floats : 0),
                                   .widened = NW_NEW(pool, float, tokens *widened),
                                   .arrivals = NW_NEW(pool, arrival, tokens),
                                   .routed = NW_NEW(pool, nw_routed, tokens),
                                   .parts = {NW_NEW(pool, const float *, tokens),
                                             NW_NEW(pool, const float *, tokens),
                                             NW_NEW(pool, const float *, tokens)},
                                   .outputs = NW_NEW(pool, float *, tokens)};
    return nw_pool_copy(pool, &made, sizeof made);
}

typedef struct {
    nw_sweep *sweep;
    const nw_expert_wave *wave;
    const nw_dispatch_request *request;
    const nw_routes *routes;
    const nw_slices *slices;
    dispatch_buffers *room;
    nw_token_rows rows;
    float *outgoing;
} dispatching;

/* The first team has the shortest batches. */
static int64_t step_slices(const dispatching *work)
{
    return (int64_t)work->wave->team_size * work->routes->spans[work->wave->experts[0]];
}

/* A team's batches in the step that starts at slice `first`. There may be none. */
static nw_range batches_due(const dispatching *work, int team, int64_t first)
{
    const nw_expert_wave *wave = work->wave;
    if (team >= wave->count)
        return (nw_range){0};
    const int64_t span = work->routes->spans[wave->experts[team]], turn = span * wave->team_size,
                  end = first + step_slices(work), batch = first / turn * wave->team_size;
    if (end % turn != 0 && end < work->slices->count)
        return (nw_range){0};
    return (nw_range){batch, nw_min(wave->team_size, nw_ceil_div(work->slices->count, span) - batch)};
}

/* Returns how many rows this rank sends in that step. */
static int64_t address(const dispatching *work, int64_t first)
{
    const nw_expert_wave *wave = work->wave;
    dispatch_buffers *room = work->room;
    for (int rank = 0; rank < work->sweep->extent.ranks; rank++) {
        const int team = rank / wave->team_size, member = rank % wave->team_size;
        const nw_range due = batches_due(work, team, first);
        room->leaving[rank] = member < due.count ? nw_routed_in(work->routes, wave->experts[team],
                                                                work->slices, due.first + member)
                                                 : (nw_range){0};
        room->counts[rank] = room->leaving[rank].count;
        room->sent[rank + 1] = room->sent[rank] + room->leaving[rank].count;
    }
    return room->sent[work->sweep->extent.ranks];
}

static nw_status fill_row(const dispatching *work, const nw_routed *token, float *row)
{
    return nw_fill_token_row(&work->rows, token, false, row);
}

static nw_status fill_own_row(const dispatching *work, const nw_routed *token, float *row)
{
    return nw_fill_token_row(&work->rows, token, true, row);
}

static nw_status add_row(const dispatching *work, const nw_routed *token, float *row)
{
    const nw_config *config = work->sweep->config;
    const nw_expert_ends ends = nw_ends_of_expert(config, work->wave->experts[0]);
    return nw_add_output(&work->rows, row, token->weight * config->residual_multiplier,
                         &work->sweep->streams[work->request->stream], token->window,
                         (nw_range){token->position * config->state_width + ends.output, ends.width});
}

/* Over all threads, for the rows that go to one rank. Those are different tokens. */
static nw_status each_row(const dispatching *work, int rank,
                          nw_status (*act)(const dispatching *, const nw_routed *, float *))
{
    const nw_range leaving = work->room->leaving[rank];
    char message[NW_MESSAGE_BYTES] = "";
#pragma omp parallel for schedule(static) if (leaving.count * work->rows.floats > 1 << 15)
    for (int64_t i = 0; i < leaving.count; i++)
        if (act(work, &work->routes->own[leaving.first + i],
                work->outgoing + (work->room->sent[rank] + i) * work->rows.floats) != NW_OK) {
#pragma omp critical
            memcpy(message, nw_message(), strlen(nw_message()) + 1);
        }
    return message[0] ? nw_fail(NW_FAILED, "%s", message) : NW_OK;
}

static nw_piece count_piece(__attribute__((unused)) const void *context, int from, int to, bool arriving)
{
    return (nw_piece){8 * (int64_t)(arriving ? from : to), 8, 1, 8};
}

static nw_piece rows_piece(const void *context, int from, int to, bool arriving)
{
    const dispatching *work = context;
    const int64_t *firsts = arriving ? work->room->arrived + from : work->room->sent + to,
                  bytes = 4 * work->rows.floats;
    return (nw_piece){firsts[0] * bytes, bytes, firsts[1] - firsts[0], bytes};
}

static nw_piece returned_piece(const void *context, int from, int to, bool arriving)
{
    const int keeper = to, member = from;
    return rows_piece(context, keeper, member, !arriving);
}

static int by_place(const void *first, const void *second)
{
    const nw_routed *a = first, *b = second;
    return a->position != b->position ? a->position - b->position : a->window - b->window;
}

/* Returns how many tokens came. Those of this rank's own windows stay where they are. */
static int64_t send_rows(const dispatching *work)
{
    nw_cluster *cluster = work->sweep->cluster;
    dispatch_buffers *room = work->room;
    const int ranks = nw_cluster_size(cluster), own = nw_cluster_rank(cluster);
    int64_t *coming = room->counts + ranks, tokens = 0;
    nw_cluster_exchange(cluster, &(nw_exchange){room->counts, coming, count_piece, NULL, false});
    coming[own] = room->counts[own];
    for (int rank = 0; rank < ranks; rank++)
        room->arrived[rank + 1] = room->arrived[rank] + coming[rank];
    nw_cluster_exchange(cluster, &(nw_exchange){work->outgoing, room->incoming, rows_piece, work, true});
    for (int rank = 0; rank < ranks; rank++) {
        float *row = rank == own ? work->outgoing + room->sent[own] * work->rows.floats
                                 : room->incoming + room->arrived[rank] * work->rows.floats;
        for (; tokens < room->arrived[rank + 1]; tokens++, row += work->rows.floats) {
            room->arrivals[tokens] = (arrival){nw_token_of_row(row), row};
        }
    }
    qsort(room->arrivals, (size_t)tokens, sizeof *room->arrivals, by_place);
    return tokens;
}

static nw_status run_task(const dispatching *work, nw_range batches, int64_t tokens)
{
    const dispatch_buffers *room = work->room;
    const int64_t width = work->request->parts[0].floats.count;
    nw_expert_batch batch = {
        .assignment = {batches, false}, .tokens = tokens, .routed = room->routed, .outputs = room->outputs};
    const bool widens = work->rows.are_halved;
    const int64_t widened_floats = nw_token_rows_of(work->sweep, work->request, false).floats;
    int parts = 0;
    for (; parts < NW_MAX_TOKEN_PARTS && work->request->parts[parts].states; parts++)
        batch.parts[parts] = room->parts[parts];
#pragma omp parallel for schedule(static) if (tokens * width > 1 << 15)
    for (int64_t i = 0; i < tokens; i++) {
        float *row = widens ? room->widened + i * widened_floats : room->arrivals[i].row;
        if (widens)
            nw_widen_token_row(&work->rows, room->arrivals[i].row, row);
        room->routed[i] = room->arrivals[i].token;
        room->outputs[i] = nw_output_in_row(row);
        for (int part = 0; part < parts; part++)
            room->parts[part][i] = nw_part_of_row(&work->rows, part, row);
    }
    NW_TRY(work->request->task(work->wave, &batch, work->request->context));
    bool finite = true;
#pragma omp parallel for schedule(static) reduction(&& : finite) if (tokens * width > 1 << 15)
    for (int64_t i = 0; i < (work->request->adds ? tokens : 0); i++) {
        finite = finite && nw_all_finite(NW_F32, room->outputs[i], width);
        if (widens)
            nw_narrow_output(&work->rows, room->widened + i * widened_floats, room->arrivals[i].row);
    }
    const nw_block_shape *shape = work->sweep->block.shape;
    return finite ? NW_OK
                  : nw_fail(NW_BAD_INPUT,
                            "tensor %s: its output is not finite (NaN or infinite); the model's activations "
                            "overflow f32, so check its weights",
                            shape->slots[nw_expert_slot(shape, work->wave->own + 1) - 1].name);
}

static nw_status add_outputs(const dispatching *work, int64_t first)
{
    const nw_expert_wave *wave = work->wave;
    nw_sweep *sweep = work->sweep;
    nw_cluster_exchange(sweep->cluster,
                        &(nw_exchange){work->room->incoming, work->outgoing, returned_piece, work, true});
    sweep->unsaved = true;
    for (int rank = 0; rank < wave->count * wave->team_size; rank++) {
        int32_t *added =
            &sweep->at.batches_added[work->request->stream][wave->experts[rank / wave->team_size]];
        const nw_range due = batches_due(work, rank / wave->team_size, first);
        const int64_t batch = due.first + rank % wave->team_size;
        if (batch < *added || batch >= due.first + due.count)
            continue;
        NW_TRY(each_row(work, rank, add_row));
        *added = (int32_t)batch + 1;
    }
    return NW_OK;
}

static nw_status take_step(const dispatching *work, int64_t first)
{
    nw_cluster *cluster = work->sweep->cluster;
    nw_status status = work->outgoing ? NW_OK : NW_FAILED;
    (void)address(work, first);
    for (int rank = 0; rank < nw_cluster_size(cluster) && status == NW_OK; rank++)
        status = each_row(work, rank, rank == nw_cluster_rank(cluster) ? fill_own_row : fill_row);
    NW_TRY(nw_cluster_agree(cluster, status));
    const int64_t tokens = send_rows(work);
    const nw_range due = batches_due(work, nw_cluster_rank(cluster) / work->wave->team_size, first);
    NW_TRY(nw_cluster_agree(cluster, due.count > 0 ? run_task(work, due, tokens) : NW_OK));
    return work->request->adds ? nw_cluster_agree(cluster, add_outputs(work, first)) : NW_OK;
}

nw_status nw_dispatch(nw_sweep *sweep, const nw_expert_wave *wave, const nw_dispatch_request *request)
{
    const nw_routes *routes = &wave->routes[request->stream];
    dispatching work = {.sweep = sweep,
                        .wave = wave,
                        .request = request,
                        .routes = routes,
                        .slices = &routes->slices[wave->experts[0] == sweep->config->mixture.routed],
                        .room = wave->dispatch_buffers,
                        .rows = nw_token_rows_of(sweep, request, sweep->extent.halves_tokens)};
    int64_t most = 0;
    for (int64_t first = 0; first < work.slices->count; first += step_slices(&work))
        most = nw_max(most, address(&work, first));
    dispatch_buffers *room = wave->dispatch_buffers;
    const bool fits = most <= room->outgoing_rows;
    work.outgoing = fits ? room->outgoing : nw_alloc(most * work.rows.floats, sizeof(float));
    nw_status status = NW_OK;
    for (int64_t first = 0; first < work.slices->count && status == NW_OK; first += step_slices(&work))
        status = take_step(&work, first);
    if (!fits)
        nw_free(work.outgoing);
    return status;
}
