/* A Hugging Face tokenizer.json. */
#pragma once

#include <jansson.h>

#include "base/status.h"

typedef struct nw_tokenizer nw_tokenizer;

/* A growing list of ids. Start from {0}; free `ids` with free(). */
typedef struct {
    int32_t *ids;
    int64_t count, capacity;
} nw_tokens;

nw_status nw_tokens_append(nw_tokens *tokens, const int32_t *ids, int64_t count);

/* The files that add to tokenizer.json, from nw_tokenizer_settings_parse. Any may be NULL, and the last
 * two are older forms of the added_tokens_decoder in the first. */
typedef struct {
    json_t *config;         /* tokenizer_config.json */
    json_t *special_tokens; /* special_tokens_map.json */
    json_t *added_tokens;   /* added_tokens.json */
} nw_tokenizer_settings;

/* From the bytes of tokenizer.json. `file_name` is the model's path, for messages. */
nw_status nw_tokenizer_parse(const char *json, int64_t json_size, const nw_tokenizer_settings *settings,
                             const char *file_name, nw_tokenizer **tokenizer);
/* The same from Kimi's tiktoken.model. */
nw_status nw_tokenizer_parse_tiktoken(const char *bytes, int64_t size, const nw_tokenizer_settings *settings,
                                      const char *file_name, nw_tokenizer **tokenizer);
void nw_tokenizer_free(nw_tokenizer *tokenizer);

/* Some of Mistral's files cut words by Llama 3's pattern in place of Tekken's. The second call needs the
 * first to hold. */
bool nw_tokenizer_has_llama3_pattern(nw_tokenizer *tokenizer);
nw_status nw_tokenizer_use_tekken_pattern(nw_tokenizer *tokenizer);

/* A JSON object of settings from the file `name` of that model, with every number as a real. The caller owns
 * *settings, after a failure too. */
nw_status nw_tokenizer_settings_parse(const char *bytes, int64_t size, const char *file_name,
                                      const char *name, json_t **settings);

/* Appends the ids of UTF-8 text. `add_special` applies the tokenizer's own BOS rule; text that starts with
 * the BOS token gets no second one. Several threads may encode at once. */
nw_status nw_tokenizer_encode(const nw_tokenizer *tokenizer, const char *text, int64_t size, bool add_special,
                              nw_tokens *tokens);

/* The text of ids, without special tokens, NUL-terminated, for free(). The text of a prefix of the ids is a
 * prefix of it, and may end inside a character. */
nw_status nw_tokenizer_decode(const nw_tokenizer *tokenizer, const int32_t *ids, int64_t count, char **text,
                              int64_t *size);

/* The id that `add_special` puts first, or -1. */
int32_t nw_tokenizer_bos(const nw_tokenizer *tokenizer);
/* One more than the largest id. */
int64_t nw_tokenizer_size(const nw_tokenizer *tokenizer);
