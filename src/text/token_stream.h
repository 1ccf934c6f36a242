/* The ids of a corpus, a batch at a time: exactly those of its whole text, BOS included, and those
 * that its records give. */
#pragma once

#include "text/windows.h"

/* The numbers of some consecutive documents. */
typedef struct {
    int64_t first, last;
    int64_t text; /* the corpus's path that most of them come from */
} nw_documents;

/* Receives the next ids, which come from no other documents than those. It sets *is_enough to end the
 * reading. */
typedef nw_status nw_token_sink(void *context, const int32_t *ids, int64_t count, nw_documents documents,
                                bool *is_enough);

/* Shares each batch among the OpenMP threads, and calls `sink` on the calling one. Documents are told apart
 * only under `numbers_documents`. */
nw_status nw_stream_tokens(const nw_tokenizer *tokenizer, const nw_corpus *corpus, bool numbers_documents,
                           nw_token_sink *sink, void *context);

/* What that holds for ordinary text, besides the tokenizer. */
int64_t nw_token_stream_bytes(int threads);
