/* The spellings of tokens, and their ids. Start from {0}. */
#pragma once

#include "parse/unicode.h"
#include "text/tokenizer/pair_map.h"

enum { NW_MAX_TOKEN_ID = (1 << 22) - 1, NW_MAX_TOKEN_BYTES = 4096 };

typedef struct {
    int64_t start; /* in `spellings` */
    int32_t size;  /* 0 for an id that no token has */
    bool is_added, is_special, is_normalized;
} nw_token_entry;

typedef struct {
    nw_buffer spellings;
    nw_token_entry *entries; /* [count], by id */
    int64_t count, capacity;
    nw_pair_map by_hash, added_by_hash;
} nw_vocabulary;

/* Gives `id` its spelling, which an earlier id then loses. A token that is not `in_model` was only added, and
 * no merge makes it. */
nw_status nw_vocabulary_add(nw_vocabulary *vocabulary, nw_text spelling, int64_t id, bool in_model);
/* Among the model's own tokens, and among all. -1 if absent. */
int32_t nw_vocabulary_find(const nw_vocabulary *vocabulary, nw_text spelling);
int32_t nw_vocabulary_find_any(const nw_vocabulary *vocabulary, nw_text spelling);
/* Empty for an unknown id. */
nw_text nw_vocabulary_spelling(const nw_vocabulary *vocabulary, int32_t id);
void nw_vocabulary_free(nw_vocabulary *vocabulary);

/* Byte-level vocabularies spell each byte as one printable character. The inverse is -1 for any other. */
int32_t nw_byte_to_character(uint8_t byte);
int nw_character_to_byte(int32_t character);

/* The byte that a token spelt "<0xNN>" stands for, or -1. */
int nw_fallback_byte(nw_text spelling);
