/* Where a text can be cut without changing its ids. That is what lets it stream, and be shared by threads. */
#include "text/tokenizer/parts.h"

/* A run after which every well-known word pattern ends a match, and does so whether or not the text goes on:
 * letters, digits, or signs before a space. Each run is passed once, so an enormous word costs little.
 * Kimi's runs of Han may mix letters, numbers and signs. */
static const char word_end[] =
    "\\p{L}++(*SKIP)(?=[^\\p{M}'\\p{Han}])|\\p{N}++(*SKIP)(?:(?<!\\p{Han})|(?!\\p{Han}))|\\s++(*SKIP)(*FAIL)|"
    "[^\\s\\p{L}\\p{N}]++(*SKIP)(?= )";

nw_status nw_cuts_prepare(nw_tokenizer *tokenizer)
{
    bool sees_words = false, sees_runs = false, rewrites = false;
    for (int i = 0; i < tokenizer->normalizer_count; i++) {
        /* can_cut judges NFC by the characters of the raw text. */
        if (tokenizer->normalizers[i].kind == NW_NFC && rewrites)
            return NW_OK;
        rewrites |= tokenizer->normalizers[i].kind == NW_REPLACE;
    }
    for (int i = 0; i < tokenizer->splitter_count; i++) {
        const nw_splitter *splitter = &tokenizer->splitters[i];
        /* A prefix on every piece of an earlier step would depend on whether a cut also starts such a piece.
         */
        if (splitter->reach == NW_SEES_ANYTHING || (i > 0 && splitter->prefix == NW_PREFIX_ALWAYS))
            return NW_OK;
        sees_words |= splitter->reach == NW_SEES_WORDS;
        sees_runs |= splitter->reach == NW_SEES_RUNS;
        rewrites |= splitter->marker != ' ';
    }
    if (!sees_words && !sees_runs && tokenizer->bpe.has_junctions)
        tokenizer->cuts = NW_CUT_BETWEEN_MERGES;
    if (!sees_words || rewrites)
        return NW_OK;
    tokenizer->cuts = NW_CUT_AFTER_WORDS;
    return nw_pattern_compile((nw_text){word_end, sizeof word_end - 1}, false, &tokenizer->word_end);
}

nw_status nw_cuts_avoid(nw_tokenizer *tokenizer, nw_text added_token, bool single_word)
{
    int32_t left = NW_TOKEN_EDGE;
    for (int64_t at = 0; at < added_token.size;) {
        int32_t right = nw_utf8_next(added_token.bytes, &at);
        if (left != NW_TOKEN_EDGE || single_word)
            NW_TRY(nw_pair_map_set(&tokenizer->added_neighbours, left, right, (nw_pair){0}));
        left = right;
    }
    return nw_pair_map_set(&tokenizer->added_neighbours, left, NW_TOKEN_EDGE, (nw_pair){0});
}

/* An added token may swallow the white space beside it, and the text after one starts a new piece. */
static bool may_touch_added(const nw_tokenizer *tokenizer, nw_pair around)
{
    const nw_pair_map *neighbours = &tokenizer->added_neighbours;
    return nw_is_space(around.first) || nw_pair_map_find(neighbours, around.first, around.second) ||
           nw_pair_map_find(neighbours, around.first, NW_TOKEN_EDGE) ||
           nw_pair_map_find(neighbours, NW_TOKEN_EDGE, around.second);
}

static nw_pair replace(nw_pair around, int32_t from, int32_t to)
{
    return (nw_pair){around.first == from ? to : around.first, around.second == from ? to : around.second};
}

/* `raw` is the two characters around the cut, and `following` the one after them. */
static bool can_cut(const nw_tokenizer *tokenizer, nw_pair raw, int32_t following)
{
    nw_pair normalized = raw;
    for (int i = 0; i < tokenizer->normalizer_count; i++) {
        const nw_normalizer *step = &tokenizer->normalizers[i];
        if (step->kind == NW_REPLACE)
            normalized = replace(normalized, step->from, step->to);
        if (step->kind == NW_NFC && !(nw_nfc_leaves_alone(raw.first) && nw_nfc_leaves_alone(raw.second) &&
                                      nw_nfc_leaves_alone(following)))
            return false;
    }
    nw_pair marked = normalized;
    for (int i = 0; i < tokenizer->splitter_count; i++)
        marked = replace(marked, ' ', tokenizer->splitters[i].marker);
    if (tokenizer->cuts == NW_CUT_BETWEEN_MERGES &&
        !nw_bpe_separable(&tokenizer->bpe, marked.first, marked.second))
        return false;
    return !may_touch_added(tokenizer, raw) && !may_touch_added(tokenizer, normalized);
}

nw_status nw_find_cut(nw_encoder *encoder, nw_text text, int64_t from, int64_t *cut)
{
    const nw_tokenizer *tokenizer = encoder->tokenizer;
    *cut = 0;
    int64_t at = from;
    while (at < text.size && nw_utf8_is_trailing(text.bytes[at]))
        at++;
    nw_pair refused = {-1, -1};
    int32_t refused_following = -1;
    while (tokenizer->cuts != NW_CUT_NOWHERE && at < text.size) {
        int64_t start;
        if (tokenizer->cuts == NW_CUT_AFTER_WORDS)
            NW_TRY(nw_pattern_find(tokenizer->word_end, encoder->matcher, text, at, &start, &at));
        else
            nw_utf8_next(text.bytes, &at);
        if (at == text.size)
            break;
        int64_t next = at;
        nw_pair around = {nw_utf8_before(text.bytes, at), nw_utf8_next(text.bytes, &next)};
        if (next == text.size)
            break;
        int32_t following = nw_utf8_at(text.bytes, next);
        /* A long run of one character is judged once. */
        if (around.first == refused.first && around.second == refused.second &&
            following == refused_following)
            continue;
        if (can_cut(tokenizer, around, following)) {
            *cut = at;
            break;
        }
        refused = around;
        refused_following = following;
    }
    return NW_OK;
}
