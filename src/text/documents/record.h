/* What one record of a corpus holds: a text, a conversation, an instruction or token ids. */
#pragma once

#include <jansson.h>

#include "parse/unicode.h"
#include "text/tokenizer/tokenizer.h"

/* Start from zeros and the first two fields. Free joined.bytes and ids.ids with free(). */
typedef struct {
    const char *text_key; /* NULL means "text", or else one of the fields of the other kinds */
    int64_t vocabulary;   /* ids must be below it */
    nw_text text;         /* borrowed from the record, or from `joined` */
    nw_tokens ids;        /* a record gives these or text, never both */
    bool is_dialogue;     /* the text is the turns of a conversation or an instruction */
    nw_buffer joined;
} nw_document;

nw_status nw_document_read(nw_document *document, const json_t *record);

/* The names that are read of records like this one, each list ending with NULL. */
typedef struct {
    const char *outer[5];
    const char *const *inner;
} nw_document_fields;

nw_status nw_document_choose(const char *text_key, const json_t *record, nw_document_fields *fields);
