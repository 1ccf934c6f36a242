/* One leaf's entries, read a page at a time. Private to this folder. */
#pragma once

#include "text/parquet/footer.h"
#include "text/parquet/values.h"
#include "text/text_memory.h"

/* What a file's columns share. Free packed.bytes with free(). */
typedef struct {
    nw_parquet_input input;
    int64_t allowance; /* the bytes that the file may still expand to */
    nw_text_memory *memory;
    int64_t held; /* the sum of the greatest sizes of all buffers */
    int64_t most_packed;
    nw_buffer packed;
} nw_parquet_pages;

/* Takes `bytes` from the allowance, or refuses the file. */
nw_status nw_parquet_spend(nw_parquet_pages *pages, int64_t bytes);
int64_t nw_parquet_allowance(int64_t file_size);

/* Start from zeros and the first two fields, which are borrowed. */
typedef struct {
    nw_parquet_pages *pages;
    const nw_parquet_node *leaf;
    bool has_entry;
    int definition, repetition; /* of that entry */

    nw_parquet_chunk unread;
    int64_t left_in_page;
    nw_buffer page, dictionary;
    int64_t most_page, most_dictionary;
    nw_runs definitions, repetitions;
    nw_parquet_values values;
} nw_parquet_column;

void nw_parquet_column_start(nw_parquet_column *column, nw_parquet_chunk chunk);
void nw_parquet_column_free(nw_parquet_column *column);

/* Brings up the next entry, unless one is waiting. `has_entry` stays false at the chunk's end. */
nw_status nw_parquet_column_peek(nw_parquet_column *column);
/* Uses up the next entry, which must have these levels. *value is set if the leaf is there and of a type that
 * is decoded, and is valid until the next call. */
nw_status nw_parquet_column_take(nw_parquet_column *column, int definition, int repetition,
                                 nw_parquet_value *value);
