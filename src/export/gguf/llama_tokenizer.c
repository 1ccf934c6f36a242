#include "export/gguf/llama_tokenizer.h"

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>

/* Those that it takes for an end of the text, or for a marker of code to fill in. */
const char *const nw_llama_control_spellings[] = {"</s>",          "<eos>",
                                                  "[EOS]",         "<EOT>",
                                                  "_<EOT>",        "[EOT]",
                                                  "<|endoftext|>", "<|end_of_text|>",
                                                  "<|eot_id|>",    "<|eom_id|>",
                                                  "<|im_end|>",    "<|end|>",
                                                  "<end_of_turn>", "<end_of_utterance>",
                                                  "<PRE>",         "<SUF>",
                                                  "<MID>",         "<PAD>",
                                                  "[PAD]",         "<REPO>",
                                                  "<fim_prefix>",  "<fim_suffix>",
                                                  "<fim_middle>",  "<fim_pad>",
                                                  "<reponame>",    NULL};

static nw_status cut_out(nw_llama_tokenizer *llama, int32_t id, bool strips_like_phi3)
{
    const nw_text spelling = nw_tokenizer_token(llama->tokenizer, id).spelling;
    const bool keeps_spaces = nw_text_equal(spelling, nw_text_of("<unk>")) ||
                              nw_text_equal(spelling, nw_text_of("<s>")) ||
                              nw_text_equal(spelling, nw_text_of("<|endoftext|>"));
    return nw_added_insert(&llama->cut_out, spelling,
                           (nw_added_token){.id = id, .strip_right = strips_like_phi3 && !keeps_spaces});
}

nw_status nw_llama_tokenizer_prepare(nw_llama_tokenizer *llama, const int32_t *types, bool strips_like_phi3)
{
    for (int32_t id = 0; id < llama->count; id++)
        if (nw_llama_cuts_out(types[id]))
            NW_TRY(cut_out(llama, id, strips_like_phi3));
    for (const char *const *spelling = nw_llama_control_spellings; *spelling; spelling++) {
        const int32_t id = nw_tokenizer_find(llama->tokenizer, nw_text_of(*spelling));
        if (id >= 0 && id < llama->count)
            NW_TRY(cut_out(llama, id, strips_like_phi3));
    }
    return NW_OK;
}

static int32_t find(const nw_llama_tokenizer *llama, nw_text spelling)
{
    const int32_t id = nw_tokenizer_find(llama->tokenizer, spelling);
    return id < llama->count ? id : -1;
}

static nw_status append_piece(const nw_llama_tokenizer *llama, nw_text piece, nw_tokens *tokens)
{
    int32_t id = find(llama, piece);
    if (id >= 0)
        return nw_tokens_append(tokens, &id, 1);
    for (int64_t at = 0; at < piece.size; at++) {
        char spelling[8];
        (void)snprintf(spelling, sizeof spelling, "<0x%02X>", (uint8_t)piece.bytes[at]);
        id = find(llama, nw_text_of(spelling));
        NW_TRY(nw_tokens_append(tokens, &id, 1));
    }
    return NW_OK;
}

/* It has no merges here. It joins any two neighbours that spell a token, those of the highest score first.
 * `starts` has room for every byte and the end. */
static nw_status join_by_scores(const nw_llama_tokenizer *llama, nw_text text, int64_t *starts,
                                nw_tokens *tokens)
{
    int64_t count = 0;
    for (int64_t at = 0; at < text.size; nw_utf8_next(text.bytes, &at))
        starts[count++] = at;
    starts[count] = text.size;
    for (;; count--) {
        int64_t best = -1;
        float highest = 0;
        for (int64_t left = 0; left + 1 < count; left++) {
            const int32_t id = find(llama, nw_text_slice(text, starts[left], starts[left + 2]));
            if (id >= 0 && (best < 0 || llama->scores[id] > highest)) {
                best = left;
                highest = llama->scores[id];
            }
        }
        if (best < 0)
            break;
        memmove(starts + best + 1, starts + best + 2, (size_t)(count - best - 1) * sizeof *starts);
    }
    for (int64_t piece = 0; piece < count; piece++)
        NW_TRY(append_piece(llama, nw_text_slice(text, starts[piece], starts[piece + 1]), tokens));
    return NW_OK;
}

static nw_status tokenize_plain(const nw_llama_tokenizer *llama, nw_text text, nw_tokens *tokens)
{
    if (!llama->scores)
        return nw_tokenizer_encode_words(llama->tokenizer, text, llama->whole_words, tokens);
    nw_buffer marked = {0};
    nw_status status = llama->outline.space_prefix ? nw_utf8_append(&marked, NW_SPACE_MARKER) : NW_OK;
    if (status == NW_OK)
        status = nw_utf8_replace(text, ' ', NW_SPACE_MARKER, &marked);
    int64_t *starts = malloc(((size_t)marked.size + 1) * sizeof *starts);
    if (status == NW_OK)
        status = starts ? join_by_scores(llama, nw_buffer_text(&marked), starts, tokens)
                        : nw_fail(NW_FAILED, "out of memory");
    free(starts);
    free(marked.bytes);
    return status;
}

/* It cuts out the longest token first, wherever that lies. */
nw_status nw_llama_tokenize(const nw_llama_tokenizer *llama, nw_text text, nw_tokens *tokens)
{
    const nw_added_token *longest = NULL;
    int64_t start = 0, end = 0;
    for (int64_t at = 0, reached = 0; at < text.size; at++) {
        const nw_added_token *token = nw_added_longest_at(&llama->cut_out, text, at, &reached);
        if (token && reached - at > end - start) {
            longest = token;
            start = at;
            end = reached;
        }
    }
    if (!longest)
        return text.size ? tokenize_plain(llama, text, tokens) : NW_OK;
    NW_TRY(nw_llama_tokenize(llama, nw_text_slice(text, 0, start), tokens));
    NW_TRY(nw_tokens_append(tokens, &longest->id, 1));
    while (longest->strip_right && end < text.size && isascii(text.bytes[end]) && isspace(text.bytes[end]))
        end++;
    return nw_llama_tokenize(llama, nw_text_slice(text, end, text.size), tokens);
}
