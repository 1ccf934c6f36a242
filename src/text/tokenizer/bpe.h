/* Byte-pair encoding: the "model" of a tokenizer.json, which turns one word into ids. */
#pragma once

#include <jansson.h>

#include "text/tokenizer/tokenizer.h"
#include "text/tokenizer/vocabulary.h"

enum { NW_COMMON_CHARACTERS = 0x200 };

typedef struct {
    nw_vocabulary vocabulary;
    nw_pair_map merges;    /* (left id, right id) to (rank, merged id) */
    nw_pair_map junctions; /* the pairs of characters that some merge joins */
    int32_t common_ids[NW_COMMON_CHARACTERS];
    int32_t fallback_ids[256];
    int32_t unknown_id; /* like those, -1 where there is none */
    int32_t listed_merges;
    bool byte_level, byte_fallback, fuse_unknown, ignore_merges;
    bool spells_everything; /* every byte has a fallback token, or is a token itself */
    bool has_junctions;     /* `junctions` tells the whole truth */
} nw_bpe;

/* `bpe` starts zeroed, and is to be freed even after a failure. Its parts are then given in this order: the
 * "model", whose "vocab" and "merges" may have been emptied; any number of pieces of the first; and, after
 * nw_bpe_end_vocabulary, of the second. */
nw_status nw_bpe_start(nw_bpe *bpe, const json_t *model, bool byte_level);
nw_status nw_bpe_add_vocabulary(nw_bpe *bpe, json_t *tokens);
nw_status nw_bpe_end_vocabulary(nw_bpe *bpe, const json_t *model);
nw_status nw_bpe_add_merges(nw_bpe *bpe, json_t *merges);
void nw_bpe_free(nw_bpe *bpe);

/* The id of a character of the vocabulary's alphabet, or -1. */
int32_t nw_bpe_character_id(const nw_bpe *bpe, int32_t character);

/* True if any word has the same ids when it is cut between these two characters. */
bool nw_bpe_separable(const nw_bpe *bpe, int32_t left, int32_t right);

/* One thread's scratch space, and its cache of words, sized for `text_size` bytes. NULL without memory. */
typedef struct nw_bpe_work nw_bpe_work;
nw_bpe_work *nw_bpe_work_create(int64_t text_size);
void nw_bpe_work_free(nw_bpe_work *work);

/* Appends the ids of a word, in time linear in its length. */
nw_status nw_bpe_encode(const nw_bpe *bpe, nw_bpe_work *work, nw_text word, nw_tokens *tokens);
