#include "text/tokenizer/tiktoken.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "text/tokenizer/word_patterns.h"

/* Kimi's own code puts this many special tokens after the file's. */
enum { SPECIAL_TOKENS = 256 };

/* Spells the bytes as a byte-level vocabulary does. False unless `encoded` is base64 of a token that fits. */
static bool decode_token(nw_text encoded, char spelling[NW_MAX_TOKEN_BYTES], int64_t *size)
{
    static const char digits[] = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    while (encoded.size > 0 && encoded.bytes[encoded.size - 1] == '=')
        encoded.size--;
    uint32_t bits = 0;
    *size = 0;
    for (int64_t at = 0, held = 0; at < encoded.size; at++) {
        const char *digit = memchr(digits, encoded.bytes[at], sizeof digits - 1);
        if (!digit || *size + 4 > NW_MAX_TOKEN_BYTES)
            return false;
        bits = bits << 6 | (uint32_t)(digit - digits);
        held += 6;
        if (held >= 8) {
            held -= 8;
            *size += nw_utf8_spell(nw_byte_to_character((uint8_t)(bits >> held)), spelling + *size).size;
        }
    }
    return *size > 0;
}

static nw_status add_line(nw_vocabulary *vocabulary, nw_text line)
{
    const int64_t id = vocabulary->count;
    char spelling[NW_MAX_TOKEN_BYTES], rank[24];
    const int64_t length = snprintf(rank, sizeof rank, " %" PRId64, id), end = line.size - length;
    int64_t size = 0;
    if (end < 0 || memcmp(line.bytes + end, rank, (size_t)length) != 0 ||
        !decode_token(nw_text_slice(line, 0, end), spelling, &size))
        return nw_fail(NW_BAD_INPUT,
                       "line %" PRId64 " is not a token in base64 and the rank %" PRId64
                       "; fetch the file again",
                       id + 1, id);
    return nw_vocabulary_add(vocabulary, (nw_text){spelling, size}, id, true);
}

static nw_status add_lines(nw_vocabulary *vocabulary, nw_text file)
{
    while (file.size > 0) {
        const char *feed = memchr(file.bytes, '\n', (size_t)file.size);
        const int64_t end = feed ? feed - file.bytes : file.size;
        const nw_text line = nw_text_slice(file, 0, end - (end > 0 && file.bytes[end - 1] == '\r'));
        NW_TRY(line.size > 0 ? add_line(vocabulary, line) : NW_OK);
        file = nw_text_slice(file, end + (feed != NULL), file.size);
    }
    return NW_OK;
}

/* tiktoken joins the two neighbours that make the token of the lowest rank, so any two tokens that spell a
 * third are a merge. */
static nw_status derive_merges(nw_bpe *bpe)
{
    const nw_vocabulary *vocabulary = &bpe->vocabulary;
    for (int32_t id = 0; id < vocabulary->count; id++) {
        const nw_text whole = nw_vocabulary_spelling(vocabulary, id);
        for (int64_t cut = 1; cut < whole.size; cut++) {
            const int32_t left = nw_utf8_is_trailing(whole.bytes[cut])
                                     ? -1
                                     : nw_vocabulary_find(vocabulary, nw_text_slice(whole, 0, cut));
            const int32_t right =
                left < 0 ? -1 : nw_vocabulary_find(vocabulary, nw_text_slice(whole, cut, whole.size));
            if (right >= 0)
                NW_TRY(nw_pair_map_set(&bpe->merges, left, right, (nw_pair){bpe->listed_merges++, id}));
        }
    }
    return NW_OK;
}

/* Each id is taken, so that a token which the config names keeps its number. */
static nw_status add_special_tokens(nw_tokenizer *tokenizer, const json_t *config)
{
    const int64_t first = tokenizer->bpe.vocabulary.count;
    json_t *listed = json_array();
    int failed = 0;
    for (int64_t id = first; id < first + SPECIAL_TOKENS; id++) {
        char number[24];
        (void)snprintf(number, sizeof number, "%" PRId64, id);
        json_t *named = json_object_get(json_object_get(config, "added_tokens_decoder"), number);
        failed |= json_array_append_new(listed, named ? json_incref(named)
                                                      : json_pack("{ss++ sb}", "content", "<|reserved_token_",
                                                                  number, "|>", "special", true));
    }
    const nw_status status =
        failed ? nw_fail(NW_FAILED, "out of memory") : nw_add_listed_tokens(tokenizer, listed);
    json_decref(listed);
    return status;
}

static nw_status build(nw_tokenizer *tokenizer, nw_text file, const json_t *config, const json_t *outline)
{
    nw_bpe *bpe = &tokenizer->bpe;
    const json_t *model = json_object_get(outline, "model");
    NW_TRY(nw_parse_steps(tokenizer, outline));
    NW_TRY(nw_bpe_start(bpe, model, true));
    NW_TRY(add_lines(&bpe->vocabulary, file));
    NW_TRY(nw_bpe_end_vocabulary(bpe, model));
    NW_TRY(derive_merges(bpe));
    NW_TRY(add_special_tokens(tokenizer, config));
    return nw_cuts_prepare(tokenizer);
}

nw_status nw_tiktoken_build(nw_tokenizer *tokenizer, nw_text file, const json_t *config)
{
    /* What a tokenizer.json would say of it, but for its tokens. */
    json_t *outline =
        json_pack("{s{ss s[{ss s{ss} ss} {ss sb sb}]} s{s{} s[] sb}}", "pre_tokenizer", "type", "Sequence",
                  "pretokenizers", "type", "Split", "pattern", "Regex", NW_KIMI_WORDS, "behavior", "Isolated",
                  "type", "ByteLevel", "add_prefix_space", false, "use_regex", false, "model", "vocab",
                  "merges", "ignore_merges", true);
    const nw_status status =
        outline ? build(tokenizer, file, config, outline) : nw_fail(NW_FAILED, "out of memory");
    json_decref(outline);
    return status;
}
