/* What a target needs of a method: the settings that it may choose among, and the loss under each. All calls
 * are local. */
#pragma once

#include "method/allocate/trials.h"

enum { NW_MOST_CANDIDATES = 128 };

typedef struct {
    /* NULL if a target cannot choose this method's settings. Otherwise it lists them, like `base` in all
     * else, for a matrix of that width, and returns how many there are. */
    int (*list)(nw_settings base, int64_t columns, nw_settings *candidates);
    const char *chosen_keys[3]; /* the options in which they differ, up to a NULL */
    /* From the losses of the trials, for a result of that layout. Every method has this. */
    double (*loss)(const float *trials, const nw_settings *settings, const nw_layout *layout);
} nw_candidates_row;

const nw_candidates_row *nw_candidates_of(nw_method method);

/* In place of a measurement: every weight matters alike. */
nw_losses nw_typical_losses(const nw_layout *matrix);
