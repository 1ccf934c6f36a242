/* From text to ids: added tokens, normalizers, added tokens again, pre-tokenizers, and the model. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "text/tokenizer/parts.h"

enum { MAX_TEXT_BYTES = 256 << 20 }; /* keeps a word's places within 32 bits */

nw_status nw_tokens_append(nw_tokens *tokens, const int32_t *ids, int64_t count)
{
    NW_TRY(NW_RESERVE(tokens, ids, tokens->count + count));
    for (int64_t i = 0; i < count; i++)
        tokens->ids[tokens->count + i] = ids[i];
    tokens->count += count;
    return NW_OK;
}

static nw_edge edge_at(nw_edge edge, int64_t start)
{
    return start == 0 ? edge : NW_AT_PIECE;
}

nw_status nw_normalize_text(const nw_tokenizer *tokenizer, nw_edge edge, nw_buffer buffers[2], nw_text *text)
{
    for (int i = 0; i < tokenizer->normalizer_count; i++) {
        const nw_normalizer *step = &tokenizer->normalizers[i];
        nw_buffer *out = &buffers[i % 2];
        out->size = 0;
        if (step->kind == NW_NFC) {
            NW_TRY(nw_nfc(*text, out));
        } else if (step->kind == NW_REPLACE) {
            NW_TRY(nw_utf8_replace(*text, step->from, step->to, out));
        } else {
            if (edge != NW_AT_CUT)
                NW_TRY(nw_utf8_append(out, step->to));
            NW_TRY(nw_buffer_append(out, text->bytes, text->size));
        }
        *text = nw_buffer_text(out);
    }
    return NW_OK;
}

static nw_status mark_spaces(const nw_splitter *splitter, nw_edge edge, nw_buffer *out, nw_text *text)
{
    bool is_due = splitter->prefix == NW_PREFIX_ALWAYS
                      ? edge != NW_AT_CUT
                      : splitter->prefix == NW_PREFIX_FIRST && edge == NW_AT_START;
    bool needs_prefix = is_due && text->bytes[0] != ' ' && nw_utf8_at(text->bytes, 0) != splitter->marker;
    if (!needs_prefix && splitter->marker == ' ')
        return NW_OK;
    out->size = 0;
    if (needs_prefix)
        NW_TRY(nw_utf8_append(out, splitter->marker));
    NW_TRY(nw_utf8_replace(*text, ' ', splitter->marker, out));
    *text = nw_buffer_text(out);
    return NW_OK;
}

static bool stay_together(nw_behavior behavior, bool left_is_delimiter, bool right_is_delimiter)
{
    switch (behavior) {
    case NW_WITH_PREVIOUS:
        return !left_is_delimiter && right_is_delimiter;
    case NW_WITH_NEXT:
        return left_is_delimiter && !right_is_delimiter;
    case NW_CONTIGUOUS:
        return left_is_delimiter == right_is_delimiter;
    default:
        return false;
    }
}

/* Passes a piece that is not empty through the pre-tokenizers from `step` on, and then the model. */
static nw_status split(nw_encoder *encoder, int step, nw_text text, nw_edge edge)
{
    const nw_tokenizer *tokenizer = encoder->tokenizer;
    if (step == tokenizer->splitter_count)
        return nw_bpe_encode(&tokenizer->bpe, encoder->work, text, encoder->tokens);
    const nw_splitter *splitter = &tokenizer->splitters[step];
    NW_TRY(mark_spaces(splitter, edge, &encoder->marked[step], &text));
    if (!splitter->pattern)
        return split(encoder, step + 1, text, edge);

    /* The text is a row of spans, each a match or a gap. A piece is one span or several. */
    int64_t piece = 0, match_start = 0, match_end = 0;
    bool was_delimiter = false;
    for (int64_t span = 0;;) {
        if (span == match_end && span < text.size)
            NW_TRY(
                nw_pattern_find(splitter->pattern, encoder->matcher, text, span, &match_start, &match_end));
        bool is_match = span == match_start, is_delimiter = is_match != splitter->invert;
        if (span > piece &&
            (span == text.size || !stay_together(splitter->behavior, was_delimiter, is_delimiter))) {
            if (splitter->behavior != NW_REMOVED || !was_delimiter)
                NW_TRY(split(encoder, step + 1, nw_text_slice(text, piece, span), edge_at(edge, piece)));
            piece = span;
        }
        if (span == text.size)
            return NW_OK;
        was_delimiter = is_delimiter;
        span = is_match ? match_end : match_start;
    }
}

typedef nw_status piece_handler(nw_encoder *encoder, nw_text text, nw_edge edge);

static nw_status cut_out_added(nw_encoder *encoder, const nw_added_set *added, nw_text text, nw_edge edge,
                               piece_handler *handle)
{
    for (nw_added_walk walk = {0};;) {
        nw_added_next(added, text, &walk);
        if (walk.plain_end > walk.plain_start)
            NW_TRY(handle(encoder, nw_text_slice(text, walk.plain_start, walk.plain_end),
                          edge_at(edge, walk.plain_start)));
        if (walk.id < 0)
            return NW_OK;
        NW_TRY(nw_tokens_append(encoder->tokens, &walk.id, 1));
    }
}

static nw_status encode_normalized(nw_encoder *encoder, nw_text text, nw_edge edge)
{
    return split(encoder, 0, text, edge);
}

static nw_status encode_raw(nw_encoder *encoder, nw_text text, nw_edge edge)
{
    NW_TRY(nw_normalize_text(encoder->tokenizer, edge, encoder->normalized, &text));
    return cut_out_added(encoder, &encoder->tokenizer->normalized_added, text, edge, encode_normalized);
}

nw_status nw_encoder_run(nw_encoder *encoder, nw_text text, nw_edge edge, nw_tokens *tokens)
{
    encoder->tokens = tokens;
    return cut_out_added(encoder, &encoder->tokenizer->raw_added, text, edge, encode_raw);
}

nw_status nw_encoder_open(nw_encoder *encoder, const nw_tokenizer *tokenizer, int64_t text_size)
{
    *encoder = (nw_encoder){
        .tokenizer = tokenizer, .work = nw_bpe_work_create(text_size), .matcher = nw_matcher_create()};
    return encoder->work && encoder->matcher ? NW_OK : NW_FAILED;
}

void nw_encoder_close(nw_encoder *encoder)
{
    nw_bpe_work_free(encoder->work);
    nw_matcher_free(encoder->matcher);
    free(encoder->normalized[0].bytes);
    free(encoder->normalized[1].bytes);
    for (int i = 0; i < NW_MAX_STEPS; i++)
        free(encoder->marked[i].bytes);
    *encoder = (nw_encoder){0};
}

nw_status nw_ensure_bos(const nw_tokenizer *tokenizer, nw_tokens *tokens, int64_t start)
{
    int64_t count = tokens->count - start;
    if (tokenizer->bos < 0 || (count > 0 && tokens->ids[start] == tokenizer->bos))
        return NW_OK;
    NW_TRY(nw_tokens_append(tokens, &tokenizer->bos, 1));
    memmove(tokens->ids + start + 1, tokens->ids + start, (size_t)count * sizeof *tokens->ids);
    tokens->ids[start] = tokenizer->bos;
    return NW_OK;
}

nw_status nw_tokenizer_encode(const nw_tokenizer *tokenizer, const char *text, int64_t size, bool add_special,
                              nw_tokens *tokens)
{
    if (size > MAX_TEXT_BYTES)
        return nw_fail(NW_BAD_INPUT, "the text is longer than the limit of %d MiB", MAX_TEXT_BYTES >> 20);
    int64_t valid = nw_utf8_valid_size((nw_text){text, size}), start = tokens->count;
    if (valid < size)
        return nw_fail(NW_BAD_INPUT, "the text is not UTF-8 at byte offset %" PRId64, valid);
    nw_encoder encoder;
    nw_status status = nw_encoder_open(&encoder, tokenizer, size);
    if (status == NW_OK)
        status = nw_encoder_run(&encoder, (nw_text){text, size}, NW_AT_START, tokens);
    nw_encoder_close(&encoder);
    return status == NW_OK && add_special ? nw_ensure_bos(tokenizer, tokens, start) : status;
}
