/* The documents of a corpus as one text, with a blank line between each two. Records of token ids
 * interrupt the text. */
#pragma once

#include "text/documents/file_list.h"
#include "text/documents/record.h"
#include "text/documents/text_file.h"
#include "text/windows.h"

typedef struct {
    int64_t offset;
    int64_t text; /* the corpus's path that it comes from */
} nw_document_start;

/* Where documents start in a text. The reader appends, and its caller may remove those that it has passed. */
typedef struct {
    nw_document_start *items;
    int64_t count, capacity;
} nw_document_starts;

typedef struct {
    const nw_corpus *corpus;
    bool notes_starts; /* of every document, and not only of the first of each path */
    nw_document_starts starts;
    nw_file_list files;
    nw_text_file file;
    nw_document document; /* its ids, if it has any, come after the text that was read */
    int64_t next_path;
    int64_t *text_ends;       /* [path_count]: where each path's files end */
    int64_t text, noted_text; /* the paths of the open file, and of the last start that was noted */
    int64_t total_bytes, finished_bytes; /* of the files, as they lie on disk */
    int64_t empty_records;               /* in this file */
    bool has_text, file_has_text, has_ended;
    bool has_warned_of_turns, has_noted_ids;
} nw_corpus_reader;

/* Looks at the start of every file. Ids must be below `vocabulary`. Closing is due even after a failure. */
nw_status nw_corpus_open(nw_corpus_reader *reader, const nw_corpus *corpus, int64_t vocabulary);
void nw_corpus_close(nw_corpus_reader *reader);

/* Appends at least `size` bytes, in whole characters, or sets `has_ended`, or stops at a record of ids. It
 * goes no further until the caller has set document.ids.count to 0, and then starts a new text. */
nw_status nw_corpus_read(nw_corpus_reader *reader, int64_t size, nw_buffer *text);
/* How much of the files has been read, from 0 to 1. */
double nw_corpus_fraction(const nw_corpus_reader *reader);
