#include "commands/job.h"

#include <omp.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/stop.h"
#include "kernels/tier.h"

nw_job nw_job_default(void)
{
    return (nw_job){.sweep = {.checkpoint_every = 900},
                    .recipe = nw_recipe_options_default(),
                    .export = {.dtype = -1},
                    .plan = {.network = 5LL << 30, .file_system = 10LL << 30},
                    .generate = {.tokens = 64}};
}

static int thread_count(const nw_cluster *cluster, const nw_job *job)
{
    int cores = nw_cluster_fair_cores(cluster);
    const char *variable = getenv("OMP_NUM_THREADS");
    long asked = job->sweep.threads ? job->sweep.threads : variable ? strtol(variable, NULL, 10) : 0;
    return asked > 0 && (job->sweep.threads || asked < cores) ? (int)asked : cores;
}

nw_status nw_job_start(nw_cluster *cluster, const nw_job *job)
{
    nw_stop_set_deadline(job->sweep.time_limit > 0 ? nw_now() + job->sweep.time_limit : 0);
    bool usable[NW_TIERS];
    NW_TRY(nw_cluster_agree(cluster, nw_tiers_usable(usable)));
    int64_t lacking[NW_TIERS]; /* how many ranks cannot use each tier */
    for (nw_tier tier = 0; tier < NW_TIERS; tier++)
        lacking[tier] = !usable[tier];
    nw_cluster_sum(cluster, lacking, NW_TIERS);
    nw_tier common = NW_TIERS - 1;
    while (lacking[common] > 0)
        common--;
    nw_tier_use(common);
    omp_set_dynamic(0);
    omp_set_num_threads(thread_count(cluster, job));
    return nw_cluster_agree(cluster, nw_precision_check(job->sweep.precision));
}
