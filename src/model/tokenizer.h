/* Finding a model's tokenizer. */
#pragma once

#include "text/tokenizer/tokenizer.h"

/* Local. The tokenizer of a Hugging Face folder or a store. */
nw_status nw_load_tokenizer(const char *model, nw_tokenizer **tokenizer);
