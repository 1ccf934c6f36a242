/* Finding a model's tokenizer. All calls are local. */
#pragma once

#include "store/source.h"
#include "text/tokenizer/tokenizer.h"

/* The tokenizer of a Hugging Face folder or a store. Warns where it departs from tokenizer.json. */
nw_status nw_load_tokenizer(const char *model, nw_tokenizer **tokenizer);
/* The same for an open source, which prints nothing. *warning is NULL or a constant. */
nw_status nw_read_tokenizer(nw_source *source, nw_tokenizer **tokenizer, const char **warning);

/* One of its JSON files, with every number as a real. *settings is NULL if there is no such file, and the
 * caller's after a failure too. */
nw_status nw_read_settings(nw_source *source, const char *name, json_t **settings);
