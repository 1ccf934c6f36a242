/* Of the windows that are offered, those with the greatest priorities. */
#pragma once

#include "text/heap.h"
#include "text/token_stream.h"

typedef struct {
    int64_t place; /* among all windows of the text */
    nw_documents documents;
} nw_window_origin;

/* Start from `length` and `wanted`, with the rest zeroed. */
typedef struct {
    int64_t length, wanted;
    nw_tokens kept;            /* [count, length] */
    nw_window_origin *origins; /* [count] */
    int64_t count, capacity;
    nw_heap priorities;
} nw_window_sample;

/* Keeps a window while there is room, whatever comes later. A sample takes only this call or only the next.
 */
nw_status nw_sample_append(nw_window_sample *sample, const int32_t *ids, nw_window_origin origin);
nw_status nw_sample_offer(nw_window_sample *sample, const int32_t *ids, nw_window_origin origin,
                          uint64_t priority);

/* Ends the offers. The greatest priority goes first, so that a smaller sample is the start of a larger one.
 */
nw_status nw_sample_sort(nw_window_sample *sample);

void nw_sample_free(nw_window_sample *sample);
