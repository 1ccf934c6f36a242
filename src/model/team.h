/* Dividing the steps of a pass among the ranks of a team. Private to this folder. */
#pragma once

#include "model/workspace.h"

/* Collective, but does not agree on its status. Runs this rank's share of the panels. */
nw_status nw_team_run(nw_cluster *team, const nw_scratch *scratch, nw_linear linear);

/* Collective. These agree on `status`, and then bring together the ranks' shares: of the panels, or of
 * `count` runs of `width` features. */
nw_status nw_team_gather_panels(nw_cluster *team, nw_status status, int64_t tokens, int64_t width,
                                nw_panels panels);
nw_status nw_team_gather_features(nw_cluster *team, nw_status status, int64_t tokens, int64_t count,
                                  int64_t width, nw_panels panels);

/* Collective, and agrees on `status`. From its share of the panels, each rank comes to hold every panel of
 * its share of the `count` runs. That sends a rank's part of what gathering would. */
nw_status nw_team_deal_features(nw_cluster *team, nw_status status, int64_t tokens, int64_t count,
                                int64_t width, nw_panels panels);
