/* The documents of a corpus as one text, with a blank line between each two. */
#pragma once

#include "text/documents/text_file.h"
#include "text/windows.h"

typedef struct {
    const nw_corpus *corpus;
    nw_text_file file;
    int64_t next_path;
    int64_t total_bytes, finished_bytes; /* of the files, as they lie on disk */
    int64_t empty_records;               /* in this file */
    bool has_text, file_has_text, has_ended;
} nw_corpus_reader;

/* Looks at the start of every file. Closing is due even after a failure. */
nw_status nw_corpus_open(nw_corpus_reader *reader, const nw_corpus *corpus);
void nw_corpus_close(nw_corpus_reader *reader);

/* Appends at least `size` bytes, in whole characters, or sets `has_ended`. */
nw_status nw_corpus_read(nw_corpus_reader *reader, int64_t size, nw_buffer *text);
/* How much of the files has been read, from 0 to 1. */
double nw_corpus_fraction(const nw_corpus_reader *reader);
