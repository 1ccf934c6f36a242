#include "allocate/allocate.h"

#include <libgen.h>
#include <stdlib.h>

#include "allocate/measure.h"
#include "base/hash.h"
#include "base/log.h"
#include "kernels/tier.h"

bool nw_may_measure(const nw_recipe_options *options)
{
    /* This only foretells. Whoever goes on to read or write the file asks again, and reports a failure. */
    bool exists = false;
    return !options->sensitivity || (nw_path_exists(options->sensitivity, &exists) == NW_OK && !exists);
}

/* `status` is the coordinator's from choosing. */
static nw_status share_choice(nw_cluster *cluster, nw_status status, nw_search_space *space)
{
    int *chosen = nw_alloc(space->count, sizeof *chosen);
    status = nw_cluster_agree(cluster, chosen ? status : NW_FAILED);
    if (status == NW_OK && chosen) {
        for (int64_t at = 0; at < space->count; at++)
            chosen[at] = space->items[at].chosen;
        nw_cluster_broadcast(cluster, chosen, space->count * (int64_t)sizeof *chosen, 0);
        for (int64_t at = 0; at < space->count; at++)
            space->items[at].chosen = chosen[at];
        nw_search_space_apply(space);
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

/* A plan may be made on a node that cannot write there, so this asks only for the folder. */
static nw_status check_folder(const char *path)
{
    if (!path)
        return NW_OK;
    nw_path copy = nw_path_join("", path);
    const char *folder = dirname(copy.text);
    bool exists = false;
    NW_TRY(nw_path_exists(folder, &exists));
    return exists ? NW_OK
                  : nw_fail(NW_BAD_INPUT, "cannot write --sensitivity %s, since the folder %s does not exist",
                            path, folder);
}

static nw_status choose_at_first(const nw_recipe_options *options, nw_allocation *allocation)
{
    NW_TRY(nw_allocates(options) ? nw_set_target(allocation) : NW_OK);
    if (!nw_may_measure(options))
        NW_TRY(read_file(options->sensitivity, &allocation->sensitivity));
    else if (options->stats)
        return nw_fail(NW_BAD_INPUT, "measuring the model's sensitivity needs gradients, which --stats does "
                                     "not hold; give --calib, or "
                                     "the --sensitivity file of an earlier run");
    else {
        NW_TRY(check_folder(options->sensitivity));
        nw_sensitivity_assume(&allocation->sensitivity);
    }
    return nw_allocates(options) ? nw_choose(allocation) : NW_OK;
}

nw_status nw_allocation_prepare(nw_sweep *sweep, nw_recipe *recipe, nw_allocation *allocation)
{
    nw_search_space *space = &allocation->space;
    NW_TRY(nw_cluster_agree(sweep->cluster, nw_search_space_create(recipe, space)));
    allocation->sensitivity = nw_sensitivity_create(sweep->model, &space->pool);
    NW_TRY(nw_cluster_agree(sweep->cluster, nw_pool_status(&space->pool)));
    return share_choice(sweep->cluster,
                        sweep->coordinates ? choose_at_first(recipe->options, allocation) : NW_OK, space);
}

/* On the coordinator. */
typedef struct {
    nw_store *store;
    uint64_t fingerprint;
    nw_path path; /* of the measurement */
    bool must_measure, must_choose;
} findings;

/* Beside the store, so that its neighbours of other sizes find it, and named by all that decides it. */
static nw_status default_path(const nw_sweep *sweep, const nw_recipe_options *options, findings *work)
{
    const nw_extent *extent = &sweep->extent;
    const int64_t facts[] = {extent->length, nw_measuring_extent(options, extent).windows[0],
                             extent->precision, sweep->options->seed, nw_tier_current()};
    const uint64_t hash =
        nw_hash(sweep->ids + extent->held_out * extent->length,
                (size_t)((extent->windows[0] - extent->held_out) * extent->length) * sizeof *sweep->ids,
                nw_hash(facts, sizeof facts, work->fingerprint));
    char store[PATH_MAX], name[64];
    if (!realpath(nw_store_path(work->store), store))
        return nw_fail(NW_FAILED, "%s has gone", nw_store_path(work->store));
    (void)snprintf(name, sizeof name, "sensitivity-%s.json", nw_hash_hex(hash).text);
    work->path = nw_path_join(dirname(store), name);
    return NW_OK;
}

static nw_status look_for_earlier_work(const nw_sweep *sweep, nw_allocation *allocation, findings *work)
{
    const nw_recipe_options *options = allocation->space.recipe->options;
    json_t *record = NULL;
    NW_TRY(nw_store_read_record(nw_store_path(work->store), NW_RECORD_ALLOCATION, &record));
    work->must_choose = nw_allocates(options) && !nw_recall_choice(allocation, record);
    json_decref(record);
    if (!work->must_choose && (!nw_weighs_rows(options) || nw_store_complete(work->store)))
        return NW_OK;
    NW_TRY(nw_source_fingerprint(sweep->model->source, &work->fingerprint));
    work->path = nw_path_join("", options->sensitivity ? options->sensitivity : "");
    NW_TRY(options->sensitivity ? NW_OK : default_path(sweep, options, work));
    bool exists = false;
    NW_TRY(nw_path_exists(work->path.text, &exists));
    work->must_measure = !exists;
    if (work->must_measure)
        return options->sensitivity ? nw_check_writable(work->path.text) : NW_OK;
    const nw_status status =
        nw_sensitivity_read(&allocation->sensitivity, work->fingerprint, work->path.text);
    if (status != NW_OK && (options->sensitivity || status != NW_BAD_INPUT))
        return status;
    work->must_measure = status != NW_OK;
    if (work->must_measure)
        nw_warn("%s is damaged, and is measured again", work->path.text);
    else
        nw_log("the sensitivity comes from %s", work->path.text);
    return NW_OK;
}

static void save_measurement(const nw_allocation *allocation, const findings *work)
{
    if (nw_sensitivity_write(&allocation->sensitivity, work->fingerprint, work->path.text) == NW_OK)
        nw_log("the sensitivity is saved in %s, for other sizes", work->path.text);
    else
        nw_warn("%s; another size will be measured again, unless --sensitivity names a file to keep",
                nw_message());
}

static nw_status choose_and_keep(nw_sweep *sweep, nw_allocation *allocation, const findings *work)
{
    if (work->must_measure)
        save_measurement(allocation, work);
    /* Any checkpoint is the measurement's, or follows from a choice that is lost. */
    NW_TRY(work->must_measure || work->must_choose ? nw_remove_file(sweep->checkpoint_path) : NW_OK);
    if (!work->must_choose)
        return NW_OK;
    NW_TRY(nw_choose(allocation));
    if (!allocation->space.counts_weights &&
        (double)allocation->file_bytes < 0.99 * (double)allocation->target)
        nw_warn("the best choice takes only %s of the %s that it may",
                nw_bytes_text(allocation->file_bytes).text, nw_bytes_text(allocation->target).text);
    json_t *record = nw_describe_choice(allocation);
    if (!allocation->space.recipe->options->sensitivity)
        json_object_set_new(record, "sensitivity", json_string(strrchr(work->path.text, '/') + 1));
    const nw_status status = record ? nw_store_write_record(work->store, NW_RECORD_ALLOCATION, record)
                                    : nw_fail(NW_FAILED, "out of memory");
    json_decref(record);
    return status;
}

static nw_status allocate(nw_sweep *sweep, nw_store *store, nw_allocation *allocation)
{
    nw_sensitivity *sensitivity = &allocation->sensitivity;
    findings work = {.store = store};
    NW_TRY(nw_cluster_agree(sweep->cluster,
                            sweep->coordinates ? look_for_earlier_work(sweep, allocation, &work) : NW_OK));
    nw_cluster_broadcast(sweep->cluster, &work.must_measure, sizeof work.must_measure, 0);
    NW_TRY(work.must_measure ? nw_measure(sweep, allocation->space.recipe->options, sensitivity) : NW_OK);
    if (nw_weighs_rows(allocation->space.recipe->options))
        nw_cluster_broadcast(sweep->cluster, sensitivity->levels, nw_level_count(sensitivity), 0);
    return share_choice(sweep->cluster,
                        sweep->coordinates ? choose_and_keep(sweep, allocation, &work) : NW_OK,
                        &allocation->space);
}

nw_status nw_allocate(nw_sweep *sweep, nw_store *store, nw_allocation *allocation)
{
    const nw_phase interrupted = nw_meter_enter(&sweep->meter, NW_PHASE_ALLOCATE);
    const nw_status status = allocate(sweep, store, allocation);
    nw_meter_enter(&sweep->meter, interrupted);
    return status;
}
