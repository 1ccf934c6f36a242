/* What `nowag eval --json` printed, as --scores gives it to a card or a report. */
#pragma once

#include "base/paths.h"
#include "base/string_list.h"
#include "store/source.h"

/* The keys under which `nowag eval` gives the fingerprints of its model, and of that of --against. */
#define NW_SCORES_MODEL_KEY "model_fingerprint"
#define NW_SCORES_REFERENCE_KEY "reference_fingerprint"

typedef struct {
    char name[NAME_MAX + 1]; /* of the file, without its ending; it stands for the text */
    json_t *scores;
} nw_score_file;

/* Start from {0}. */
typedef struct {
    nw_score_file *items;
    int64_t count;
} nw_score_files;

/* Local. Refuses the scores of another model than `source`, and a divergence from another than its origin.
 * Free the files whatever the status. */
nw_status nw_score_files_read(nw_strings paths, nw_source *source, nw_score_files *files);
void nw_score_files_free(nw_score_files *files);
