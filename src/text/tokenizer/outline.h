/* What a tokenizer is made of, for writing it in another program's terms. Texts are borrowed from it. */
#pragma once

#include "parse/unicode.h"
#include "text/tokenizer/tokenizer.h"

typedef enum {
    NW_TOKEN_ABSENT, /* no token has the id */
    NW_TOKEN_PLAIN,
    NW_TOKEN_BYTE,    /* "<0xNN>", for a character that the vocabulary lacks */
    NW_TOKEN_UNKNOWN, /* added, and put for a character that has no token */
    NW_TOKEN_ADDED,
    NW_TOKEN_SPECIAL, /* added, and left out of decoded text */
} nw_token_kind;

typedef struct {
    nw_token_kind kind;
    nw_text spelling;
} nw_token;

/* Any id may be asked for. */
nw_token nw_tokenizer_token(const nw_tokenizer *tokenizer, int32_t id);
/* The id of a token, added or not, or -1. */
int32_t nw_tokenizer_find(const nw_tokenizer *tokenizer, nw_text spelling);

/* Appends the ids that the patterns and the merges alone give a text, without added tokens or a normalizer. A
 * byte that has no token is left out, and keeps its neighbours apart. */
nw_status nw_tokenizer_encode_words(const nw_tokenizer *tokenizer, nw_text text, bool whole_words,
                                    nw_tokens *tokens);

typedef struct {
    int32_t left, right, merged, rank;
} nw_merge;

/* In the order in which they apply. *merges is for nw_free. */
nw_status nw_tokenizer_merges(const nw_tokenizer *tokenizer, nw_merge **merges, int64_t *count);

enum { NW_MAX_OUTLINE_PATTERNS = 16, NW_SPACE_MARKER = 0x2581 };

/* One of two schemes. A byte-level tokenizer cuts text by patterns. SentencePiece's spells a space as
 * NW_SPACE_MARKER, merges across the whole text, and has a token for every byte. */
typedef struct {
    const char *oddity; /* NULL, or the step that fits neither scheme; then the rest means nothing */
    bool byte_level;
    bool nfc;
    bool whole_words;        /* a word that is a token is taken without merging */
    bool touchy_additions;   /* some added token takes the spaces beside it, or must be a word by itself */
    bool space_prefix;       /* SentencePiece: a space is put before the text */
    bool prefix_is_sparing;  /* but not before another space, or not after an added token */
    const int32_t *appended; /* [appended_count]: the ids that end each text */
    int appended_count;
    int pattern_count; /* byte-level: regular expressions, each of which cuts out its matches */
    const char *patterns[NW_MAX_OUTLINE_PATTERNS];
} nw_outline;

nw_outline nw_tokenizer_outline(const nw_tokenizer *tokenizer);
