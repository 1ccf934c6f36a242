#include "model/crew.h"

enum { FEATURE_BYTES = NW_PANEL * sizeof(float) };

void nw_workspace_join(nw_workspace *workspace, nw_cluster *crew)
{
    workspace->crew = crew;
}

nw_status nw_crew_run(const nw_workspace *workspace, nw_linear linear)
{
    const nw_range own = nw_cluster_share(workspace->crew, nw_cluster_rank(workspace->crew), linear.tokens, NW_PANEL);
    if (own.count == 0)
        return NW_OK;
    linear.tokens = own.count;
    linear.input.data = nw_panel_at(linear.input, own.first / NW_PANEL, 0);
    linear.output.data = nw_panel_at(linear.output, own.first / NW_PANEL, 0);
    return nw_linear_run(&linear, &workspace->scratch);
}

static nw_status gather(nw_cluster *crew, nw_status status, nw_panels panels, nw_grid_cut cut)
{
    NW_TRY(nw_cluster_agree(crew, status));
    cut.row_stride = panels.stride * (int64_t)sizeof(float);
    nw_cluster_gather_grid(crew, panels.data, cut, NW_TO_EVERY_RANK);
    return NW_OK;
}

nw_status nw_crew_gather_panels(nw_cluster *crew, nw_status status, int64_t tokens, int64_t width, nw_panels panels)
{
    return gather(crew, status, panels, (nw_grid_cut){nw_panel_count(tokens), width, FEATURE_BYTES, 0, false});
}

nw_status nw_crew_gather_features(nw_cluster *crew, nw_status status, int64_t tokens, int64_t count, int64_t width,
                                  nw_panels panels)
{
    return gather(crew, status, panels, (nw_grid_cut){nw_panel_count(tokens), count, width * FEATURE_BYTES, 0, true});
}
