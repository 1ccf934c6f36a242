#include "text/windows.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "base/numbers.h"
#include "parse/buffer.h"
#include "text/heap.h"
#include "text/token_stream.h"

/* A random sample is the windows with the greatest priorities, which are drawn from the seed and each
 * window's place. A key of the heap is a priority above the slot where that window is kept. */
enum { SLOT_BITS = 26 };
static const uint64_t slot_mask = (1ULL << SLOT_BITS) - 1;

typedef struct {
    const nw_window_request *request;
    int64_t wanted, text_tokens;
    nw_tokens kept;    /* whole windows */
    nw_tokens filling; /* the next one */
    nw_heap priorities;
} window_picker;

static nw_status offer_at_random(window_picker *picker, int64_t place)
{
    nw_heap *heap = &picker->priorities;
    int64_t length = picker->request->length;
    uint64_t priority = nw_random(nw_random(picker->request->seed, 0), (uint64_t)place) & ~slot_mask;
    if (heap->count < nw_min(picker->wanted, (int64_t)slot_mask)) {
        NW_TRY(NW_RESERVE(heap, keys, heap->count + 1));
        nw_heap_push(heap, priority | (uint64_t)heap->count);
        return nw_tokens_append(&picker->kept, picker->filling.ids, length);
    }
    if (priority > heap->keys[0]) {
        uint64_t slot = nw_heap_pop(heap) & slot_mask;
        nw_heap_push(heap, priority | slot);
        memcpy(picker->kept.ids + (int64_t)slot * length, picker->filling.ids,
               (size_t)length * sizeof(int32_t));
    }
    return NW_OK;
}

static nw_status take_tokens(void *context, const int32_t *ids, int64_t count, bool *is_enough)
{
    window_picker *picker = context;
    const nw_window_request *request = picker->request;
    for (int64_t at = 0, step; at < count; at += step) {
        step = nw_min(count - at, request->length - picker->filling.count);
        NW_TRY(nw_tokens_append(&picker->filling, ids + at, step));
        picker->text_tokens += step;
        if (picker->filling.count < request->length)
            break;
        int64_t place = picker->text_tokens / request->length - 1;
        if (request->pick == NW_PICK_RANDOM)
            NW_TRY(offer_at_random(picker, place));
        else if (place < picker->wanted)
            NW_TRY(nw_tokens_append(&picker->kept, picker->filling.ids, request->length));
        picker->filling.count = 0;
    }
    *is_enough = request->pick == NW_PICK_FIRST && !request->count_text &&
                 picker->text_tokens / request->length >= picker->wanted;
    return NW_OK;
}

/* Greatest priority first, so that a smaller sample is the start of a larger one. */
static nw_status order_by_priority(window_picker *picker)
{
    int64_t length = picker->request->length;
    nw_tokens ordered = {.count = picker->kept.count};
    NW_TRY(nw_grow((void *)&ordered.ids, &ordered.capacity, ordered.count, sizeof *ordered.ids));
    while (picker->priorities.count > 0) {
        int64_t slot = (int64_t)(nw_heap_pop(&picker->priorities) & slot_mask);
        memcpy(ordered.ids + picker->priorities.count * length, picker->kept.ids + slot * length,
               (size_t)length * sizeof *ordered.ids);
    }
    free(picker->kept.ids);
    picker->kept = ordered;
    return NW_OK;
}

static nw_status check_count(const window_picker *picker, const nw_corpus *corpus)
{
    const nw_window_request *request = picker->request;
    int64_t count = picker->kept.count / request->length;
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
    if (request->count_is_due)
        return nw_fail(NW_BAD_INPUT, "%s; give more text, or ask for fewer windows or a smaller --seq-len",
                       nw_message());
    nw_warn("%s; using all of them", nw_message());
    return NW_OK;
}

nw_status nw_windows_read(const nw_tokenizer *tokenizer, const nw_corpus *corpus,
                          const nw_window_request *request, nw_windows *windows)
{
    *windows = (nw_windows){0};
    if (request->length < 1)
        return nw_fail(NW_BAD_INPUT, "a window must have at least one token");
    window_picker picker = {.request = request, .wanted = request->count > 0 ? request->count : INT64_MAX};
    nw_status status = nw_stream_tokens(tokenizer, corpus, take_tokens, &picker);
    if (status == NW_OK)
        status = check_count(&picker, corpus);
    if (status == NW_OK && request->pick == NW_PICK_RANDOM)
        status = order_by_priority(&picker);
    if (status == NW_OK)
        *windows = (nw_windows){picker.kept.ids, picker.kept.count / request->length, picker.text_tokens,
                                corpus->memory ? nw_text_memory_bytes(corpus->memory) : 0};
    else
        free(picker.kept.ids);
    free(picker.filling.ids);
    free(picker.priorities.keys);
    return status;
}

static nw_status keep_tokens(void *context, const int32_t *ids, int64_t count, bool *is_enough)
{
    *is_enough = false;
    return nw_tokens_append(context, ids, count);
}

nw_status nw_corpus_tokenize(const nw_tokenizer *tokenizer, const nw_corpus *corpus, nw_tokens *tokens)
{
    return nw_stream_tokens(tokenizer, corpus, keep_tokens, tokens);
}
