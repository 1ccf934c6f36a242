/* Kimi's tiktoken.model, which has a line for each token: its bytes in base64, and its rank. */
#pragma once

#include "text/tokenizer/parts.h"

/* Fills a zeroed tokenizer. The file has no pattern, so Kimi's is taken. `config` is tokenizer_config.json,
 * which names the special tokens, or NULL. */
nw_status nw_tiktoken_build(nw_tokenizer *tokenizer, nw_text file, const json_t *config);
