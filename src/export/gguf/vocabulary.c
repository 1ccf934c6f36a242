/* The tokens, one for each row of the embedding table, and the merges or the scores that join them. */
#include <stdio.h>
#include <stdlib.h>

#include "export/gguf/metadata.h"
#include "text/tokenizer/sentencepiece.h"

/* Below every merge's. */
static const float unmerged_score = -1e9F;

static bool is_between(nw_text text, const char *start, const char *end)
{
    const int64_t length = (int64_t)strlen(start);
    return text.size >= 2 * length && nw_text_equal(nw_text_slice(text, 0, length), nw_text_of(start)) &&
           nw_text_equal(nw_text_slice(text, text.size - length, text.size), nw_text_of(end));
}

/* Gemma lists runs of spaces among its added tokens. llama.cpp would print those with their markers. */
static bool is_marked_spaces(nw_text text)
{
    const nw_text marker = nw_text_of("\u2581");
    int64_t at = 0;
    while (at + marker.size <= text.size && nw_text_equal(nw_text_slice(text, at, at + marker.size), marker))
        at += marker.size;
    return at == text.size;
}

/* Some tokenizers leave their markup unflagged, and llama.cpp expects it to be control tokens. */
static int32_t type_of(nw_token token)
{
    static const int32_t types[] = {
        [NW_TOKEN_ABSENT] = NW_GGUF_TOKEN_UNUSED,      [NW_TOKEN_PLAIN] = NW_GGUF_TOKEN_NORMAL,
        [NW_TOKEN_BYTE] = NW_GGUF_TOKEN_BYTE,          [NW_TOKEN_UNKNOWN] = NW_GGUF_TOKEN_UNKNOWN,
        [NW_TOKEN_ADDED] = NW_GGUF_TOKEN_USER_DEFINED, [NW_TOKEN_SPECIAL] = NW_GGUF_TOKEN_CONTROL};
    const bool is_markup =
        is_between(token.spelling, "<|", "|>") || is_between(token.spelling, "<\uFF5C", "\uFF5C>");
    if (token.kind == NW_TOKEN_ADDED && is_marked_spaces(token.spelling))
        return NW_GGUF_TOKEN_NORMAL;
    return token.kind == NW_TOKEN_ADDED && is_markup ? NW_GGUF_TOKEN_CONTROL : types[token.kind];
}

static nw_status check_surplus(nw_gguf_metadata *metadata)
{
    const int64_t rows = metadata->model->config.vocabulary, size = nw_tokenizer_size(metadata->tokenizer);
    for (int32_t id = (int32_t)rows; id < size; id++) {
        const nw_token_kind kind = nw_tokenizer_token(metadata->tokenizer, id).kind;
        if ((kind != NW_TOKEN_ADDED && kind != NW_TOKEN_SPECIAL) ||
            id == nw_tokenizer_bos(metadata->tokenizer))
            return nw_fail(
                NW_BAD_INPUT,
                "%s: tokenizer.json has %lld tokens, and vocab_size is %lld; check that the tokenizer "
                "and the weights are of one model",
                nw_source_path(metadata->model->source), (long long)size, (long long)rows);
    }
    if (size > rows)
        nw_gguf_note(
            metadata,
            "the last %lld added tokens of tokenizer.json have no embedding, and are left out of the GGUF",
            (long long)(size - rows));
    return NW_OK;
}

/* llama.cpp needs every spelling to be unlike the others. */
static void add_filler(nw_gguf_metadata *metadata, int32_t id)
{
    char name[48];
    (void)snprintf(name, sizeof name, "[PAD%d]", id);
    for (int attempt = 1; nw_tokenizer_find(metadata->tokenizer, nw_text_of(name)) >= 0; attempt++)
        (void)snprintf(name, sizeof name, "[PAD%d.%d]", id, attempt);
    nw_gguf_add_text(&metadata->header, nw_text_of(name));
}

static nw_status put_tokens(nw_gguf_metadata *metadata, int32_t *types)
{
    const int64_t count = metadata->model->config.vocabulary;
    nw_gguf_put_texts(&metadata->header, "tokenizer.ggml.tokens", count);
    for (int32_t id = 0; id < count; id++) {
        const nw_token token = nw_tokenizer_token(metadata->tokenizer, id);
        if (memchr(token.spelling.bytes, 0, (size_t)token.spelling.size))
            return nw_gguf_refuse(metadata,
                                  "token %d of tokenizer.json holds a NUL, which llama.cpp cannot read", id);
        if (token.kind == NW_TOKEN_ABSENT)
            add_filler(metadata, id);
        else
            nw_gguf_add_text(&metadata->header, token.spelling);
        types[id] = type_of(token);
    }
    nw_gguf_put_numbers(&metadata->header, "tokenizer.ggml.token_type", NW_GGUF_INT32, types, count);
    return NW_OK;
}

static nw_status spell_merge(const nw_tokenizer *tokenizer, const nw_merge *merge, nw_buffer *text)
{
    const nw_text left = nw_tokenizer_token(tokenizer, merge->left).spelling;
    const nw_text right = nw_tokenizer_token(tokenizer, merge->right).spelling;
    text->size = 0;
    NW_TRY(nw_buffer_append(text, left.bytes, left.size));
    NW_TRY(nw_buffer_append(text, " ", 1));
    return nw_buffer_append(text, right.bytes, right.size);
}

static nw_status put_merges(nw_gguf_metadata *metadata, const nw_merge *merges, int64_t count)
{
    nw_buffer text = {0};
    nw_status status = NW_OK;
    nw_gguf_put_texts(&metadata->header, "tokenizer.ggml.merges", count);
    for (int64_t i = 0; status == NW_OK && i < count; i++) {
        status = spell_merge(metadata->tokenizer, &merges[i], &text);
        nw_gguf_add_text(&metadata->header, nw_buffer_text(&text));
    }
    free(text.bytes);
    return status;
}

/* llama.cpp joins the two neighbours that give the token of the highest score. */
static void derive_scores(const nw_merge *merges, int64_t merge_count, int64_t count, float *scores)
{
    for (int64_t id = 0; id < count; id++)
        scores[id] = unmerged_score;
    for (int64_t i = merge_count - 1; i >= 0; i--)
        if (merges[i].merged < count)
            scores[merges[i].merged] = (float)-i;
}

static nw_status put_scores(nw_gguf_metadata *metadata, const nw_merge *merges, int64_t merge_count,
                            float *scores)
{
    const int64_t count = metadata->model->config.vocabulary;
    char *bytes = NULL;
    int64_t size = 0;
    NW_TRY(nw_source_read_side_file(metadata->model->source, "tokenizer.model", &bytes, &size));
    const bool has_own =
        bytes && nw_sentencepiece_scores((nw_text){bytes, size}, metadata->tokenizer, count, scores);
    if (bytes && !has_own)
        nw_gguf_note(metadata,
                     "tokenizer.model is damaged or does not agree with tokenizer.json, which alone is used");
    free(bytes);
    if (!has_own)
        derive_scores(merges, merge_count, count, scores);
    nw_gguf_put_numbers(&metadata->header, "tokenizer.ggml.scores", NW_GGUF_FLOAT32, scores, count);
    return NW_OK;
}

nw_status nw_gguf_put_vocabulary(nw_gguf_metadata *metadata, const nw_outline *outline, int32_t *types,
                                 float *scores)
{
    NW_TRY(check_surplus(metadata));
    NW_TRY(put_tokens(metadata, types));
    nw_merge *merges = NULL;
    int64_t count = 0;
    NW_TRY(nw_tokenizer_merges(metadata->tokenizer, &merges, &count));
    const nw_status status = outline->byte_level ? put_merges(metadata, merges, count)
                                                 : put_scores(metadata, merges, count, scores);
    nw_free(merges);
    return status;
}
