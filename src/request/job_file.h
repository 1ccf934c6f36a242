/* Job files: options in YAML. */
#pragma once

#include <jansson.h>

#include "base/status.h"

#define NW_KEY_INCLUDE "include"
#define NW_KEY_MATRICES "matrices"
#define NW_KEY_MATCH "match"

/* Local. Reads a job file and those that it includes, and checks every key and value. `encoding`, which may
 * be NULL, is tried where a file's own cannot be told.
 *
 * *values, which the caller owns, maps each option's name to an array of strings. Under NW_KEY_MATRICES is an
 * array of such objects, each with a pattern as the string NW_KEY_MATCH. */
nw_status nw_job_file_read(const char *path, const char *encoding, json_t **values);
