/* Pictures inside the page. */
#pragma once

#include "report/html.h"

/* Writes the data: address of a PNG of shades[height, width], where 0 is white and 1 is the darkest blue.
 * Shades outside that range are clamped. */
nw_status nw_png_address(FILE *page, const float *shades, int width, int height);
