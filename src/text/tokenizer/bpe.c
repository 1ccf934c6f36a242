#include "text/tokenizer/bpe.h"

#include <stdlib.h>
#include <string.h>

#include "base/hash.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "text/heap.h"

enum {
    BLOCK_SYMBOLS = 256, /* a long word is merged this many symbols at a time */
    CACHED_BYTES = 26,
    CACHED_IDS = 9,
    MOST_CACHED_WORDS = 1 << 15,
    SPACE_MARKER = 0x2581,
};

/* One cache line. */
typedef struct {
    uint8_t size, count;
    char bytes[CACHED_BYTES];
    int32_t ids[CACHED_IDS];
} cached_word;

/* A token in the making, at the place of its first symbol. */
typedef struct {
    int32_t id, previous, next;
    nw_pair merge; /* with the next one: (rank, merged id); the rank is -1 if there is none */
} node;

struct nw_bpe_work {
    cached_word *cache;
    uint64_t cache_mask;
    nw_tokens symbols; /* the word before any merge */
    nw_tokens starts;  /* the first symbol of each of its tokens */
    struct {
        node *items;
        int64_t capacity;
    } nodes;
    nw_heap queue; /* rank << 32 | place, so that the leftmost wins a tie */
    nw_buffer spelling;
};

nw_bpe_work *nw_bpe_work_create(int64_t text_size)
{
    int64_t words = 1;
    while (words < MOST_CACHED_WORDS && words < text_size / 8)
        words *= 2;
    nw_bpe_work *work = nw_alloc(1, sizeof *work);
    if (!work)
        return NULL;
    work->cache_mask = (uint64_t)words - 1;
    work->cache = nw_alloc(words, sizeof *work->cache);
    if (work->cache)
        return work;
    nw_free(work);
    return NULL;
}

void nw_bpe_work_free(nw_bpe_work *work)
{
    if (!work)
        return;
    nw_free(work->cache);
    free(work->symbols.ids);
    free(work->starts.ids);
    free(work->nodes.items);
    free(work->queue.keys);
    free(work->spelling.bytes);
    nw_free(work);
}

int32_t nw_bpe_character_id(const nw_bpe *bpe, int32_t character)
{
    if (character < NW_COMMON_CHARACTERS)
        return bpe->common_ids[character];
    char bytes[4];
    return nw_vocabulary_find(&bpe->vocabulary, nw_utf8_spell(character, bytes));
}

bool nw_bpe_separable(const nw_bpe *bpe, int32_t left, int32_t right)
{
    if (bpe->byte_level) {
        char bytes[4];
        int64_t size = nw_utf8_spell(left, bytes).size;
        left = nw_byte_to_character((uint8_t)bytes[size - 1]);
        right = nw_byte_to_character((uint8_t)nw_utf8_spell(right, bytes).bytes[0]);
    }
    if (!bpe->has_junctions || nw_pair_map_find(&bpe->junctions, left, right))
        return false;
    /* Unknown characters fuse with each other, or vanish and let their neighbours meet. */
    return bpe->spells_everything ||
           (nw_bpe_character_id(bpe, left) >= 0 && nw_bpe_character_id(bpe, right) >= 0);
}

static int32_t next_character(const nw_bpe *bpe, nw_text word, int64_t *at)
{
    return bpe->byte_level ? nw_byte_to_character((uint8_t)word.bytes[(*at)++])
                           : nw_utf8_next(word.bytes, at);
}

/* Spells a character as byte tokens, if the vocabulary has all that it takes. */
static bool add_fallback(const nw_bpe *bpe, int32_t character, nw_tokens *symbols)
{
    char bytes[4];
    int64_t size = nw_utf8_spell(character, bytes).size;
    for (int64_t i = 0; i < size; i++) {
        int32_t id = bpe->fallback_ids[(uint8_t)bytes[i]];
        if (id < 0)
            return false;
        symbols->ids[symbols->count + i] = id;
    }
    symbols->count += size;
    return true;
}

static nw_status find_symbols(const nw_bpe *bpe, nw_text word, nw_tokens *symbols)
{
    symbols->count = 0;
    bool unknown_waits = false;
    for (int64_t at = 0; at < word.size;) {
        NW_TRY(NW_RESERVE(symbols, ids, symbols->count + 5));
        int32_t character = next_character(bpe, word, &at), id = nw_bpe_character_id(bpe, character);
        if (id < 0 && add_fallback(bpe, character, symbols))
            continue;
        if (unknown_waits && (id >= 0 || !bpe->fuse_unknown))
            symbols->ids[symbols->count++] = bpe->unknown_id;
        if (id >= 0)
            symbols->ids[symbols->count++] = id;
        unknown_waits = id < 0 && bpe->unknown_id >= 0;
    }
    if (unknown_waits)
        symbols->ids[symbols->count++] = bpe->unknown_id;
    return NW_OK;
}

static void offer_merge(const nw_bpe *bpe, nw_bpe_work *work, int32_t place, int32_t count)
{
    node *nodes = work->nodes.items, *left = &nodes[place];
    const nw_pair *merge =
        left->next < count ? nw_pair_map_find(&bpe->merges, left->id, nodes[left->next].id) : NULL;
    left->merge = merge ? *merge : (nw_pair){-1, -1};
    if (merge)
        nw_heap_push(&work->queue, (uint64_t)merge->first << 32 | (uint64_t)place);
}

/* Plain byte-pair encoding of `count` symbols. The result is the list that starts at node 0. */
static nw_status merge_symbols(const nw_bpe *bpe, nw_bpe_work *work, const int32_t *symbols, int32_t count)
{
    NW_TRY(NW_RESERVE(&work->nodes, items, count));
    NW_TRY(NW_RESERVE(&work->queue, keys, 2 * (int64_t)count));
    node *nodes = work->nodes.items;
    for (int32_t place = 0; place < count; place++)
        nodes[place] = (node){.id = symbols[place], .previous = place - 1, .next = place + 1};
    for (int32_t place = 0; place < count; place++)
        offer_merge(bpe, work, place, count);
    while (work->queue.count > 0) {
        uint64_t key = nw_heap_pop(&work->queue);
        int32_t place = (int32_t)(key & UINT32_MAX);
        node *left = &nodes[place];
        if (left->merge.first != (int32_t)(key >> 32))
            continue;
        nodes[left->next].merge.first = -1;
        left->id = left->merge.second;
        left->next = nodes[left->next].next;
        if (left->next < count)
            nodes[left->next].previous = place;
        offer_merge(bpe, work, place, count);
        if (left->previous >= 0)
            offer_merge(bpe, work, left->previous, count);
    }
    return NW_OK;
}

/* Tokens are the encoding of a word exactly when each two neighbours are the encoding of their own symbols.
 * So the encoding of a prefix is extended by merging its last tokens again with the new symbols: if the first
 * of those tokens comes out unchanged, all before it stand. */
static nw_status merge_in_blocks(const nw_bpe *bpe, nw_bpe_work *work, nw_tokens *tokens)
{
    nw_tokens *starts = &work->starts;
    int64_t base = tokens->count;
    starts->count = 0;
    for (int64_t end = 0; end < work->symbols.count;) {
        end = nw_min(end + BLOCK_SYMBOLS, work->symbols.count);
        int64_t kept;
        int32_t start;
        for (int64_t redone = 2;; redone *= 2) {
            kept = nw_max(0, starts->count - redone);
            start = kept > 0 ? starts->ids[kept] : 0;
            NW_TRY(merge_symbols(bpe, work, work->symbols.ids + start, (int32_t)(end - start)));
            if (kept == 0 || start + work->nodes.items[0].next == starts->ids[kept + 1])
                break;
        }
        NW_TRY(NW_RESERVE(starts, ids, kept + end - start));
        NW_TRY(NW_RESERVE(tokens, ids, base + kept + end - start));
        for (int32_t place = 0; place < end - start; place = work->nodes.items[place].next, kept++) {
            starts->ids[kept] = start + place;
            tokens->ids[base + kept] = work->nodes.items[place].id;
        }
        starts->count = kept;
        tokens->count = base + kept;
    }
    return NW_OK;
}

static nw_status encode_afresh(const nw_bpe *bpe, nw_bpe_work *work, nw_text word, nw_tokens *tokens)
{
    if (bpe->ignore_merges && word.size <= NW_MAX_TOKEN_BYTES) {
        work->spelling.size = 0;
        for (int64_t at = 0; at < word.size;)
            NW_TRY(nw_utf8_append(&work->spelling, next_character(bpe, word, &at)));
        int32_t id = nw_vocabulary_find(&bpe->vocabulary, nw_buffer_text(&work->spelling));
        if (id >= 0)
            return nw_tokens_append(tokens, &id, 1);
    }
    NW_TRY(find_symbols(bpe, word, &work->symbols));
    return merge_in_blocks(bpe, work, tokens);
}

static nw_status encode_cached(const nw_bpe *bpe, nw_bpe_work *work, nw_text word, nw_tokens *tokens)
{
    if (word.size > CACHED_BYTES)
        return encode_afresh(bpe, work, word, tokens);
    cached_word *cached = &work->cache[nw_hash(word.bytes, (size_t)word.size, 0) & work->cache_mask];
    if (cached->size == word.size && memcmp(cached->bytes, word.bytes, (size_t)word.size) == 0)
        return nw_tokens_append(tokens, cached->ids, cached->count);
    int64_t base = tokens->count;
    NW_TRY(encode_afresh(bpe, work, word, tokens));
    int64_t count = tokens->count - base;
    if (count > 0 && count <= CACHED_IDS) {
        cached->size = (uint8_t)word.size;
        cached->count = (uint8_t)count;
        memcpy(cached->bytes, word.bytes, (size_t)word.size);
        memcpy(cached->ids, tokens->ids + base, (size_t)count * sizeof *cached->ids);
    }
    return NW_OK;
}

nw_status nw_bpe_encode(const nw_bpe *bpe, nw_bpe_work *work, nw_text word, nw_tokens *tokens)
{
    /* SentencePiece vocabularies get a whole text as one word. Its parts are what the cache can hold. */
    int64_t start = 0;
    for (int64_t at = 0, previous = -1; !bpe->byte_level && at < word.size;) {
        int64_t end = at;
        int32_t character = nw_utf8_next(word.bytes, &at);
        if (character == SPACE_MARKER && end > 0 && nw_bpe_separable(bpe, (int32_t)previous, character)) {
            NW_TRY(encode_cached(bpe, work, nw_text_slice(word, start, end), tokens));
            start = end;
        }
        previous = character;
    }
    return encode_cached(bpe, work, nw_text_slice(word, start, word.size), tokens);
}
