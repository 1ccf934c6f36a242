/* `nowag plan`: what a command would take, on ranks that need not be there. */
#include "commands/plan.h"

#include <omp.h>
#include <stdlib.h>

#include "base/file.h"
#include "commands/commands.h"
#include "store/huggingface/folder.h"

enum { LARGEST_CONFIG = 16 << 20 };

/* Of any kind, usable or not. A cache's folder keeps them in snapshots. */
static nw_status look_for_weights(const char *path, bool *found)
{
    static const char *const patterns[] = {"*.safetensors", "*.bin",         "*.pth",     "*.pt",
                                           "*.gguf",        "manifest.json", "snapshots", NULL};
    nw_names names = {0};
    NW_TRY(nw_list_folder(path, &names));
    for (int64_t i = 0; i < names.count; i++)
        *found |= nw_name_matches(names.items[i], patterns);
    nw_names_free(&names);
    return NW_OK;
}

/* People plan before they download, so a model without any weights is taken at its config's word. */
static nw_status open_model(const char *path, nw_model *model)
{
    bool is_folder = false, has_weights = false;
    NW_TRY(nw_path_is_folder(path, &is_folder));
    NW_TRY(is_folder ? look_for_weights(path, &has_weights) : NW_OK);
    if (has_weights)
        return nw_model_open(path, model);
    char *json = NULL;
    int64_t size = 0;
    NW_TRY(is_folder ? nw_folder_read_side_file(path, NW_CONFIG_NAME, &json, &size)
                     : nw_read_file(path, LARGEST_CONFIG, &json, &size));
    if (!json)
        return nw_fail(NW_BAD_INPUT, "%s has no config.json; give a model's folder, a store or a config file",
                       path);
    const nw_status status = nw_model_from_config(json, size, path, model);
    free(json);
    return status;
}

static void assume_ranks(nw_sweep *sweep, const nw_job *job)
{
    /* Unless told, as many threads as the ranks would get on this machine. */
    int64_t cores = nw_cluster_fair_cores(sweep->cluster);
    sweep->extent = (nw_extent){
        .precision = job->sweep.precision,
        .ranks = (int)job->plan.ranks,
        .ranks_sharing_memory = (int)nw_min(job->plan.ranks_per_node, job->plan.ranks),
        .threads = (int)(job->sweep.threads ? job->sweep.threads : nw_max(1, cores / job->plan.ranks))};
    /* The default scratch folder of this machine says nothing about the job's. */
    sweep->extent.scratch_in_memory = job->sweep.scratch && nw_scratch_is_in_memory(job->sweep.scratch);
    /* Cores are slower side by side than alone, so the measurement loads as many as the job would. */
    omp_set_num_threads((int)nw_min((int64_t)sweep->extent.threads * sweep->extent.ranks, cores));
}

nw_status nw_plan(const nw_job *job, json_t **result)
{
    static nw_planner *const planners[NW_PLANNED_COMMANDS] = {
        [NW_PLAN_COMPRESS] = nw_plan_compress, [NW_PLAN_DISTILL] = nw_plan_distill};
    nw_sweep sweep = {.cluster = nw_cluster_alone(),
                      .options = &job->sweep,
                      .coordinates = true,
                      .model = &sweep.loader.model,
                      .config = &sweep.loader.model.config};
    nw_status status = open_model(job->model, &sweep.loader.model);
    if (status == NW_OK) {
        assume_ranks(&sweep, job);
        status = planners[job->plan.command](&sweep, job, result);
    }
    nw_sweep_close(&sweep);
    return status;
}
