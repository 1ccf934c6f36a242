/* From the user's text files to windows of tokens, in memory that does not grow with the files. */
#pragma once

#include "text/text_memory.h"
#include "text/tokenizer/tokenizer.h"

typedef struct {
    const char *const *paths; /* files, folders or patterns */
    int64_t path_count;
    const char *text_key;   /* the field of a record; NULL means "text", or another usual one */
    const char *encoding;   /* NULL means detect it */
    nw_text_memory *memory; /* NULL, or counts and limits what reading takes */
} nw_corpus;

typedef enum { NW_PICK_RANDOM, NW_PICK_FIRST } nw_pick;

typedef struct {
    int64_t length; /* tokens in a window */
    int64_t count;  /* windows wanted; 0 means all */
    /* How many to add that share no document with those. Short of such windows it takes any others, and then
     * an eighth of the wanted ones, if there are two. */
    int64_t held_out;
    bool count_is_due; /* fewer is NW_BAD_INPUT, not a warning */
    bool is_share;     /* the count is this text's part of a larger one, which a message should say */
    bool traces;       /* set `texts` */
    bool count_text;   /* go on to the end of the text, for text_tokens */
    nw_pick pick;
    uint64_t seed;
    bool draws_again; /* other random windows than that seed's usual ones, but the same to hold out */
} nw_window_request;

typedef struct {
    int32_t *ids; /* [count, length], for free(): the wanted windows, and then any that were added */
    int64_t count;
    int64_t *texts;        /* NULL, or [count] for free(): the path that the middle of each comes from */
    int64_t text_tokens;   /* of the whole corpus; set under count_text */
    int64_t reading_bytes; /* what the corpus's `memory` counted */
    int64_t picked;        /* the windows that a request with none held out would get, which come first */
    int64_t held_out;      /* these come last, and may be among those */
} nw_windows;

/* Whole windows that do not overlap. The result does not depend on the number of OpenMP threads. */
nw_status nw_windows_read(const nw_tokenizer *tokenizer, const nw_corpus *corpus,
                          const nw_window_request *request, nw_windows *windows);

/* Appends the ids of the whole corpus, as if its text were tokenized at once. */
nw_status nw_corpus_tokenize(const nw_tokenizer *tokenizer, const nw_corpus *corpus, nw_tokens *tokens);
