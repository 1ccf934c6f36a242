/* What a folder of `nowag quantize` knows of itself: the settings, and each entry's file and scores. It holds
 * no time, host or path of the user's. docs/format.md specifies it. All calls are local, and for the
 * coordinator.
 *
 * An entry's row in "files" has "quant", "name" and "format" from before its work begins, so that we know
 * the file for our own. It gains "path" once that is written, and "kl" once that is scored. */
#pragma once

#include "commands/quantize/entries.h"

#define NW_SHELF_RECORD_NAME "nowag_quantize.json"

typedef struct {
    const char *folder; /* borrowed */
    json_t *root;
} nw_shelf_record;

/* Takes up the folder's record, which the caller has a claim on, or starts one; and saves it. `facts` has the
 * "model", "steps", "provenance", "settings" and "scoring" of this job. NW_BAD_INPUT if work under other
 * settings is there, unless the job overwrites, or if a file that is not ours is in an entry's way. Free the
 * root whatever the status. */
nw_status nw_shelf_record_open(const nw_job *job, const json_t *facts, const nw_quantize_entry *entries,
                               nw_shelf_record *record);
/* Only reads it. The root stays NULL if the folder has none. */
nw_status nw_shelf_record_read(const char *folder, nw_shelf_record *record);
nw_status nw_shelf_record_save(const nw_shelf_record *record);

/* NULL if there is none. */
json_t *nw_shelf_row(const nw_shelf_record *record, const char *quant);

/* The path of a file that a row or the root names under `key`. */
nw_path nw_shelf_path(const nw_shelf_record *record, const json_t *object, const char *key);

static inline bool nw_is_written(const json_t *row)
{
    return json_is_string(json_object_get(row, "path"));
}

static inline bool nw_is_scored(const json_t *row)
{
    return json_is_number(json_object_get(row, "kl"));
}

/* Names the first store in the work folder of an entry that is not written, or gives NULL. */
nw_status nw_find_unfinished(const nw_shelf_record *record, const char **quant);
