/* The README and the plot of a folder of `nowag quantize`, from its record alone. All calls are local. */
#pragma once

#include "commands/quantize/record.h"

#define NW_SHELF_CARD_NAME "README.md"
#define NW_SHELF_PLOT_NAME "kl-divergence.svg"

/* A card that its owner has edited stays, with a warning. */
nw_status nw_write_shelf_card(const nw_shelf_record *record);

/* A whole SVG of KL divergence against size, for an array of scored rows by rising size. */
void nw_draw_shelf_plot(FILE *picture, const json_t *rows);
