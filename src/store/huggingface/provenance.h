/* Where a folder's model came from, and under what licence. */
#pragma once

#include <jansson.h>

#include "base/status.h"

/* A new object of short strings, or NULL if none is known. It has "base_model" and "revision" if `path` is
 * the snapshot that the cache gave for `name`, which may be NULL; and "license", "license_name" and
 * "license_link" from the head of its model card. */
nw_status nw_folder_provenance(const char *path, const char *name, json_t **provenance);
