/* Line charts as inline SVG. They fill any width, and their text keeps its size. */
#pragma once

#include "report/html.h"

enum { NW_COLOURS = 8 };

/* Points with a value that is not finite are left out. */
typedef struct {
    const char *name;
    int colour; /* below NW_COLOURS */
    int64_t count;
    double *x, *y;
} nw_series;

typedef struct {
    const char *x_title, *y_title; /* trusted */
    double x_most; /* the x axis runs from 0 to this, or to the last point if that is further */
    bool y_from_zero, dots;
} nw_chart;

/* The figure and its legend. */
void nw_chart_draw(FILE *page, const nw_chart *chart, const nw_series *series, int count);

/* A swatch of a series' colour, and its name. */
void nw_chart_key(FILE *page, int colour, const char *name);
