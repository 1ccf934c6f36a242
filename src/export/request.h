/* What a user can ask of an export. Strings and lists are borrowed. */
#pragma once

#include <stdbool.h>

#include "base/string_list.h"

typedef struct {
    const char *model;      /* a store, or a Hugging Face folder */
    const char *model_name; /* NULL, or the name on the hub that it was given by */
    const char *output;
    bool overwrite;
    int64_t memory; /* the budget in bytes, or 0 */

    int format; /* a place in nw_folder_format_names */
    int dtype;  /* an nw_dtype, or -1 for the source's */
    const char *card, *base_model;
    const char *modelfile; /* NULL, or where Ollama's Modelfile for a GGUF goes */
    nw_strings scores;
    int64_t split; /* most bytes in a part of a GGUF; 0 for one file */
} nw_export_request;
