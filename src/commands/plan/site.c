#include "commands/plan/site.h"

#include <math.h>

#include "base/log.h"
#include "base/numbers.h"

#define MIB (1LL << 20)
#define LARGEST_BUDGET (1LL << 50)
/* A job asks for no more than this share of a node's memory, since the system needs some too. */
#define ASKED_SHARE 0.95
/* What the ranks get beyond their peak, where the node has room: a tenth, and the launcher's own memory. */
#define MEMORY_MARGIN 1.1
#define LAUNCHER_BYTES (64 * MIB)
/* More nodes are chosen, and more are shown, while their core-hours are at most so many times the fewest. */
#define CHOSEN_COST (4.0 / 3)
#define SHOWN_COST 2.0
/* Other ranks than one a socket must be this much quicker, since the estimate knows nothing of sockets. */
#define WORTHWHILE_GAIN 1.05
#define DAY_SECONDS 86400.0
#define SHORT_SECONDS 900.0

enum { USUAL_SOCKET_CORES = 32, USUAL_MOST_NODES = 256 };

typedef struct {
    const nw_planned_job *planned;
    const nw_plan_options *options;
    int64_t cores;
    /* The least that any placement which was turned down needs, or 0. Those of the time did fit the memory.
     */
    int64_t least_bytes, least_minutes, nodes_of_bytes, nodes_of_minutes;
} search;

bool nw_plans_for_site(const nw_plan_options *options)
{
    return options->nodes || options->site.cores || options->site.memory;
}

double nw_core_hours(const nw_placement *placement)
{
    return (double)(placement->ranks * placement->threads) * nw_forecast_seconds(&placement->forecast) / 3600;
}

static nw_status predict(const search *work, nw_allowance allowance, nw_placement *placement)
{
    nw_sweep *sweep = work->planned->sweep;
    sweep->extent.ranks = (int)placement->ranks;
    sweep->extent.ranks_sharing_memory = (int)placement->ranks_per_node;
    sweep->extent.threads = (int)placement->threads;
    return work->planned->planner->predict(sweep, work->planned->self, allowance, &placement->forecast);
}

static int64_t askable_bytes(int64_t node_bytes)
{
    return (int64_t)(ASKED_SHARE * (double)node_bytes) / MIB * MIB;
}

/* The budget that each rank takes from what Slurm grants its node. */
static int64_t budget_from(const nw_placement *placement, int64_t granted)
{
    return (int64_t)(NW_BUDGET_SHARE * (double)granted) / placement->ranks_per_node;
}

/* The least grant, and the least node, that give each rank that budget. */
static int64_t least_grant(const nw_placement *placement, int64_t budget)
{
    int64_t granted = (int64_t)((double)(budget * placement->ranks_per_node) / NW_BUDGET_SHARE) / MIB * MIB;
    while (budget_from(placement, granted) < budget)
        granted += MIB;
    return granted;
}

static int64_t least_node(const nw_placement *placement, int64_t budget)
{
    const int64_t granted = least_grant(placement, budget);
    int64_t node = (int64_t)((double)granted / ASKED_SHARE) / MIB * MIB;
    while (askable_bytes(node) < granted)
        node += MIB;
    return node;
}

/* 0 if there is no limit. */
static int64_t most_asked_bytes(const nw_site_options *site, const nw_placement *placement)
{
    const int64_t of_cpus =
        site->memory_per_cpu * site->cpus_per_core * placement->ranks_per_node * placement->threads;
    return site->memory ? nw_max(nw_min(askable_bytes(site->memory), of_cpus ? of_cpus : INT64_MAX), 1) : 0;
}

static void keep_least(int64_t needed, int64_t nodes, int64_t *least, int64_t *nodes_of_least)
{
    if (*least && *least <= needed)
        return;
    *least = needed;
    *nodes_of_least = nodes;
}

static nw_status fit_memory(search *work, nw_placement *placement, bool *fits)
{
    const int64_t given = work->planned->job->sweep.memory,
                  most = most_asked_bytes(&work->options->site, placement);
    if (nw_plans_for_site(work->options) && given > LARGEST_BUDGET)
        return nw_fail(NW_BAD_INPUT, "--memory %s is more than any node has", nw_bytes_text(given).text);
    const int64_t offered = most ? budget_from(placement, most) : INT64_MAX;
    const nw_status status = predict(work, (nw_allowance){given ? given : offered, given > 0}, placement);
    if (status != NW_OK && (status != NW_BAD_INPUT || given || !most))
        return status;
    NW_TRY(status == NW_OK ? NW_OK : predict(work, (nw_allowance){INT64_MAX, false}, placement));
    *fits = status == NW_OK && given <= offered;
    if (!*fits) {
        keep_least(least_node(placement, given ? given : placement->forecast.minimum), placement->nodes,
                   &work->least_bytes, &work->nodes_of_bytes);
    } else if (nw_plans_for_site(work->options)) {
        const int64_t budget = given ? given : (int64_t)(MEMORY_MARGIN * (double)placement->forecast.peak);
        placement->asked_bytes =
            nw_min(least_grant(placement, budget) + LAUNCHER_BYTES, most ? most : INT64_MAX);
    }
    return NW_OK;
}

static nw_status try_placement(search *work, nw_placement *placement, bool *fits)
{
    NW_TRY(fit_memory(work, placement, fits));
    if (!*fits)
        return NW_OK;
    const int64_t minutes = nw_least_minutes(&placement->forecast, work->options);
    *fits = work->options->site.max_time == 0 || 60 * (double)minutes <= work->options->site.max_time;
    if (*fits)
        placement->booking = nw_book(&placement->forecast, work->options);
    else
        keep_least(minutes, placement->nodes, &work->least_minutes, &work->nodes_of_minutes);
    return NW_OK;
}

static nw_placement lay_out(const search *work, int64_t nodes, int64_t ranks_per_node)
{
    const int64_t threads = work->planned->job->sweep.threads;
    return (nw_placement){.nodes = nodes,
                          .ranks = nodes * ranks_per_node,
                          .ranks_per_node = ranks_per_node,
                          .threads = threads ? threads : work->cores / ranks_per_node};
}

/* The ranks of a node that the user's options leave no choice of, or 0. */
static int64_t fixed_ranks_per_node(const search *work, int64_t nodes)
{
    const int64_t threads = work->planned->job->sweep.threads;
    if (work->options->ranks_per_node)
        return work->options->ranks_per_node;
    if (work->options->ranks)
        return nw_ceil_div(work->options->ranks, nodes);
    return threads ? nw_max(work->cores / threads, 1) : 0;
}

/* Adds the quickest way to use so many nodes, if there is any: with one rank on each, or one or two a socket.
 */
static nw_status add_nodes(search *work, int64_t nodes, nw_placements *placements)
{
    const int64_t fixed = fixed_ranks_per_node(work, nodes), sockets = work->options->site.sockets;
    const int64_t usual = sockets ? sockets : nw_ceil_div(work->cores, USUAL_SOCKET_CORES);
    double best = INFINITY;
    for (int64_t ranks = fixed ? fixed : 1; ranks <= (fixed ? fixed : 2 * usual); ranks++) {
        if (!fixed && (work->cores % ranks != 0 || (ranks > 1 && ranks % usual != 0)))
            continue;
        nw_placement placement = lay_out(work, nodes, ranks);
        bool fits = false;
        NW_TRY(try_placement(work, &placement, &fits));
        const double seconds =
            nw_forecast_seconds(&placement.forecast) * (ranks == usual ? 1 : WORTHWHILE_GAIN);
        if (fits && seconds < best) {
            best = seconds;
            placements->items[placements->count] = placement;
        }
    }
    placements->count += isfinite(best);
    return NW_OK;
}

static double relative_cost(const nw_placements *placements, int index)
{
    double fewest = INFINITY;
    for (int other = 0; other < placements->count; other++)
        fewest = fmin(fewest, nw_core_hours(&placements->items[other]));
    return nw_core_hours(&placements->items[index]) / fewest;
}

static bool has_enough(const nw_placements *placements)
{
    const int last = placements->count - 1;
    return last >= 0 && (relative_cost(placements, last) > SHOWN_COST ||
                         nw_forecast_seconds(&placements->items[last].forecast) < SHORT_SECONDS);
}

/* The fewest nodes that finish within a day and one run; or else the most that are worth their cost. */
static int choose(const nw_placements *placements)
{
    int chosen = 0;
    for (int index = 0; index < placements->count; index++) {
        const nw_placement *placement = &placements->items[index];
        if (relative_cost(placements, index) > CHOSEN_COST)
            continue;
        chosen = index;
        if (placement->booking.fits_with_margin && nw_forecast_seconds(&placement->forecast) <= DAY_SECONDS)
            break;
    }
    return chosen;
}

static nw_status refuse_site(const search *work)
{
    if (work->least_minutes)
        return nw_fail(
            NW_BAD_INPUT,
            "a time limit of %s is too short for a run of this job to get anything done; the least that "
            "works is --max-time %lldm, with --nodes %lld",
            nw_duration_text(work->options->site.max_time).text, (long long)work->least_minutes,
            (long long)work->nodes_of_minutes);
    return nw_fail(NW_BAD_INPUT,
                   "nodes of %s are too small for this job; the least that works is --memory-per-node %lldM, "
                   "with --nodes %lld",
                   nw_bytes_text(work->options->site.memory).text, (long long)(work->least_bytes / MIB),
                   (long long)work->nodes_of_bytes);
}

/* `nodes` is 0 if they are to be chosen. */
static nw_status check_options(const search *work, int64_t nodes)
{
    const nw_plan_options *options = work->options;
    const nw_site_options *site = &options->site;
    const int64_t ranks = nw_max(fixed_ranks_per_node(work, nw_max(nodes, 1)), 1),
                  threads = nw_max(work->planned->job->sweep.threads, 1);
    if (options->ranks && options->ranks != nodes * ranks)
        return nw_fail(NW_BAD_INPUT,
                       "--ranks %lld is not the same number on each of %lld nodes; leave it out",
                       (long long)options->ranks, (long long)nodes);
    if (ranks * threads > work->cores)
        return nw_fail(NW_BAD_INPUT,
                       "a node of %lld cores cannot hold %lld ranks x %lld threads; the least that works is "
                       "--cores-per-node %lld",
                       (long long)work->cores, (long long)ranks, (long long)threads,
                       (long long)(ranks * threads));
    if (nodes && site->most_nodes && (nodes < site->fewest_nodes || nodes > site->most_nodes))
        return nw_fail(NW_BAD_INPUT, "partition %s gives a job from %lld to %lld such nodes, and not %lld",
                       site->partition, (long long)site->fewest_nodes, (long long)site->most_nodes,
                       (long long)nodes);
    return NW_OK;
}

/* Doubles the nodes while that is of any use. Those that the user named are added in their place. */
static nw_status place_on_site(search *work, nw_placements *placements)
{
    const nw_plan_options *options = work->options;
    const int64_t named = options->nodes ? options->nodes
                                         : nw_ceil_div(options->ranks, nw_max(options->ranks_per_node, 1)),
                  most = options->site.most_nodes ? options->site.most_nodes : USUAL_MOST_NODES;
    NW_TRY(check_options(work, named));
    NW_TRY(named ? add_nodes(work, named, placements) : NW_OK);
    if (named && placements->count == 0)
        return refuse_site(work);
    if (options->ranks)
        return NW_OK;
    const nw_placement wanted = placements->items[0];
    placements->count = 0;
    for (int64_t nodes = nw_max(options->site.fewest_nodes, 1), last = 0;
         last < most && placements->count + 1 < NW_MAX_PLACEMENTS && !has_enough(placements); nodes *= 2) {
        last = nw_min(nodes, most);
        NW_TRY(add_nodes(work, last, placements));
    }
    if (!named) {
        placements->chosen = choose(placements);
        return placements->count > 0 ? NW_OK : refuse_site(work);
    }
    int at = 0;
    while (at < placements->count && placements->items[at].nodes < named)
        at++;
    if (at == placements->count || placements->items[at].nodes > named) {
        for (int moved = placements->count++; moved > at; moved--)
            placements->items[moved] = placements->items[moved - 1];
        placements->items[at] = wanted;
    }
    placements->chosen = at;
    return NW_OK;
}

nw_status nw_place(const nw_planned_job *planned, nw_placements *placements)
{
    const nw_plan_options *options = &planned->job->plan;
    search work = {.planned = planned,
                   .options = options,
                   .cores = options->site.cores ? options->site.cores : planned->own_cores};
    placements->count = placements->chosen = 0;
    if (nw_plans_for_site(options))
        return place_on_site(&work, placements);
    const int64_t ranks = nw_max(options->ranks, 1),
                  together = nw_min(nw_max(options->ranks_per_node, 1), ranks),
                  threads = planned->job->sweep.threads;
    placements->items[placements->count++] =
        (nw_placement){.nodes = nw_ceil_div(ranks, together),
                       .ranks = ranks,
                       .ranks_per_node = together,
                       .threads = threads ? threads : nw_max(work.cores / ranks, 1)};
    bool fits = false;
    NW_TRY(try_placement(&work, placements->items, &fits));
    return fits ? NW_OK : refuse_site(&work);
}
