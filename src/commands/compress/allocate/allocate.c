#include "commands/compress/allocate/allocate.h"

#include <libgen.h>
#include <stdlib.h>

#include "base/hash.h"
#include "base/log.h"
#include "commands/compress/allocate/measure.h"
#include "kernels/tier.h"

bool nw_may_measure(const nw_job *job)
{
    return !job->sensitivity || !nw_name_exists(job->sensitivity);
}

/* `status` is the coordinator's from choosing. */
static nw_status share_choice(nw_cluster *cluster, nw_status status, nw_menu *menu)
{
    int *chosen = nw_alloc(menu->count, sizeof *chosen);
    status = nw_cluster_agree(cluster, chosen ? status : NW_FAILED);
    if (status == NW_OK && chosen) {
        for (int64_t at = 0; at < menu->count; at++)
            chosen[at] = menu->items[at].chosen;
        nw_cluster_broadcast(cluster, chosen, menu->count * (int64_t)sizeof *chosen, 0);
        for (int64_t at = 0; at < menu->count; at++)
            menu->items[at].chosen = chosen[at];
        nw_menu_apply(menu);
    }
    nw_free(chosen);
    return status;
}

static nw_status read_file(const char *path, nw_sensitivity *sensitivity)
{
    uint64_t fingerprint = 0;
    if (!sensitivity->model->source)
        return nw_fail(NW_BAD_INPUT, "--sensitivity belongs to a model's weights, and there are none");
    NW_TRY(nw_source_fingerprint(sensitivity->model->source, &fingerprint));
    return nw_sensitivity_read(sensitivity, fingerprint, path);
}

static nw_status choose_at_first(const nw_job *job, nw_allocation *allocation, nw_pool *pool)
{
    nw_sensitivity sensitivity = nw_sensitivity_create(allocation->menu.recipe->model, pool);
    NW_TRY(nw_pool_status(pool));
    NW_TRY(nw_set_target(allocation));
    if (!nw_may_measure(job))
        NW_TRY(read_file(job->sensitivity, &sensitivity));
    else if (job->stats)
        return nw_fail(
            NW_BAD_INPUT,
            "choosing each tensor's setting needs gradients, which --stats does not hold; give --calib, or "
            "the --sensitivity file of an earlier run");
    else
        nw_sensitivity_assume(&sensitivity);
    return nw_choose(allocation, &sensitivity);
}

nw_status nw_allocation_prepare(nw_sweep *sweep, nw_recipe *recipe, nw_allocation *allocation)
{
    NW_TRY(nw_cluster_agree(sweep->cluster, nw_menu_create(sweep->job, recipe, &allocation->menu)));
    nw_pool pool = {0};
    const nw_status status = sweep->coordinates ? choose_at_first(sweep->job, allocation, &pool) : NW_OK;
    nw_pool_free(&pool);
    return share_choice(sweep->cluster, status, &allocation->menu);
}

/* On the coordinator. */
typedef struct {
    nw_sensitivity sensitivity; /* on every rank */
    uint64_t fingerprint;
    nw_path path;
    enum { NOTHING, MEASUREMENT, CHOICE } found;
} findings;

/* Beside the store, so that its neighbours of other sizes find it, and named by all that decides it. */
static nw_status default_path(const nw_sweep *sweep, findings *work)
{
    const nw_extent *extent = &sweep->extent;
    const int64_t facts[] = {extent->length, nw_measuring_extent(sweep->job, extent).windows[0],
                             extent->precision, sweep->job->seed, nw_tier_current()};
    const uint64_t hash =
        nw_hash(sweep->ids, (size_t)(extent->windows[0] * extent->length) * sizeof *sweep->ids,
                nw_hash(facts, sizeof facts, work->fingerprint));
    char store[PATH_MAX], name[64];
    if (!realpath(sweep->job->output, store))
        return nw_fail(NW_FAILED, "%s has gone", sweep->job->output);
    (void)snprintf(name, sizeof name, "sensitivity-%s.json", nw_hash_hex(hash).text);
    work->path = nw_path_join(dirname(store), name);
    return NW_OK;
}

static nw_status look_for_earlier_work(const nw_sweep *sweep, nw_allocation *allocation, findings *work)
{
    const nw_job *job = sweep->job;
    json_t *record = nw_store_read_allocation(job->output);
    work->found = nw_recall_choice(allocation, record) ? CHOICE : NOTHING;
    json_decref(record);
    if (work->found == CHOICE)
        return NW_OK;
    NW_TRY(nw_source_fingerprint(sweep->model->source, &work->fingerprint));
    work->path = nw_path_join("", job->sensitivity ? job->sensitivity : "");
    NW_TRY(job->sensitivity ? NW_OK : default_path(sweep, work));
    if (!nw_name_exists(work->path.text))
        return job->sensitivity ? nw_check_writable(work->path.text) : NW_OK;
    const nw_status status = nw_sensitivity_read(&work->sensitivity, work->fingerprint, work->path.text);
    if (status != NW_OK && job->sensitivity)
        return status;
    if (status == NW_OK)
        nw_log("the sensitivity comes from %s", work->path.text);
    else
        nw_warn("%s is damaged, and is measured again", work->path.text);
    work->found = status == NW_OK ? MEASUREMENT : NOTHING;
    return NW_OK;
}

static nw_status choose_and_keep(nw_sweep *sweep, nw_allocation *allocation, const findings *work)
{
    if (work->found == NOTHING &&
        nw_sensitivity_write(&work->sensitivity, work->fingerprint, work->path.text) == NW_OK)
        nw_log("the sensitivity is saved in %s, for other sizes", work->path.text);
    else if (work->found == NOTHING)
        nw_warn("%s; another size will be measured again, unless --sensitivity names a file to keep",
                nw_message());
    NW_TRY(nw_choose(allocation, &work->sensitivity));
    if (!allocation->menu.counts_weights &&
        (double)allocation->file_bytes < 0.99 * (double)allocation->target)
        nw_warn("the best choice takes only %s of the %s that it may",
                nw_bytes_text(allocation->file_bytes).text, nw_bytes_text(allocation->target).text);
    json_t *record = nw_describe_choice(allocation);
    const nw_status status =
        record ? nw_store_write_allocation(sweep->store, record) : nw_fail(NW_FAILED, "out of memory");
    json_decref(record);
    return status;
}

static nw_status allocate(nw_sweep *sweep, nw_allocation *allocation, nw_pool *pool)
{
    findings work = {.sensitivity = nw_sensitivity_create(sweep->model, pool)};
    NW_TRY(nw_cluster_agree(sweep->cluster, nw_pool_status(pool)));
    NW_TRY(nw_cluster_agree(sweep->cluster,
                            sweep->coordinates ? look_for_earlier_work(sweep, allocation, &work) : NW_OK));
    nw_cluster_broadcast(sweep->cluster, &work.found, sizeof work.found, 0);
    NW_TRY(work.found == NOTHING ? nw_measure(sweep, &work.sensitivity) : NW_OK);
    const bool chooses = sweep->coordinates && work.found != CHOICE;
    return share_choice(sweep->cluster, chooses ? choose_and_keep(sweep, allocation, &work) : NW_OK,
                        &allocation->menu);
}

nw_status nw_allocate(nw_sweep *sweep, nw_allocation *allocation)
{
    nw_pool pool = {0};
    const nw_phase interrupted = nw_meter_enter(&sweep->meter, NW_PHASE_ALLOCATE);
    const nw_status status = allocate(sweep, allocation, &pool);
    nw_meter_enter(&sweep->meter, interrupted);
    nw_pool_free(&pool);
    return status;
}
