/* Where a folder's model came from, and under what licence. */
#pragma once

#include <jansson.h>

#include "base/status.h"

/* A new object of short strings, or NULL if none is known. It has "base_model" and "revision" if `path` is
 * the snapshot that the cache gave for `name`, which may be NULL; and "license", "license_name" and
 * "license_link" from the head of its model card, each of which may be a list. */
nw_status nw_folder_provenance(const char *path, const char *name, json_t **provenance);

/* One of a key's values, or NULL past the last. */
const char *nw_provenance_item(const json_t *provenance, const char *key, size_t index);

typedef struct {
    char text[2048];
} nw_provenance_text;

/* All of them; empty if there is none. */
nw_provenance_text nw_provenance_joined(const json_t *provenance, const char *key, const char *separator);
