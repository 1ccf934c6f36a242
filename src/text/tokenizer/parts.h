/* What a tokenizer is made of. Private to this folder. */
#pragma once

#include "text/tokenizer/added.h"
#include "text/tokenizer/bpe.h"
#include "text/tokenizer/pattern.h"

enum {
    NW_MAX_STEPS = 16,       /* of each kind */
    NW_TOKEN_EDGE = 0x110000 /* stands for the start or the end of an added token, among characters */
};

typedef struct {
    enum { NW_NFC, NW_PREPEND, NW_REPLACE } kind;
    int32_t from, to; /* characters; `to` is also what is prepended */
} nw_normalizer;

typedef enum { NW_PREFIX_NEVER, NW_PREFIX_FIRST, NW_PREFIX_ALWAYS } nw_prefix_scheme;

/* What becomes of the delimiters that a pattern finds. */
typedef enum { NW_ISOLATED, NW_REMOVED, NW_WITH_PREVIOUS, NW_WITH_NEXT, NW_CONTIGUOUS } nw_behavior;

/* Every pre-tokenizer is this: change spaces to a marker, put one in front, and split by a pattern. */
typedef struct {
    int32_t marker;
    nw_prefix_scheme prefix;
    nw_pattern *pattern; /* may be NULL */
    nw_behavior behavior;
    bool invert;
    /* How far the pattern looks: at one character, at runs that end where words do, at words as the
     * well-known patterns do, or who knows. */
    enum { NW_SEES_CHARACTERS, NW_SEES_RUNS, NW_SEES_WORDS, NW_SEES_ANYTHING } reach;
} nw_splitter;

struct nw_tokenizer {
    nw_normalizer normalizers[NW_MAX_STEPS];
    nw_splitter splitters[NW_MAX_STEPS];
    int normalizer_count, splitter_count;
    bool byte_level;
    nw_bpe bpe;
    nw_added_set raw_added, normalized_added;
    int32_t bos;
    int32_t appended[NW_MAX_STEPS]; /* what the post-processor ends a text with, which we never add */
    int appended_count;

    struct {
        bool byte_level, byte_fallback, strip_space;
        int32_t marker;
    } decoder;

    /* Where a text can be cut so that its parts are tokenized apart. */
    enum { NW_CUT_NOWHERE, NW_CUT_AFTER_WORDS, NW_CUT_BETWEEN_MERGES } cuts;
    nw_pattern *word_end;
    nw_pair_map added_neighbours; /* the pairs of characters that are neighbours in some added token */
};

/* What comes before a piece of text: nothing, the rest of the same piece, or another piece. */
typedef enum { NW_AT_START, NW_AT_CUT, NW_AT_PIECE } nw_edge;

/* The steps of tokenizer.json's "normalizer", "pre_tokenizer", "post_processor" and "decoder". */
nw_status nw_parse_steps(nw_tokenizer *tokenizer, const json_t *root);

/* The entries of tokenizer.json's "added_tokens". */
nw_status nw_add_listed_tokens(nw_tokenizer *tokenizer, const json_t *entries);
/* After those: the tokens that only the settings have, and their rule for BOS. */
nw_status nw_apply_settings(nw_tokenizer *tokenizer, const nw_tokenizer_settings *settings);

/* *text is replaced, and may then lie in either buffer. */
nw_status nw_normalize_text(const nw_tokenizer *tokenizer, nw_edge edge, nw_buffer buffers[2], nw_text *text);

/* One thread's state. */
typedef struct {
    const nw_tokenizer *tokenizer;
    nw_bpe_work *work;
    nw_matcher *matcher;
    nw_buffer normalized[2], marked[NW_MAX_STEPS];
    nw_tokens *tokens;
} nw_encoder;

/* For about `text_size` bytes in all. Closing is harmless on a zeroed struct, and is due after a failure. */
nw_status nw_encoder_open(nw_encoder *encoder, const nw_tokenizer *tokenizer, int64_t text_size);
void nw_encoder_close(nw_encoder *encoder);
/* Appends the ids of valid UTF-8, with no BOS. */
nw_status nw_encoder_run(nw_encoder *encoder, nw_text text, nw_edge edge, nw_tokens *tokens);

/* Inserts the BOS token at `start`, if the tokenizer has one and it is not there already. */
nw_status nw_ensure_bos(const nw_tokenizer *tokenizer, nw_tokens *tokens, int64_t start);

/* Once the steps are known. */
nw_status nw_cuts_prepare(nw_tokenizer *tokenizer);
nw_status nw_cuts_avoid(nw_tokenizer *tokenizer, nw_text added_token, bool single_word);
/* The first place after `from`, which may be any byte, where the text, however it goes on, can be cut without
 * changing its ids. 0 if there is none. */
nw_status nw_find_cut(nw_encoder *encoder, nw_text text, int64_t from, int64_t *cut);
