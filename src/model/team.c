#include "model/team.h"

#include "cluster/exchange.h"
#include "kernels/integer/integer.h"

enum { FEATURE_BYTES = NW_PANEL * sizeof(float) };

void nw_workspace_join(nw_workspace *workspace, nw_cluster *team)
{
    workspace->team = team;
}

nw_status nw_team_run(nw_cluster *team, const nw_scratch *scratch, nw_linear linear)
{
    const nw_range own = nw_cluster_share(team, nw_cluster_rank(team), linear.tokens, NW_PANEL);
    linear.tokens = own.count;
    linear.first_token = own.first;
    linear.input.data = nw_panel_at(linear.input, own.first / NW_PANEL, 0);
    linear.output.data = nw_panel_at(linear.output, own.first / NW_PANEL, 0);
    double *peaks = NULL;
    if (linear.precision == NW_PRECISION_INT8 && nw_cluster_size(team) > 1) {
        const nw_layout *layout = &linear.layers->weights->layout;
        const int64_t inputs = linear.transposed ? layout->rows : layout->columns;
        linear.peaks = peaks = nw_alloc(inputs, sizeof *peaks);
        if (nw_cluster_agree(team, peaks ? NW_OK : NW_FAILED) != NW_OK) {
            nw_free(peaks);
            return NW_FAILED;
        }
        nw_panels_peaks(own.count, inputs, linear.input, peaks);
        nw_cluster_max(team, peaks, inputs);
    }
    const nw_status status = own.count > 0 ? nw_linear_run(&linear, scratch) : NW_OK;
    nw_free(peaks);
    return status;
}

static nw_status gather(nw_cluster *team, nw_status status, nw_panels panels, nw_grid_cut cut)
{
    NW_TRY(nw_cluster_agree(team, status));
    cut.row_stride = panels.stride * (int64_t)sizeof(float);
    nw_cluster_gather_grid(team, panels.data, cut, NW_TO_EVERY_RANK);
    return NW_OK;
}

nw_status nw_team_gather_panels(nw_cluster *team, nw_status status, int64_t tokens, int64_t width,
                                nw_panels panels)
{
    return gather(team, status, panels,
                  (nw_grid_cut){nw_panel_count(tokens), width, FEATURE_BYTES, 0, false});
}

nw_status nw_team_gather_features(nw_cluster *team, nw_status status, int64_t tokens, int64_t count,
                                  int64_t width, nw_panels panels)
{
    return gather(team, status, panels,
                  (nw_grid_cut){nw_panel_count(tokens), count, width * FEATURE_BYTES, 0, true});
}

typedef struct {
    const nw_cluster *team;
    int64_t panels, runs, run_bytes, panel_bytes;
} dealing;

static nw_piece dealt_piece(const void *context, int from, int to, __attribute__((unused)) bool arriving)
{
    const dealing *work = context;
    const nw_range panels = nw_cluster_share(work->team, from, work->panels, 1),
                   runs = nw_cluster_share(work->team, to, work->runs, 1);
    return (nw_piece){panels.first * work->panel_bytes + runs.first * work->run_bytes,
                      runs.count * work->run_bytes, panels.count, work->panel_bytes};
}

nw_status nw_team_deal_features(nw_cluster *team, nw_status status, int64_t tokens, int64_t count,
                                int64_t width, nw_panels panels)
{
    NW_TRY(nw_cluster_agree(team, status));
    const dealing work = {team, nw_panel_count(tokens), count, width * FEATURE_BYTES,
                          panels.stride * (int64_t)sizeof(float)};
    nw_cluster_exchange(team, &(nw_exchange){panels.data, panels.data, dealt_piece, &work, false});
    return NW_OK;
}
