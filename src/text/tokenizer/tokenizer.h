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

/* From the bytes of tokenizer.json and of tokenizer_config.json, which may be NULL. `file_name` is the
 * model's path, for messages. */
nw_status nw_tokenizer_parse(const char *json, int64_t json_size, const char *config, int64_t config_size,
                             const char *file_name, nw_tokenizer **tokenizer);
void nw_tokenizer_free(nw_tokenizer *tokenizer);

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
