#include "text/shares.h"

#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "text/documents/corpus.h"

typedef struct {
    double share;
    nw_windows windows;
    int64_t taken, most; /* of the turns that are being dealt */
    int64_t held_out;    /* how many of its last windows */
    int64_t next;        /* of its windows, to copy */
} shared_text;

typedef struct {
    shared_text *texts;
    int64_t count, length;
} mixture;

/* Sainte-Laguë's rule, under which more turns never take one away from a text. NULL when all have their most.
 */
static shared_text *next_turn(const mixture *mix)
{
    shared_text *best = NULL;
    for (shared_text *text = mix->texts; text < mix->texts + mix->count; text++)
        if (text->taken < text->most && (!best || text->share * (double)(2 * best->taken + 1) >
                                                      best->share * (double)(2 * text->taken + 1)))
            best = text;
    if (best)
        best->taken++;
    return best;
}

static void deal(const mixture *mix, int64_t turns)
{
    while (turns > 0 && next_turn(mix))
        turns--;
}

/* So that a fault in the last text shows before the first has been read. */
static nw_status check_files(const nw_tokenizer *tokenizer, const nw_corpus *corpus)
{
    nw_corpus_reader reader;
    const nw_status status = nw_corpus_open(&reader, corpus, nw_tokenizer_size(tokenizer));
    nw_corpus_close(&reader);
    return status;
}

static nw_status read_texts(const nw_tokenizer *tokenizer, const nw_corpus *corpus,
                            const nw_window_request *request, const mixture *mix)
{
    for (int64_t i = 0; i < mix->count; i++) {
        shared_text *text = &mix->texts[i];
        nw_corpus alone = *corpus;
        alone.paths += i;
        alone.path_count = 1;
        nw_window_request own = *request;
        own.count = text->taken;
        own.seed = i ? nw_random(request->seed, (uint64_t)i) : request->seed;
        own.is_share = true;
        if (own.count > 0)
            NW_TRY(nw_windows_read(tokenizer, &alone, &own, &text->windows));
        else
            nw_warn("%s gives no window, since its share of %lld is less than one; raise its --calib-shares",
                    corpus->paths[i], (long long)request->count);
    }
    return NW_OK;
}

/* Each text was asked for all the windows to hold out, so that one can make up for another. It keeps the best
 * of its offer, which are the first that it added, and else the last that it picked. */
static void choose_held_out(const mixture *mix, int64_t wanted)
{
    for (shared_text *text = mix->texts; text < mix->texts + mix->count; text++) {
        text->taken = 0;
        text->most = text->windows.held_out;
    }
    deal(mix, wanted);
    for (shared_text *text = mix->texts; text < mix->texts + mix->count; text++) {
        text->held_out = text->taken;
        text->windows.count = nw_min(text->windows.count, text->windows.picked + text->held_out);
    }
}

typedef enum { FITTED, PICKED_AND_HELD_OUT, ADDED, SECTIONS } section;

static int64_t section_end(const shared_text *text, section which)
{
    const nw_windows *own = &text->windows;
    return which == FITTED ? own->count - text->held_out : which == ADDED ? own->count : own->picked;
}

static void copy_section(const mixture *mix, section which, nw_windows *windows)
{
    for (shared_text *text = mix->texts; text < mix->texts + mix->count; text++) {
        text->taken = 0;
        text->most = section_end(text, which) - text->next;
    }
    for (shared_text *text; (text = next_turn(mix)); text->next++, windows->count++) {
        memcpy(windows->ids + windows->count * mix->length, text->windows.ids + text->next * mix->length,
               (size_t)mix->length * sizeof *windows->ids);
        windows->texts[windows->count] = text - mix->texts;
    }
}

static nw_status join(const mixture *mix, nw_windows *windows)
{
    int64_t count = 0;
    for (const shared_text *text = mix->texts; text < mix->texts + mix->count; text++) {
        count += text->windows.count;
        windows->picked += text->windows.picked;
        windows->held_out += text->held_out;
        windows->text_tokens += text->windows.text_tokens;
        windows->reading_bytes = nw_max(windows->reading_bytes, text->windows.reading_bytes);
    }
    windows->ids = calloc((size_t)(count * mix->length) + 1, sizeof *windows->ids);
    windows->texts = calloc((size_t)count + 1, sizeof *windows->texts);
    if (!windows->ids || !windows->texts)
        return nw_fail(NW_FAILED, "out of memory for %lld windows", (long long)count);
    for (section which = 0; which < SECTIONS; which++)
        copy_section(mix, which, windows);
    return NW_OK;
}

nw_status nw_windows_read_in_shares(const nw_tokenizer *tokenizer, const nw_corpus *corpus,
                                    const nw_window_request *request, nw_shares shares, nw_windows *windows)
{
    *windows = (nw_windows){0};
    NW_TRY(check_files(tokenizer, corpus));
    const mixture mix = {nw_alloc(shares.count, sizeof *mix.texts), shares.count, request->length};
    if (!mix.texts)
        return NW_FAILED;
    for (int64_t i = 0; i < mix.count; i++)
        mix.texts[i] = (shared_text){.share = shares.items[i], .most = request->count};
    deal(&mix, request->count);
    nw_status status = read_texts(tokenizer, corpus, request, &mix);
    if (status == NW_OK) {
        choose_held_out(&mix, request->held_out);
        status = join(&mix, windows);
    }
    for (int64_t i = 0; i < mix.count; i++) {
        free(mix.texts[i].windows.ids);
        free(mix.texts[i].windows.texts);
    }
    nw_free(mix.texts);
    return status;
}
