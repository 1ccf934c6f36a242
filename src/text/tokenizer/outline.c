#include "text/tokenizer/outline.h"

#include <stdlib.h>

#include "base/memory.h"
#include "text/tokenizer/parts.h"

_Static_assert((int)NW_MAX_OUTLINE_PATTERNS >= NW_MAX_STEPS, "each splitter may have a pattern");

nw_token nw_tokenizer_token(const nw_tokenizer *tokenizer, int32_t id)
{
    const nw_bpe *bpe = &tokenizer->bpe;
    const nw_text spelling = nw_vocabulary_spelling(&bpe->vocabulary, id);
    if (spelling.size == 0)
        return (nw_token){NW_TOKEN_ABSENT, spelling};
    const int byte = nw_fallback_byte(spelling);
    if (byte >= 0 && bpe->fallback_ids[byte] == id)
        return (nw_token){NW_TOKEN_BYTE, spelling};
    const nw_token_entry *entry = &bpe->vocabulary.entries[id];
    if (id == bpe->unknown_id && !bpe->byte_level && entry->is_added)
        return (nw_token){NW_TOKEN_UNKNOWN, spelling};
    return (nw_token){entry->is_special ? NW_TOKEN_SPECIAL
                      : entry->is_added ? NW_TOKEN_ADDED
                                        : NW_TOKEN_PLAIN,
                      spelling};
}

int32_t nw_tokenizer_find(const nw_tokenizer *tokenizer, nw_text spelling)
{
    return nw_vocabulary_find_any(&tokenizer->bpe.vocabulary, spelling);
}

nw_status nw_tokenizer_encode_words(const nw_tokenizer *tokenizer, nw_text text, bool whole_words,
                                    nw_tokens *tokens)
{
    nw_tokenizer bare = *tokenizer;
    bare.normalizer_count = 0;
    bare.raw_added.count = bare.normalized_added.count = 0;
    bare.bpe.ignore_merges = whole_words;
    bare.bpe.unknown_id = NW_MAX_TOKEN_ID + 1; /* which nothing merges with */
    const int64_t start = tokens->count;
    NW_TRY(nw_tokenizer_encode(&bare, text.bytes, text.size, false, tokens));
    const int64_t end = tokens->count;
    tokens->count = start;
    for (int64_t at = start; at < end; at++)
        if (tokens->ids[at] != bare.bpe.unknown_id)
            tokens->ids[tokens->count++] = tokens->ids[at];
    return NW_OK;
}

static int by_rank(const void *first, const void *second)
{
    return ((const nw_merge *)first)->rank - ((const nw_merge *)second)->rank;
}

nw_status nw_tokenizer_merges(const nw_tokenizer *tokenizer, nw_merge **merges, int64_t *count)
{
    const nw_pair_map *map = &tokenizer->bpe.merges;
    *count = 0;
    *merges = nw_alloc(map->count + 1, sizeof **merges);
    if (!*merges)
        return NW_FAILED;
    for (const nw_pair_slot *slot = map->slots; *count < map->count; slot++)
        if (slot->key != 0) {
            const nw_pair halves = nw_pair_of_slot(slot);
            (*merges)[(*count)++] =
                (nw_merge){halves.first, halves.second, slot->value.second, slot->value.first};
        }
    qsort(*merges, (size_t)*count, sizeof **merges, by_rank);
    return NW_OK;
}

static bool has_touchy_token(const nw_added_set *set)
{
    for (int64_t node = 0; node < set->count; node++)
        if (set->tokens[node].single_word || set->tokens[node].strip_left || set->tokens[node].strip_right)
            return true;
    return false;
}

static const char *outline_byte_level(const nw_tokenizer *tokenizer, nw_outline *outline)
{
    for (int i = 0; i < tokenizer->normalizer_count; i++) {
        if (tokenizer->normalizers[i].kind != NW_NFC)
            return "a Prepend or Replace normalizer before ByteLevel";
        outline->nfc = true;
    }
    for (int i = 0; i < tokenizer->splitter_count; i++) {
        const nw_splitter *splitter = &tokenizer->splitters[i];
        if (splitter->marker != ' ')
            return "Metaspace before ByteLevel";
        if (splitter->prefix != NW_PREFIX_NEVER)
            return "ByteLevel with add_prefix_space";
        if (!splitter->pattern)
            continue;
        /* The patterns for words match all of a text, so keeping only their matches loses nothing. */
        if (splitter->behavior != NW_ISOLATED && splitter->reach != NW_SEES_WORDS)
            return "a Split whose behavior is not Isolated";
        if (!nw_pattern_expression(splitter->pattern))
            return "a Split at a String";
        outline->patterns[outline->pattern_count++] = nw_pattern_expression(splitter->pattern);
    }
    return NULL;
}

static bool merges_across_spaces(const nw_bpe *bpe)
{
    for (int64_t at = 0; at < bpe->junctions.capacity; at++)
        if (bpe->junctions.slots[at].key != 0 &&
            nw_pair_of_slot(&bpe->junctions.slots[at]).second == NW_SPACE_MARKER)
            return true;
    return false;
}

static const char *outline_sentencepiece(const nw_tokenizer *tokenizer, nw_outline *outline)
{
    bool marks_spaces = false;
    for (int i = 0; i < tokenizer->normalizer_count; i++) {
        const nw_normalizer *step = &tokenizer->normalizers[i];
        if (step->kind == NW_REPLACE && step->from == ' ' && step->to == NW_SPACE_MARKER)
            marks_spaces = true;
        else if (step->kind == NW_PREPEND && step->to == NW_SPACE_MARKER && !outline->space_prefix)
            outline->space_prefix = true;
        else
            return "a normalizer that does more than mark spaces, without ByteLevel";
    }
    for (int i = 0; i < tokenizer->splitter_count; i++) {
        const nw_splitter *splitter = &tokenizer->splitters[i];
        /* Gemma's splits at spaces, of which none are left. */
        if (marks_spaces && splitter->marker == ' ' && splitter->reach == NW_SEES_CHARACTERS &&
            splitter->pattern && !nw_pattern_expression(splitter->pattern))
            continue;
        if (splitter->marker != NW_SPACE_MARKER)
            return "a Split, Digits or unusual Metaspace step without ByteLevel";
        if (splitter->pattern && merges_across_spaces(&tokenizer->bpe))
            return "Metaspace with split, and merges across spaces";
        marks_spaces = true;
        if (splitter->prefix != NW_PREFIX_NEVER && !outline->space_prefix)
            outline->space_prefix = outline->prefix_is_sparing = true;
    }
    if (!marks_spaces)
        return "BPE with neither ByteLevel nor marked spaces";
    return tokenizer->bpe.spells_everything ? NULL : "BPE with neither ByteLevel nor byte_fallback";
}

nw_outline nw_tokenizer_outline(const nw_tokenizer *tokenizer)
{
    nw_outline outline = {.byte_level = tokenizer->byte_level,
                          .appended = tokenizer->appended,
                          .appended_count = tokenizer->appended_count,
                          .whole_words = tokenizer->bpe.ignore_merges,
                          .touchy_additions = has_touchy_token(&tokenizer->raw_added) ||
                                              has_touchy_token(&tokenizer->normalized_added)};
    outline.oddity = tokenizer->byte_level ? outline_byte_level(tokenizer, &outline)
                                           : outline_sentencepiece(tokenizer, &outline);
    return outline;
}
