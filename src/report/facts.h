/* What a report says of a store, gathered for its sections. Figures that a store lacks are NaN. */
#pragma once

#include "base/memory.h"
#include "export/score_file.h"
#include "report/chart.h"
#include "store/source.h"

/* One linear layer, or a compressed embedding or head, whose block is NaN. */
typedef struct {
    const char *name;
    nw_layout layout;
    int kind;
    int64_t bytes;
    int64_t experts, blended; /* 0 and 0, unless it is a row that stands for experts */
    double block, error;
    double loss_before, loss_after; /* of fine-tuning its block */
    const json_t *history;          /* of K-means, as [[passes, loss], ...], or NULL */
} nw_layer_facts;

enum { NW_MOST_TABLES = 2, NW_MOST_KINDS = 3 * NW_COLOURS };

typedef struct {
    json_t *description, *grouped;
    nw_source *store;
    nw_score_files scores;
    nw_pool pool;
    int64_t blocks, blocks_done, layer_count, row_count;
    bool complete;
    nw_layer_facts *layers;                /* in the order of their blocks */
    nw_layer_facts *rows;                  /* the same, but with one for a block's experts of each kind */
    nw_layer_facts tables[NW_MOST_TABLES]; /* the embedding and the head, if compressed; `kind` is unused */
    int table_count;
    const char *kinds[NW_MOST_KINDS];
    int kind_count;
    int64_t other_bytes; /* of the tensors that are neither of those */
} nw_facts;

/* Free the facts whatever the status. */
nw_status nw_facts_gather(const char *store, nw_strings score_files, nw_facts *facts);
void nw_facts_free(nw_facts *facts);

/* NaN unless the value is a number. */
double nw_fact_number(const json_t *value);

static inline int nw_kind_colour(int kind)
{
    return kind % NW_COLOURS;
}

static inline double nw_layer_weights(const nw_layer_facts *layer)
{
    return (double)layer->layout.rows * (double)layer->layout.columns;
}
