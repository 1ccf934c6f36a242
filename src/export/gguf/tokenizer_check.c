/* Looks for texts that llama.cpp tokenizes otherwise than the model's own tokenizer. Each way in which the
 * two are known to part has its trial texts, and the first that shows a difference goes into a warning. */
#include <stdio.h>
#include <stdlib.h>

#include "base/numbers.h"
#include "export/gguf/llama_tokenizer.h"
#include "export/gguf/metadata.h"
#include "text/tokenizer/vocabulary.h"

enum { LONGEST_TRIED_TOKEN = 96, MOST_SHOWN_IDS = 24, MOST_OVERLAPS = 1024 };

typedef struct {
    nw_gguf_metadata *metadata;
    nw_llama_tokenizer llama;
    const int32_t *types;
    const char *cause; /* of the trials under way; NULL once one has shown it */
    nw_buffer text;
    nw_tokens ours, theirs;
} trials;

typedef struct {
    char text[8 * LONGEST_TRIED_TOKEN];
} shown;

/* As a JSON string in ASCII, which can be pasted and hides nothing. */
static shown show_text(nw_text text)
{
    shown out = {""};
    json_t *string = json_stringn(text.bytes, (size_t)text.size);
    (void)json_dumpb(string, out.text, sizeof out.text - 1, JSON_ENCODE_ANY | JSON_ENSURE_ASCII);
    json_decref(string);
    return out;
}

static shown show_ids(const nw_tokens *tokens)
{
    shown out = {""};
    size_t used = 0;
    for (int64_t i = 0; i < nw_min(tokens->count, MOST_SHOWN_IDS); i++)
        used +=
            (size_t)snprintf(out.text + used, sizeof out.text - used, "%s%d", i ? ", " : "", tokens->ids[i]);
    (void)snprintf(out.text + used, sizeof out.text - used, "%s",
                   tokens->count > MOST_SHOWN_IDS ? ", ..." : "");
    return out;
}

static void compare(trials *work)
{
    const nw_tokens *ours = &work->ours, *theirs = &work->theirs;
    if (ours->count == theirs->count &&
        (ours->count == 0 || memcmp(ours->ids, theirs->ids, (size_t)ours->count * sizeof *ours->ids) == 0))
        return;
    nw_gguf_note(work->metadata, "%s: the text %s is [%s] to the model's tokenizer, and [%s] to llama.cpp",
                 work->cause, show_text(nw_buffer_text(&work->text)).text, show_ids(ours).text,
                 show_ids(theirs).text);
    work->cause = NULL;
}

/* Leaves both lists empty if the middle is too long, or is part of a character. */
static nw_status tokenize_both(trials *work, const char *before, nw_text middle, const char *after)
{
    work->text.size = work->ours.count = work->theirs.count = 0;
    if (middle.size > LONGEST_TRIED_TOKEN || nw_utf8_valid_size(middle) < middle.size)
        return NW_OK;
    NW_TRY(nw_buffer_append(&work->text, before, (int64_t)strlen(before)));
    NW_TRY(nw_buffer_append(&work->text, middle.bytes, middle.size));
    NW_TRY(nw_buffer_append(&work->text, after, (int64_t)strlen(after)));
    NW_TRY(nw_tokenizer_encode(work->llama.tokenizer, work->text.bytes, work->text.size, false, &work->ours));
    return nw_llama_tokenize(&work->llama, nw_buffer_text(&work->text), &work->theirs);
}

static nw_status try_text(trials *work, const char *before, nw_text middle, const char *after)
{
    if (!work->cause)
        return NW_OK;
    NW_TRY(tokenize_both(work, before, middle, after));
    compare(work);
    return NW_OK;
}

static nw_status try_first_word(trials *work)
{
    work->cause = "unlike Metaspace in tokenizer.json, llama.cpp always puts a space before a text";
    NW_TRY(try_text(work, "", nw_text_of(" a"), ""));
    return try_text(work, "", nw_text_of("  a"), "");
}

static nw_status try_added_tokens(trials *work)
{
    static const char *const neighbours[][2] = {{"", ""}, {"a", "b"}, {"a ", " b"}, {"a\n", "\nb"}};
    const nw_outline *outline = &work->llama.outline;
    work->cause = outline->touchy_additions
                      ? "llama.cpp ignores lstrip, rstrip and single_word of added tokens"
                  : outline->prefix_is_sparing
                      ? "unlike Metaspace in tokenizer.json, llama.cpp puts a space after each added token"
                      : "llama.cpp finds added tokens in its own way";
    for (int32_t id = 0; id < work->llama.count; id++) {
        const nw_token token = nw_tokenizer_token(work->llama.tokenizer, id);
        for (size_t i = 0; nw_llama_cuts_out(work->types[id]) && i < NW_COUNT(neighbours); i++)
            NW_TRY(try_text(work, neighbours[i][0], token.spelling, neighbours[i][1]));
    }
    return NW_OK;
}

/* The start of `first` up to `at`, followed by a longer token that begins with the rest of it. */
static nw_status try_overlap(trials *work, nw_text first, int64_t at)
{
    const nw_text rest = nw_text_slice(first, at, first.size);
    char start[LONGEST_TRIED_TOKEN + 1];
    (void)snprintf(start, sizeof start, "%.*s", (int)at, first.bytes);
    for (int32_t id = 0; work->cause && id < work->llama.count; id++) {
        if (!nw_llama_cuts_out(work->types[id]))
            continue;
        const nw_text longer = nw_tokenizer_token(work->llama.tokenizer, id).spelling;
        if (longer.size > first.size && nw_text_equal(nw_text_slice(longer, 0, rest.size), rest))
            return try_text(work, start, longer, "");
    }
    return NW_OK;
}

static nw_status try_overlapping_tokens(trials *work)
{
    /* A tokenizer whose added tokens differ anyway would show that cause again. */
    if (work->cause)
        work->cause = "of two added tokens that overlap, llama.cpp takes the longer, and not the first";
    int64_t tried = 0;
    for (int32_t id = 0; id < work->llama.count; id++) {
        const nw_text first = nw_tokenizer_token(work->llama.tokenizer, id).spelling;
        for (int64_t at = 1;
             nw_llama_cuts_out(work->types[id]) && first.size <= LONGEST_TRIED_TOKEN && at < first.size; at++)
            if (work->llama.cut_out.first_bytes[(uint8_t)first.bytes[at]] && tried++ < MOST_OVERLAPS)
                NW_TRY(try_overlap(work, first, at));
    }
    return NW_OK;
}

static nw_status try_missing_tokens(trials *work)
{
    work->cause = "a GGUF has no place for added tokens beyond vocab_size";
    if (work->llama.count >= nw_tokenizer_size(work->llama.tokenizer))
        return NW_OK;
    return try_text(work, "", nw_tokenizer_token(work->llama.tokenizer, (int32_t)work->llama.count).spelling,
                    "");
}

static nw_status try_control_spellings(trials *work)
{
    work->cause = "llama.cpp takes some spellings for control tokens in any vocabulary";
    for (const char *const *spelling = nw_llama_control_spellings; *spelling; spelling++) {
        const int32_t id = nw_tokenizer_find(work->llama.tokenizer, nw_text_of(*spelling));
        if (nw_tokenizer_token(work->llama.tokenizer, id).kind == NW_TOKEN_PLAIN)
            NW_TRY(try_text(work, "a", nw_text_of(*spelling), "b"));
    }
    return NW_OK;
}

static nw_status try_normalization(trials *work)
{
    work->cause =
        "llama.cpp's build 9222 does not apply NFC, though later ones read the key that asks for it";
    return work->llama.outline.nfc ? try_text(work, "", nw_text_of("cafe\u0301"), "") : NW_OK;
}

/* A character in whose UTF-8 the byte occurs, or 0. */
static int32_t character_with(int byte)
{
    if (byte < 0xC0)
        return byte;
    if (byte < 0xE0)
        return byte < 0xC2 ? 0 : (byte & 31) << 6;
    if (byte < 0xF0)
        return (int32_t)nw_max((byte & 15) << 12, 0x800);
    return byte > 0xF4 ? 0 : (int32_t)nw_max((byte & 7) << 18, 0x10000);
}

static nw_status try_missing_bytes(trials *work)
{
    static const char *const neighbours[][2] = {{".", "."}, {"-", "-"}, {"e", "r"}, {" ", "."}, {" ", "a"}};
    work->cause = "the vocabulary lacks a byte, which llama.cpp leaves out only after merging";
    for (int byte = 0; work->llama.outline.byte_level && byte < 256; byte++) {
        char spelling[4], bytes[4];
        const nw_text symbol = nw_utf8_spell(nw_byte_to_character((uint8_t)byte), spelling);
        if (!character_with(byte) || nw_tokenizer_find(work->llama.tokenizer, symbol) >= 0)
            continue;
        for (size_t i = 0; i < NW_COUNT(neighbours); i++)
            NW_TRY(try_text(work, neighbours[i][0], nw_utf8_spell(character_with(byte), bytes),
                            neighbours[i][1]));
    }
    return NW_OK;
}

/* The bytes that an ordinary token stands for. `bytes` has the room of its spelling. */
static nw_text text_of_token(nw_text spelling, bool byte_level, char *bytes)
{
    int64_t size = 0;
    for (int64_t at = 0; at < spelling.size;) {
        const int32_t character = nw_utf8_next(spelling.bytes, &at);
        if (byte_level)
            bytes[size++] = (char)nw_character_to_byte(character);
        else
            size += nw_utf8_spell(character == NW_SPACE_MARKER ? ' ' : character, bytes + size).size;
    }
    return (nw_text){bytes, size};
}

/* A line end goes before a SentencePiece token, so that the rule for a text's first space plays no part. */
static nw_status try_every_word(trials *work)
{
    const nw_outline *outline = &work->llama.outline;
    if (outline->byte_level && outline->whole_words == work->llama.whole_words)
        return NW_OK;
    work->cause = outline->byte_level
                      ? "llama.cpp fixes ignore_merges by the pre-tokenizer, whatever tokenizer.json says"
                      : "llama.cpp joins tokens by their scores, and not by the merges of tokenizer.json";
    for (int32_t id = 0; work->cause && id < work->llama.count; id++) {
        const nw_token token = nw_tokenizer_token(work->llama.tokenizer, id);
        char bytes[NW_MAX_TOKEN_BYTES + 4];
        if (token.kind == NW_TOKEN_PLAIN)
            NW_TRY(try_text(work, outline->byte_level ? "" : "\n",
                            text_of_token(token.spelling, outline->byte_level, bytes), ""));
    }
    return NW_OK;
}

static nw_status try_ending(trials *work)
{
    const nw_outline *outline = &work->llama.outline;
    if (outline->appended_count == 0 || work->metadata->appends_eos)
        return NW_OK;
    work->cause = "tokenizer.json ends each text with other tokens than one EOS, which llama.cpp cannot do";
    NW_TRY(tokenize_both(work, "", nw_text_of("a"), ""));
    NW_TRY(nw_tokens_append(&work->ours, outline->appended, outline->appended_count));
    compare(work);
    return NW_OK;
}

nw_status nw_gguf_check_tokenizer(nw_gguf_metadata *metadata, const nw_outline *outline, const int32_t *types,
                                  const float *scores)
{
    static nw_status (*const kinds[])(trials *) = {
        try_first_word,     try_added_tokens,      try_overlapping_tokens,
        try_missing_tokens, try_control_spellings, try_normalization,
        try_missing_bytes,  try_every_word,        try_ending};
    trials work = {.metadata = metadata,
                   .llama = {metadata->tokenizer,
                             *outline,
                             metadata->model->config.vocabulary,
                             metadata->whole_words,
                             outline->byte_level ? NULL : scores,
                             {.count = 0}},
                   .types = types};
    nw_status status = nw_llama_tokenizer_prepare(&work.llama, types, nw_gguf_strips_like_phi3(metadata));
    for (size_t kind = 0; status == NW_OK && kind < NW_COUNT(kinds); kind++)
        status = kinds[kind](&work);
    nw_added_free(&work.llama.cut_out);
    free(work.text.bytes);
    free(work.ours.ids);
    free(work.theirs.ids);
    return status;
}
