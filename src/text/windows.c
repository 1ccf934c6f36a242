#include "text/windows.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "base/numbers.h"
#include "text/window_sample.h"

/* A random sample is the windows with the greatest priorities, which are drawn from the seed and each
 * window's place. Those with the least may be held out, so they hardly depend on the size of the sample. */
typedef struct {
    const nw_window_request *request;
    int64_t text_tokens;
    nw_window_sample picked, spare;
    nw_tokens filling;      /* the next window */
    int64_t first_document; /* of that */
    int64_t middle_text;
} window_picker;

enum { SPARE_FOR_EACH_HELD_OUT = 16 };

/* From the best reason to hold a window out, to the worst. */
typedef enum { SHARES_NOTHING, SHARES_A_DOCUMENT, IS_PICKED } overlap;

static overlap overlap_of(const nw_window_sample *picked, nw_window_origin window)
{
    overlap found = SHARES_NOTHING;
    for (const nw_window_origin *other = picked->origins; other && other < picked->origins + picked->count;
         other++) {
        if (other->place == window.place)
            return IS_PICKED;
        if (other->documents.first <= window.documents.last &&
            window.documents.first <= other->documents.last)
            found = SHARES_A_DOCUMENT;
    }
    return found;
}

/* Of the first windows of a text. Documents are in order, so if one spare window is apart, the later ones
 * are. */
static bool has_enough(const window_picker *picker)
{
    const nw_window_sample *spare = &picker->spare;
    const int64_t earliest = spare->count - picker->request->held_out;
    return picker->picked.count == picker->picked.wanted &&
           (spare->count == spare->wanted ||
            (earliest >= 0 && overlap_of(&picker->picked, spare->origins[earliest]) == SHARES_NOTHING));
}

static nw_status offer(window_picker *picker, nw_window_origin origin)
{
    const int32_t *ids = picker->filling.ids;
    if (picker->request->pick == NW_PICK_FIRST)
        return nw_sample_append(origin.place < picker->picked.wanted ? &picker->picked : &picker->spare, ids,
                                origin);
    const uint64_t priority = nw_random(nw_random(picker->request->seed, 0), (uint64_t)origin.place);
    NW_TRY(nw_sample_offer(&picker->picked, ids, origin,
                           picker->request->draws_again ? nw_random(priority, 0) : priority));
    return nw_sample_offer(&picker->spare, ids, origin, ~priority);
}

static nw_status take_tokens(void *context, const int32_t *ids, int64_t count, nw_documents documents,
                             bool *is_enough)
{
    window_picker *picker = context;
    const nw_window_request *request = picker->request;
    for (int64_t at = 0, step; at < count; at += step) {
        picker->first_document = picker->filling.count ? picker->first_document : documents.first;
        picker->middle_text =
            picker->filling.count > request->length / 2 ? picker->middle_text : documents.text;
        step = nw_min(count - at, request->length - picker->filling.count);
        NW_TRY(nw_tokens_append(&picker->filling, ids + at, step));
        picker->text_tokens += step;
        if (picker->filling.count < request->length)
            break;
        NW_TRY(
            offer(picker, (nw_window_origin){picker->text_tokens / request->length - 1,
                                             {picker->first_document, documents.last, picker->middle_text}}));
        picker->filling.count = 0;
    }
    *is_enough = request->pick == NW_PICK_FIRST && !request->count_text && has_enough(picker);
    return NW_OK;
}

/* Appends the windows that are held out to the picked ones. */
static nw_status hold_out(window_picker *picker, nw_windows *windows)
{
    const nw_window_sample *spare = &picker->spare;
    const int64_t wanted = picker->request->held_out, length = spare->length;
    windows->picked = picker->picked.count;
    if (picker->request->traces &&
        !(windows->texts = calloc((size_t)(windows->picked + wanted), sizeof *windows->texts)))
        return nw_fail(NW_FAILED, "out of memory");
    for (int64_t i = 0; windows->texts && i < windows->picked; i++)
        windows->texts[i] = picker->picked.origins[i].documents.text;
    for (overlap allowed = SHARES_NOTHING; allowed < IS_PICKED; allowed++)
        for (int64_t i = 0; i < spare->count && windows->held_out < wanted; i++) {
            /* In one long document, the later of the first windows are the less like the picked ones. */
            const int64_t slot = allowed == SHARES_A_DOCUMENT && picker->request->pick == NW_PICK_FIRST
                                     ? spare->count - 1 - i
                                     : i;
            if (overlap_of(&picker->picked, spare->origins[slot]) != allowed)
                continue;
            NW_TRY(nw_tokens_append(&picker->picked.kept, spare->kept.ids + slot * length, length));
            if (windows->texts)
                windows->texts[windows->picked + windows->held_out] = spare->origins[slot].documents.text;
            windows->held_out++;
        }
    windows->count = windows->picked + windows->held_out;
    if (windows->count > 1)
        windows->held_out = nw_max(windows->held_out, nw_min(wanted, nw_max(windows->count / 8, 1)));
    return NW_OK;
}

static nw_status check_count(const window_picker *picker, const nw_corpus *corpus)
{
    const nw_window_request *request = picker->request;
    int64_t count = picker->picked.count;
    const char *subject = corpus->path_count > 1 ? " and the other files: their text" : ": the text";
    if (count == 0)
        return nw_fail(NW_BAD_INPUT,
                       "%s%s has %" PRId64 " token%s, and one window needs %" PRId64
                       "; give more text or a smaller --seq-len",
                       corpus->paths[0], subject, picker->text_tokens, picker->text_tokens == 1 ? "" : "s",
                       request->length);
    if (count >= request->count)
        return NW_OK;
    nw_set_message("%s%s has %" PRId64 " tokens, which make %" PRId64 " window%s of %" PRId64
                   ", not %" PRId64,
                   corpus->paths[0], subject, picker->text_tokens, count, count == 1 ? "" : "s",
                   request->length, request->count);
    if (request->is_share)
        nw_set_message("%s, which is its part by --calib-shares", nw_message());
    if (request->count_is_due)
        return nw_fail(NW_BAD_INPUT, "%s; give more text, or ask for fewer windows or a smaller --seq-len",
                       nw_message());
    nw_warn("%s; using all of them", nw_message());
    return NW_OK;
}

static nw_status pick(const nw_tokenizer *tokenizer, const nw_corpus *corpus, window_picker *picker,
                      nw_windows *windows)
{
    const nw_window_request *request = picker->request;
    const nw_status status = nw_stream_tokens(tokenizer, corpus, request->held_out > 0, take_tokens, picker);
    if (status != NW_BAD_INPUT || request->pick != NW_PICK_FIRST || request->count_text ||
        picker->picked.count < picker->picked.wanted)
        NW_TRY(status);
    else
        nw_warn("%s; that is past the calibration, so the windows to hold out come from before it",
                nw_message());
    NW_TRY(check_count(picker, corpus));
    NW_TRY(nw_sample_sort(&picker->picked));
    NW_TRY(nw_sample_sort(&picker->spare));
    NW_TRY(hold_out(picker, windows));
    windows->ids = picker->picked.kept.ids;
    picker->picked.kept.ids = NULL;
    windows->text_tokens = picker->text_tokens;
    windows->reading_bytes = corpus->memory ? nw_text_memory_bytes(corpus->memory) : 0;
    return NW_OK;
}

nw_status nw_windows_read(const nw_tokenizer *tokenizer, const nw_corpus *corpus,
                          const nw_window_request *request, nw_windows *windows)
{
    *windows = (nw_windows){0};
    if (request->length < 1)
        return nw_fail(NW_BAD_INPUT, "a window must have at least one token");
    window_picker picker = {
        .request = request,
        .picked = {.length = request->length, .wanted = request->count > 0 ? request->count : INT64_MAX},
        .spare = {.length = request->length, .wanted = SPARE_FOR_EACH_HELD_OUT * request->held_out}};
    const nw_status status = pick(tokenizer, corpus, &picker, windows);
    nw_sample_free(&picker.picked);
    nw_sample_free(&picker.spare);
    free(picker.filling.ids);
    return status;
}

static nw_status keep_tokens(void *context, const int32_t *ids, int64_t count,
                             __attribute__((unused)) nw_documents documents, bool *is_enough)
{
    *is_enough = false;
    return nw_tokens_append(context, ids, count);
}

nw_status nw_corpus_tokenize(const nw_tokenizer *tokenizer, const nw_corpus *corpus, nw_tokens *tokens)
{
    return nw_stream_tokens(tokenizer, corpus, false, keep_tokens, tokens);
}
