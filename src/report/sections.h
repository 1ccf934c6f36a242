/* The parts of the page. Each writes nothing if the store has nothing for it. */
#pragma once

#include "report/facts.h"

/* opening.c: the model, its data and its quality, and the job that made it. */
void nw_write_opening(FILE *page, const nw_facts *facts, const char *title);
void nw_write_scores(FILE *page, const nw_facts *facts);
void nw_write_runs(FILE *page, const nw_facts *facts);

/* tables.c */
void nw_write_layer_totals(FILE *page, const nw_facts *facts);
void nw_write_kinds(FILE *page, const nw_facts *facts);
void nw_write_tables(FILE *page, const nw_facts *facts);
void nw_write_sizes(FILE *page, const nw_facts *facts);
void nw_write_settings(FILE *page, const nw_facts *facts);
void nw_write_layers(FILE *page, const nw_facts *facts);

/* curves.c: an allocation, error by block, K-means and fine-tuning. */
nw_status nw_write_curves(FILE *page, const nw_facts *facts);

/* pictures.c. Refuses a `dense` model that is not the store's origin. Counts the pictures. */
nw_status nw_write_pictures(FILE *page, const nw_facts *facts, const char *dense, int *count);
