/* The ids that llama.cpp gives a text under the keys that we write. It reads few of tokenizer.json's
 * settings, and has ways of its own. All calls are local. */
#pragma once

#include "store/gguf/gguf.h"
#include "text/tokenizer/added.h"
#include "text/tokenizer/outline.h"

typedef struct {
    const nw_tokenizer *tokenizer; /* borrowed */
    nw_outline outline;
    int64_t count;        /* of tokens in the file */
    bool whole_words;     /* of the pre-tokenizer that the file names */
    const float *scores;  /* [count], borrowed; NULL for a byte-level tokenizer */
    nw_added_set cut_out; /* the tokens that it finds in a text before anything else */
} nw_llama_tokenizer;

static inline bool nw_llama_cuts_out(int32_t token_type)
{
    return token_type == NW_GGUF_TOKEN_CONTROL || token_type == NW_GGUF_TOKEN_USER_DEFINED ||
           token_type == NW_GGUF_TOKEN_UNKNOWN;
}

/* Spellings that it cuts out of a text in any vocabulary, up to a NULL. */
extern const char *const nw_llama_control_spellings[];

/* Given the fields above `cut_out`, and the tokens' types[count]. Free `cut_out` whatever the status. */
nw_status nw_llama_tokenizer_prepare(nw_llama_tokenizer *llama, const int32_t *types, bool strips_like_phi3);

/* Appends the ids of a short text, without BOS and EOS. */
nw_status nw_llama_tokenize(const nw_llama_tokenizer *llama, nw_text text, nw_tokens *tokens);
