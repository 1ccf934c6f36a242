#include "sweep/job.h"

#include <omp.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/stop.h"
#include "kernels/tier.h"

nw_job nw_job_default(void)
{
    return (nw_job){.settings = nw_settings_default(),
                    .checkpoint_every = 900,
                    .epochs = 5,
                    .batch = 2,
                    .ranks = 1,
                    .tokens = 64,
                    .dtype = -1};
}

static int thread_count(const nw_cluster *cluster, const nw_job *job)
{
    int cores = nw_cluster_fair_cores(cluster);
    const char *variable = getenv("OMP_NUM_THREADS");
    long asked = job->threads ? job->threads : variable ? strtol(variable, NULL, 10) : 0;
    return asked > 0 && (job->threads || asked < cores) ? (int)asked : cores;
}

nw_status nw_job_start(nw_cluster *cluster, const nw_job *job)
{
    nw_stop_set_deadline(job->time_limit > 0 ? nw_now() + job->time_limit : 0);
    nw_tier tier;
    NW_TRY(nw_cluster_agree(cluster, nw_tier_available(&tier)));
    double negated = -(double)tier;
    nw_cluster_max(cluster, &negated, 1);
    nw_tier_use((nw_tier)-negated);
    omp_set_dynamic(0);
    omp_set_num_threads(thread_count(cluster, job));
    return nw_cluster_agree(cluster, nw_precision_check(job->precision));
}
