#include "commands/compress/stats_needs.h"

#include "base/numbers.h"
#include "calibrate/expert_statistics.h"
#include "calibrate/importance.h"

static int64_t collection_bytes(const nw_model *model)
{
    return (model->config.blocks + 1) * nw_importance_floats(model) * (int64_t)sizeof(float) +
           model->most_expert_features * (int64_t)sizeof(double);
}

nw_needs nw_stats_needs(const nw_model *model, const nw_extent *extent)
{
    const nw_config *config = &model->config;
    const nw_site head = nw_head_site(config);
    nw_needs needs = nw_forward_needs(model, extent);
    needs.work += nw_statistics_bytes(model) + collection_bytes(model) +
                  nw_expert_statistics_bytes(config, extent, false) +
                  nw_max(0, nw_calibrate_site_bytes(config, extent, &head) - nw_largest_block_bytes(model));
    return needs;
}

int64_t nw_stats_checkpoint_bytes(const nw_model *model)
{
    return collection_bytes(model) + model->most_features * (int64_t)sizeof(nw_exact_sum) +
           (NW_MAX_EXPERTS + 1) * (int64_t)sizeof(int64_t);
}
