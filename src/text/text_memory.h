/* The memory of reading a text, as far as it grows with the text. Each part is counted before it is taken. */
#pragma once

#include "base/status.h"

typedef enum {
    NW_TEXT_PAGES,  /* a Parquet file's pages and dictionaries */
    NW_TEXT_RECORD, /* one record, in all its forms */
    NW_TEXT_WORD,   /* a stretch that the tokenizer must see at once */
    NW_TEXT_PARTS
} nw_text_part;

/* Start from zeros and the first two fields. */
typedef struct {
    int64_t limit; /* of the process */
    int64_t fixed; /* what it holds whatever the text */
    int64_t peaks[NW_TEXT_PARTS];
} nw_text_memory;

/* NW_BAD_INPUT, with a budget to try, if `bytes` for that part would pass the limit. `memory` may be NULL. */
nw_status nw_text_memory_take(nw_text_memory *memory, nw_text_part part, int64_t bytes);

/* The same for a record that is about to be parsed. */
nw_status nw_text_memory_take_record(nw_text_memory *memory, int64_t text_bytes, int64_t values);

/* The sum of the parts' peaks. */
int64_t nw_text_memory_bytes(const nw_text_memory *memory);
