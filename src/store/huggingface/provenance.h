/* Where a folder's model came from, and under what licence. */
#pragma once

#include <jansson.h>

/* A new object of short strings, or NULL if none is known. "base_model" and "revision" come from the folder's
 * place in the Hugging Face cache; "license", "license_name" and "license_link" from the head of its model
 * card. */
json_t *nw_folder_provenance(const char *path);
