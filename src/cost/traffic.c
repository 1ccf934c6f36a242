#include "cost/traffic.h"

#include <math.h>

#include "base/numbers.h"
#include "calibrate/calibrate.h"
#include "method/compress.h"
#include "sweep/experts/experts.h"

/* Some ranks that work together, and the total that their transfers are added to. */
typedef struct {
    double ranks, per_node;
    nw_traffic *total;
} network;

/* Each rank sends `bytes` in all, in equal parts to every rank. Gathering an array of that size on every rank
 * is the same. */
static void exchange(network net, double bytes, double exchanges, bool overlapped)
{
    net.total->coordinator_bytes += 2 * bytes * (net.ranks - 1) / net.ranks;
    *(overlapped ? &net.total->overlapped_bytes : &net.total->link_bytes) +=
        net.per_node * bytes * (net.ranks - net.per_node) / net.ranks;
    net.total->messages += exchanges * (net.ranks - 1 + ceil(log2(net.ranks)));
}

/* An array of which each rank has a share goes into every node's shared memory, a panel at a time. */
static void share_with_nodes(network net, double bytes, double panels)
{
    const double nodes = ceil(net.ranks / net.per_node);
    net.total->coordinator_bytes += bytes * (nodes - 1) * (1 / nodes + 1 / net.ranks);
    net.total->link_bytes += bytes * (nodes - 1) / nodes;
    net.total->messages += panels * (net.ranks - net.per_node + 2 * ceil(log2(net.ranks)));
}

/* The coordinator sends an array to every other node. */
static void publish(network net, double bytes)
{
    net.total->coordinator_bytes += net.ranks > net.per_node ? bytes : 0;
    net.total->link_bytes += net.ranks > net.per_node ? bytes : 0;
}

/* The coordinator sends each rank its share of an array, or receives it. */
static void scatter(network net, double bytes)
{
    net.total->coordinator_bytes += bytes * (net.ranks - 1) / net.ranks;
    net.total->link_bytes += bytes * (net.ranks - net.per_node) / net.ranks;
}

static double panels_of(double rows)
{
    return ceil(rows / NW_MOMENT_PANEL);
}

static double triangle_bytes(double width)
{
    return 4 * (double)nw_triangle_floats((int64_t)width, NW_MOMENT_PANEL);
}

/* A Cholesky factor's panels, each with the inverse of its diagonal square. */
static void share_factor(network net, double width)
{
    const double height = (double)nw_triangle_panel_height((int64_t)width, 1);
    share_with_nodes(net, 2 * width * (width + 3 * height), 2 * ceil(width / height));
}

/* Of each token that ranks share: floats that all of them come to hold, and those that only one does. */
typedef struct {
    double gathered, dealt;
    bool has_states; /* the team still has the states that the pass starts from */
} shared_floats;

/* On the way from site `from` to site `to`, or through it if the pass `finishes`. An MLP's inner features
 * stay where they are unless they are observed. */
static shared_floats gathered_floats(const nw_block_shape *shape, int from, int to, bool finishes,
                                     bool observes)
{
    shared_floats floats = {0};
    for (int index = from; index <= to; index++) {
        const nw_site *site = &shape->sites[index];
        const bool mixes_tokens = nw_sublayer_of(shape, index)->mixes_tokens;
        if (site->feeds_stream && (mixes_tokens || observes))
            floats.gathered += (double)site->width;
        if ((index < to || finishes) && (mixes_tokens || site->feeds_stream))
            *(site->feeds_heads ? &floats.dealt : &floats.gathered) +=
                nw_flops_at_site(shape, index, 1) / 2 / (double)site->width;
    }
    return floats;
}

/* Passes of windows [first, end). Only the last rounds, where ranks share a window, send anything. */
static void add_passes(network net, const nw_estimator *estimator, int64_t first, int64_t end,
                       shared_floats floats)
{
    const nw_extent *extent = estimator->extent;
    const double hidden = (double)estimator->recipe->model->config.hidden, length = (double)extent->length;
    for (first += (end - first) / extent->ranks * extent->ranks; first < end;) {
        const nw_assignment round = nw_round_assignment(extent->ranks, extent->length, first, end);
        nw_traffic own = {0};
        const network team = {nw_role_of(extent->ranks, round, 0).members, 1, &own};
        publish(team, floats.has_states ? 0 : 4 * length * hidden);
        exchange(team, 4 * length * (floats.gathered + floats.dealt / team.ranks), 2, false);
        /* A team's ranks are on different nodes, and the other ranks of a node use its link too. */
        net.total->coordinator_bytes += own.coordinator_bytes;
        net.total->link_bytes += net.ranks > net.per_node ? net.per_node * own.link_bytes : 0;
        net.total->messages += own.messages;
        first += round.items.count;
    }
}

/* Every window's terms go to the ranks that keep the sums. Then the nodes get the Hessian, and what the
 * regression needs: its factor, and the cross sum. */
static void add_moments(network net, const nw_extent *extent, double width, double wanted, bool wants_outputs,
                        bool reuses)
{
    const double all = (double)nw_fitted_windows(extent, reuses ? NW_FOLLOWED_STREAM : NW_DENSE_STREAM),
                 followed = (double)nw_fitted_windows(extent, NW_FOLLOWED_STREAM);
    share_with_nodes(net,
                     4 * (double)(extent->held_out * nw_judged_tokens_a_window(extent, (int64_t)width)) *
                         (width + wanted),
                     2 * (double)extent->held_out);
    const double hessian = triangle_bytes(width), cross = 4 * wanted * width;
    exchange(net, (all * hessian + followed * cross) / net.ranks,
             ceil(all / net.ranks) * panels_of(width) + ceil(followed / net.ranks) * panels_of(wanted), true);
    share_with_nodes(net, hessian, panels_of(width));
    if (wanted == 0)
        return;
    exchange(net, (hessian + (wants_outputs ? cross : 0)) / net.ranks, 2, false);
    share_factor(net, width);
    /* The damping's four trials each take every other column. */
    for (int trial = 0; extent->held_out > 0 && trial < 4; trial++)
        share_factor(net, ceil(width / 2));
    if (!wants_outputs)
        share_with_nodes(net, cross, panels_of(wanted));
}

static void add_statistics(network net, double features)
{
    exchange(net, 2 * features * sizeof(nw_exact_sum), 2, false);
}

static void add_matrix(network net, const nw_layout *dense, const nw_choice *choice, bool everywhere)
{
    if (choice->settings.method == NW_METHOD_DENSE)
        return;
    const nw_method_work work = nw_compress_matrix_work(dense, &choice->settings);
    const double result = (double)nw_layout_memory_bytes(&choice->layout);
    exchange(net, work.gathered_bytes, work.gathers, false);
    if (work.factored_rows > 0)
        share_factor(net, work.factored_rows);
    if (everywhere)
        exchange(net, result, 1, false);
    else
        scatter(net, result);
}

/* The coordinator is in the first team of each wave, and receives the other teams' results. */
static void add_waves(network net, const nw_estimator *estimator, const nw_block_shape *shape)
{
    const nw_choice *choices = estimator->recipe->blocks[shape->index];
    nw_matrix_work *list = nw_work_of_block(estimator, shape->index);
    for (nw_wave wave; (wave = nw_next_wave(list, shape->non_expert_matrices, (int)net.ranks, true)).count;) {
        const network team = {wave.ranks[0], fmin(wave.ranks[0], net.per_node), net.total};
        add_matrix(team, &shape->slots[wave.matrices[0]].layout, &choices[wave.matrices[0]],
                   estimator->recipe->refines);
        for (int other = 1; other < wave.count; other++)
            publish((network){2, 1, net.total},
                    (double)nw_layout_memory_bytes(&choices[wave.matrices[other]].layout));
    }
}

/* A team's first rank reads its expert or is sent it, and passes it to the others. */
static void add_expert_weights(network net, const nw_estimator *estimator, const nw_block_shape *shape)
{
    const int routed = (int)estimator->recipe->model->config.mixture.routed;
    for (int done = 0, count = 0; done < shape->expert_count; done += count) {
        count = done < routed ? (int)fmin(routed - done, net.ranks) : 1;
        const double team = floor(net.ranks / count);
        double bytes = 0;
        for (int matrix = 0; matrix < shape->expert_matrices; matrix++)
            bytes +=
                (double)nw_layout_memory_bytes(&shape->slots[nw_expert_slot(shape, done) + matrix].layout);
        if (estimator->serves_experts)
            scatter((network){count, fmin(ceil(net.per_node / team), count), net.total}, count * bytes);
        publish((network){team, 1, net.total}, bytes);
    }
}

/* Each expert's result goes to the coordinator. A dense token goes to each of its experts and back. A
 * followed one does too, and also goes there beside its dense form and its drift. */
static void add_experts(network net, const nw_estimator *estimator, const nw_block_shape *shape, bool goes_on)
{
    const nw_config *config = &estimator->recipe->model->config;
    const nw_extent *extent = estimator->extent;
    if (!estimator->reuses)
        add_expert_weights(net, estimator, shape);
    for (int matrix = shape->non_expert_matrices; matrix < shape->matrix_count; matrix++)
        scatter(net, (double)nw_layout_memory_bytes(&estimator->recipe->blocks[shape->index][matrix].layout));
    const int64_t part = nw_token_part_bytes(extent->halves_tokens, config->hidden),
                  drift = nw_token_part_bytes(extent->halves_tokens, extent->kept_floats),
                  trip = NW_TOKEN_LABEL_BYTES + part;
    const int64_t route_bytes[] = {[NW_DENSE_STREAM] = estimator->reuses ? 0 : (1 + goes_on) * trip,
                                   [NW_FOLLOWED_STREAM] = (1 + 2 * goes_on) * trip + part + drift};
    /* All wait for the rank with the most windows, which is the coordinator. Its experts get an equal share.
     */
    for (int stream = 0; stream <= NW_FOLLOWED_STREAM; stream++) {
        const double own = (double)nw_ceil_div(extent->windows[stream], extent->ranks),
                     mean = (double)extent->windows[stream] / net.ranks,
                     bytes = (double)(extent->length * nw_routes_per_token(config) * route_bytes[stream]);
        exchange(net, own * bytes, 0, false);
        net.total->coordinator_bytes -= (own - mean) * bytes * (net.ranks - 1) / net.ranks;
    }
}

/* No round mixes held-out windows with others. */
static void add_followed_passes(network net, const nw_estimator *estimator, shared_floats floats)
{
    const nw_extent *extent = estimator->extent;
    add_passes(net, estimator, 0, extent->held_out, floats);
    add_passes(net, estimator, extent->held_out, extent->windows[NW_FOLLOWED_STREAM], floats);
}

/* A followed window whose last site's input was kept goes on from there, and only that site's result is
 * gathered. Shared windows are in the last rounds, so they are kept only if all are. */
static shared_floats floats_of_following(const nw_estimator *estimator, const nw_block_shape *shape, int from,
                                         int to)
{
    const int64_t to_keep =
        nw_kept_inputs_bytes(&estimator->recipe->model->config, shape, to, estimator->extent);
    if (to_keep == 0 || to_keep > estimator->kept_bytes)
        return gathered_floats(shape, from, to, true, false);
    return (shared_floats){.gathered = nw_flops_at_site(shape, to, 1) / 2 / (double)shape->sites[to].width};
}

static void add_site_by_site(network net, const nw_estimator *estimator, const nw_block_shape *shape,
                             bool goes_on)
{
    const nw_extent *extent = estimator->extent;
    const nw_model *model = estimator->recipe->model;
    const int64_t followed = extent->windows[NW_FOLLOWED_STREAM];
    for (int index = 0; index < shape->site_count; index++) {
        const nw_site *site = &shape->sites[index];
        const int from = nw_sublayer_of(shape, index)->first_site;
        shared_floats dense = gathered_floats(shape, from, index, site->feeds_stream, true),
                      reaching = gathered_floats(shape, from, index, false, true),
                      following = floats_of_following(estimator, shape, from, index);
        following.has_states = estimator->keeps_team_copies;
        reaching.has_states = following.has_states && index > from;
        dense.has_states = following.has_states && (index > from || estimator->reuses);
        if (!estimator->reuses)
            add_passes(net, estimator, followed, extent->windows[NW_DENSE_STREAM], dense);
        if (!estimator->reuses || !site->feeds_stream)
            add_followed_passes(net, estimator, dense);
        add_followed_passes(net, estimator, reaching);
        if (site->feeds_stream && (index + 1 < shape->site_count || goes_on))
            add_followed_passes(net, estimator, following);
        add_moments(net, extent, (double)site->width, (double)nw_wanted_width(&model->config, site),
                    site->feeds_stream, estimator->reuses);
        add_statistics(net, (double)model->most_features);
    }
}

static void add_block(network net, const nw_estimator *estimator, const nw_block_shape *shape)
{
    const nw_recipe *recipe = estimator->recipe;
    const bool goes_on = shape->index + 1 < recipe->model->config.blocks ||
                         nw_recipe_compresses(recipe, NW_HEAD) || estimator->extent->held_out > 0;
    publish(net, estimator->reuses ? 0 : (double)nw_block_bytes(shape));
    if (recipe->refines) {
        add_site_by_site(net, estimator, shape, goes_on);
    } else {
        add_passes(net, estimator, 0, estimator->extent->windows[NW_DENSE_STREAM],
                   gathered_floats(shape, 0, shape->site_count - 1, goes_on, true));
        add_statistics(net, (double)recipe->model->most_features);
    }
    add_waves(net, estimator, shape);
    if (shape->expert_count > 0)
        add_experts(net, estimator, shape, goes_on);
}

static void add_tables(network net, const nw_estimator *estimator)
{
    const nw_recipe *recipe = estimator->recipe;
    const nw_model *model = recipe->model;
    const double hidden = (double)model->config.hidden;
    publish(net, (double)nw_layout_memory_bytes(&model->outer[NW_EMBEDDING].layout));
    if (nw_recipe_compresses(recipe, NW_HEAD))
        add_statistics(net, (double)model->most_features);
    if (nw_recipe_compresses(recipe, NW_HEAD) && recipe->refines)
        add_moments(net, estimator->extent, hidden, nw_head_is_embedding(model) ? 0 : hidden, false, false);
    for (nw_outer table = 0; table < NW_OUTERS; table++)
        if (nw_recipe_compresses(recipe, table)) {
            publish(net, (double)nw_layout_memory_bytes(&model->outer[table].layout));
            add_matrix(net, &model->outer[table].layout, &recipe->outer[table], false);
        }
}

nw_traffic nw_estimate_traffic(const nw_estimator *estimator)
{
    const nw_model *model = estimator->recipe->model;
    nw_traffic total = {0};
    const network net = {estimator->extent->ranks, estimator->extent->ranks_sharing_memory, &total};
    if (net.ranks == 1)
        return total;
    for (int64_t block = 0; block < model->config.blocks; block++)
        add_block(net, estimator, &model->blocks[block]);
    add_tables(net, estimator);
    return total;
}

static double stored_bytes(const nw_block_shape *shape, bool of_experts)
{
    double bytes = 0;
    for (int slot = 0; slot < shape->slot_count; slot++)
        if (nw_is_expert_matrix(shape, slot) == of_experts)
            bytes += (double)nw_layout_bytes(&shape->slots[slot].layout);
    return bytes;
}

double nw_file_system_wait(const nw_estimator *estimator, int64_t block, const nw_block_cost *cost,
                           double rate)
{
    const nw_model *model = estimator->recipe->model;
    const nw_block_shape *shape = &model->blocks[block];
    /* The shard before and the next block go by beside what is not the experts' work. */
    const double others = (stored_bytes(shape, false) + (double)cost->output_bytes) / rate;
    const double wait = fmax(others - (cost->calibrate + cost->compress - cost->experts), 0);
    if (shape->expert_count == 0)
        return wait;
    /* The first wave is not known before the routes are. Each later one is read beside the one before. */
    const double reading = stored_bytes(shape, true) / rate,
                 first = fmin(estimator->extent->ranks / (double)model->config.mixture.routed, 1);
    return wait + first * reading + (1 - first) * fmax(reading - cost->experts, 0);
}
