/* The folder that an export is written to. Each weight file's metadata says which export it belongs to and
 * lists the hashes of the other files, so we can tell our files from the user's without leaving a file of our
 * own. Weights are therefore written first and removed last. */
#pragma once

#include <jansson.h>

#include "base/claim.h"

/* The metadata of an export's weight files, or NULL when out of memory. `identity` stands for the weights,
 * and `small_files` maps the name of every other file to its hash. */
json_t *nw_export_metadata(uint64_t identity, const json_t *small_files);

/* Makes or takes up the folder, and claims it. Whole files of the same export are kept, unless `overwrite`.
 * NW_BAD_INPUT for a file that we did not write, or for another export without `overwrite`. */
nw_status nw_export_folder_open(const char *folder, const char *input, const json_t *metadata, bool overwrite,
                                nw_claim **claim);
