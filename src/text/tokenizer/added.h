/* Added tokens, which are cut out of a text before anything else looks at it. */
#pragma once

#include "parse/unicode.h"
#include "text/tokenizer/pair_map.h"

typedef struct {
    int32_t id; /* -1 for none */
    bool single_word, strip_left, strip_right;
} nw_added_token;

/* A trie. Start from {0}. */
typedef struct {
    nw_pair_map edges;      /* (node, byte) to (node, 0); the root is node 0 */
    nw_added_token *tokens; /* [count]: the token that ends at each node */
    int64_t count, capacity;
    bool first_bytes[256];
} nw_added_set;

nw_status nw_added_insert(nw_added_set *set, nw_text spelling, nw_added_token token);
void nw_added_free(nw_added_set *set);

/* The longest token that starts at `start`, whose end goes to *end; or NULL. */
const nw_added_token *nw_added_longest_at(const nw_added_set *set, nw_text text, int64_t start, int64_t *end);

/* A walk through a text. Start from {0}. */
typedef struct {
    int64_t plain_start, plain_end; /* the text between the last token and this one; may be empty */
    int32_t id;                     /* this token, or -1 at the end of the text */
    int64_t searched, consumed;
} nw_added_walk;

/* Steps to the next token: the leftmost, and of those the longest. */
void nw_added_next(const nw_added_set *set, nw_text text, nw_added_walk *walk);
