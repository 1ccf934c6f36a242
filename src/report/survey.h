/* The two views of a matrix that show what normalization does, as shades from 0 to 1. */
#pragma once

#include "encoding/tensor.h"

enum { NW_MAGNITUDE_SIDE = 256, NW_DENSITY_SIDE = 128 };

/* The darkest shade of the magnitudes is this many times the median cell, and white as many times less. */
#define NW_MAGNITUDE_RANGE 4.0

typedef struct {
    /* [height, width]: the largest magnitude in each cell, on a log scale about the median cell. */
    float magnitudes[NW_MAGNITUDE_SIDE * NW_MAGNITUDE_SIDE];
    int height, width;
    double peak; /* the largest magnitude over the root mean square */

    /* The subvectors on their first two principal axes, on a log scale; the mean is at the centre. */
    float density[NW_DENSITY_SIDE * NW_DENSITY_SIDE];
    double reach; /* from the centre to the edge, in standard deviations along the first axis */
} nw_survey;

/* Looks at weight (i, j) over row_norms[i] * column_norms[j], or as it is if both are NULL. `dim` is at most
 * NW_MAX_DIM and the columns. Widens one row at a time, and samples the subvectors of a large matrix. */
nw_status nw_survey_matrix(const nw_tensor *matrix, const float *row_norms, const float *column_norms,
                           int dim, nw_survey *survey);
