#include "text/token_stream.h"

#include <omp.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/stop.h"
#include "text/documents/corpus.h"
#include "text/tokenizer/parts.h"

enum {
    /* Fixed, so that how far a file is read, and so which faults are met, does not depend on the threads. */
    BATCH_BYTES = 1 << 20,
    PART_BYTES = 1 << 15,
    SHORTEST_PART_BYTES = 256,
    MAX_PARTS = 64,
    MAX_THREADS = 16,
    MAX_UNCUT_BYTES = 64 << 20,
    /* A longer part is mostly one word. For each of its bytes, the encoder may hold the text, two rewritten
     * copies, a symbol, the start of a token and an id. */
    LONG_PART_BYTES = 4 * PART_BYTES,
    ENCODING_BYTES_PER_BYTE = 16,
    QUIET_SECONDS = 2,
};

typedef struct {
    int64_t start, end;
    nw_documents documents;
    nw_tokens tokens;
    nw_status status;
    char message[256];
} text_part;

typedef struct {
    const nw_tokenizer *tokenizer;
    nw_corpus_reader reader;
    nw_buffer text;     /* not yet tokenized */
    int64_t searched;   /* no cut is to be sought before this place in it */
    int64_t long_bytes; /* in this batch's long parts */
    int64_t passed;     /* how many of the reader's starts lie before the end of the last part */
    int64_t document;   /* the number of the one in which that part ends */
    int64_t path;       /* the corpus's path that that document comes from */
    bool has_cut, has_tokens, is_enough;
    int threads, part_count;
    nw_encoder encoders[MAX_THREADS];
    text_part parts[MAX_PARTS];
} token_stream;

static const char *current_path(const token_stream *stream)
{
    return stream->reader.files.paths[stream->reader.next_path - 1];
}

static nw_status take_memory(const token_stream *stream, int64_t bytes)
{
    const nw_status status = nw_text_memory_take(stream->reader.corpus->memory, NW_TEXT_WORD, bytes);
    return status == NW_OK ? NW_OK : nw_fail(status, "%s: %s", current_path(stream), nw_message());
}

static nw_status refuse_uncut(const token_stream *stream)
{
    const char *path = current_path(stream);
    if (stream->tokenizer->cuts == NW_CUT_NOWHERE)
        return nw_fail(NW_BAD_INPUT,
                       "%s: this model's unusual tokenizer must see the whole text at once, and the text is "
                       "longer than the limit of %d MiB for that; give a shorter one",
                       path, MAX_UNCUT_BYTES >> 20);
    return nw_fail(NW_BAD_INPUT, "%s: a word is longer than the limit of %d MiB; is this really text?", path,
                   MAX_UNCUT_BYTES >> 20);
}

static bool text_ends(const token_stream *stream)
{
    return stream->reader.has_ended || stream->reader.document.ids.count > 0;
}

/* A part ends soon after a document starts, so that few of its ids are of another than its own. */
static int64_t least_end(const token_stream *stream, int64_t start)
{
    const nw_document_starts *starts = &stream->reader.starts;
    for (int64_t i = stream->passed; i < starts->count; i++)
        if (starts->items[i].offset >= start + SHORTEST_PART_BYTES)
            return nw_min(starts->items[i].offset, start + PART_BYTES);
    return start + PART_BYTES;
}

static nw_documents pass_documents(token_stream *stream, int64_t start, int64_t end)
{
    const nw_document_starts *starts = &stream->reader.starts;
    nw_documents passed = {.first = stream->document, .text = stream->path};
    for (; stream->passed < starts->count && starts->items[stream->passed].offset < end; stream->passed++) {
        stream->document++;
        stream->path = starts->items[stream->passed].text;
        if (starts->items[stream->passed].offset <= (start + end) / 2)
            passed.text = stream->path;
    }
    passed.last = stream->document;
    return passed;
}

static void drop_text(token_stream *stream, int64_t size)
{
    nw_document_starts *starts = &stream->reader.starts;
    nw_buffer_drop(&stream->text, size);
    stream->searched -= size;
    starts->count -= stream->passed;
    for (int64_t i = 0; i < starts->count; i++) {
        starts->items[i] = starts->items[stream->passed + i];
        starts->items[i].offset -= size;
    }
    stream->passed = 0;
}

/* Cuts parts off the front of the text. What follows the last cut waits for more, unless there is no more. */
static nw_status find_parts(token_stream *stream)
{
    nw_text text = nw_buffer_text(&stream->text);
    int64_t start = 0;
    for (stream->part_count = 0; stream->part_count < MAX_PARTS;) {
        int64_t cut;
        NW_TRY(nw_find_cut(&stream->encoders[0], text, nw_max(least_end(stream, start), stream->searched),
                           &cut));
        int64_t end = cut > 0 ? cut : text.size;
        if (end - start > MAX_UNCUT_BYTES)
            return refuse_uncut(stream);
        const bool waits = cut == 0 && !text_ends(stream);
        if (end - start > LONG_PART_BYTES) {
            stream->long_bytes += waits ? 0 : end - start;
            NW_TRY(take_memory(stream,
                               ENCODING_BYTES_PER_BYTE * stream->long_bytes + (waits ? end - start : 0)));
        }
        stream->searched = end;
        if (waits)
            break;
        text_part *part = &stream->parts[stream->part_count++];
        part->start = start;
        part->end = start = end;
        part->documents = pass_documents(stream, part->start, end);
        if (cut == 0)
            break;
    }
    return NW_OK;
}

static void encode_parts(token_stream *stream)
{
    nw_text text = nw_buffer_text(&stream->text);
#pragma omp parallel for schedule(dynamic) num_threads(stream->threads) if (stream->part_count > 1)
    for (int i = 0; i < stream->part_count; i++) {
        text_part *part = &stream->parts[i];
        part->tokens.count = 0;
        part->status = nw_encoder_run(&stream->encoders[omp_get_thread_num()],
                                      nw_text_slice(text, part->start, part->end),
                                      i > 0 || stream->has_cut ? NW_AT_CUT : NW_AT_START, &part->tokens);
        if (part->status != NW_OK)
            snprintf(part->message, sizeof part->message, "%s", nw_message());
    }
}

static nw_status deliver_parts(token_stream *stream, bool is_last, nw_token_sink *sink, void *context)
{
    for (int i = 0; i < stream->part_count && !stream->is_enough; i++) {
        text_part *part = &stream->parts[i];
        if (part->status != NW_OK)
            return nw_fail(part->status, "%s: %s", current_path(stream), part->message);
        if (!stream->has_tokens && (part->tokens.count > 0 || (is_last && i + 1 == stream->part_count))) {
            NW_TRY(nw_ensure_bos(stream->tokenizer, &part->tokens, 0));
            stream->has_tokens = true;
        }
        NW_TRY(sink(context, part->tokens.ids, part->tokens.count, part->documents, &stream->is_enough));
    }
    return NW_OK;
}

/* A record's ids are taken as they are, without a BOS token, and any text after them starts afresh. */
static nw_status deliver_ids(token_stream *stream, nw_token_sink *sink, void *context)
{
    nw_tokens *ids = &stream->reader.document.ids;
    int64_t count = ids->count;
    ids->count = 0;
    stream->has_tokens = true;
    stream->has_cut = false;
    stream->document += 2; /* what comes before and after is of other documents */
    return sink(context, ids->ids, count,
                (nw_documents){stream->document - 1, stream->document - 1, stream->reader.text},
                &stream->is_enough);
}

static void close_encoders(token_stream *stream)
{
    for (int i = 0; i < stream->threads; i++)
        nw_encoder_close(&stream->encoders[i]);
    for (int i = 0; i < MAX_PARTS; i++) {
        free(stream->parts[i].tokens.ids);
        stream->parts[i].tokens = (nw_tokens){0};
    }
}

/* Buffers keep the size of the longest part that they have seen, so they start afresh after a long one. */
static nw_status renew_encoders(token_stream *stream)
{
    close_encoders(stream);
    nw_release_free_memory();
    stream->long_bytes = 0;
    for (int i = 0; i < stream->threads; i++)
        NW_TRY(nw_encoder_open(&stream->encoders[i], stream->tokenizer, BATCH_BYTES));
    return NW_OK;
}

static nw_status run(token_stream *stream, nw_token_sink *sink, void *context)
{
    NW_TRY(renew_encoders(stream));
    double started = nw_now();
    for (bool is_last = false; !is_last && !stream->is_enough;) {
        if (nw_stop_requested())
            return nw_stop_status();
        if (stream->part_count < MAX_PARTS)
            NW_TRY(nw_corpus_read(&stream->reader, BATCH_BYTES, &stream->text));
        NW_TRY(find_parts(stream));
        if (stream->part_count == 0)
            continue;
        int64_t done = stream->parts[stream->part_count - 1].end;
        is_last = stream->reader.has_ended && done == stream->text.size;
        encode_parts(stream);
        NW_TRY(deliver_parts(stream, is_last, sink, context));
        NW_TRY(stream->long_bytes > 0 ? renew_encoders(stream) : NW_OK);
        drop_text(stream, done);
        stream->has_cut = true;
        if (stream->text.size == 0 && stream->reader.document.ids.count > 0 && !stream->is_enough)
            NW_TRY(deliver_ids(stream, sink, context));

        double seconds = nw_now() - started, fraction = nw_corpus_fraction(&stream->reader);
        if (seconds > QUIET_SECONDS)
            nw_progress(fraction, fraction > 0 ? seconds * (1 - fraction) / fraction : -1,
                        "reading the text");
    }
    return NW_OK;
}

nw_status nw_stream_tokens(const nw_tokenizer *tokenizer, const nw_corpus *corpus, bool numbers_documents,
                           nw_token_sink *sink, void *context)
{
    token_stream *stream = nw_alloc(1, sizeof *stream);
    if (!stream)
        return NW_FAILED;
    stream->tokenizer = tokenizer;
    stream->threads = (int)nw_min(omp_get_max_threads(), MAX_THREADS);
    nw_status status = nw_corpus_open(&stream->reader, corpus, nw_tokenizer_size(tokenizer));
    stream->reader.notes_starts = numbers_documents;
    if (status == NW_OK)
        status = run(stream, sink, context);
    nw_progress_end();
    nw_corpus_close(&stream->reader);
    close_encoders(stream);
    free(stream->text.bytes);
    nw_free(stream);
    return status;
}

int64_t nw_token_stream_bytes(int threads)
{
    enum { BATCH_COPIES = 6, WORD_CACHE_BYTES = 2 << 20 };
    return BATCH_COPIES * (int64_t)BATCH_BYTES + nw_min(threads, MAX_THREADS) * WORD_CACHE_BYTES;
}
