/* The last word on a refined job: its KL divergence from the dense model, on the windows that were held out
 * and on as many that it was fitted to. */
#pragma once

#include "commands/compress/step.h"

/* Collective, and agrees on its status. For the end of the sweep, once any head has been compressed. Puts the
 * scores into the store, if any window is held out. It leaves the streams as they are. */
nw_status nw_score_held_out(nw_sweep *sweep, void *compression);

/* Local. What that holds on a rank, with or without what a node's ranks hold once between them. */
int64_t nw_score_held_out_bytes(const nw_model *model, const nw_extent *extent, bool with_shared);

/* Local. Logs the scores in a store's description, and warns if they show too little calibration. `name`
 * is NULL, or tells the store from others. */
void nw_report_held_out(const char *name, const json_t *store);
