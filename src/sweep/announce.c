#include "sweep/announce.h"

#include "base/log.h"
#include "kernels/tier.h"

void nw_announce(const nw_sweep *sweep)
{
    const nw_extent *extent = &sweep->extent;
    nw_log("%d rank%s x %d thread%s, %s kernels, %s; at most %s a rank", extent->ranks,
           extent->ranks == 1 ? "" : "s", extent->threads, extent->threads == 1 ? "" : "s",
           nw_tier_name(nw_tier_current()), nw_gemm_description(), nw_bytes_text(sweep->budget.peak).text);
    if (extent->threads > nw_cluster_fair_cores(sweep->cluster))
        nw_log(
            "the threads of a rank share %d core%s; see the launcher's binding options if that is not meant",
            nw_cluster_fair_cores(sweep->cluster), nw_cluster_fair_cores(sweep->cluster) == 1 ? "" : "s");
    if (sweep->budget.scratch > 0)
        nw_log("%s of hidden states a rank spill to scratch", nw_bytes_text(sweep->budget.scratch).text);
}
