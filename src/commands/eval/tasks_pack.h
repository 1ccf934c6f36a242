/* Short token sequences, packed into windows for nw_score. The packing depends on the sequences alone. */
#pragma once

#include "commands/eval/score.h"

/* Asks for the log-probability of the last `scored` of its `count` tokens; 0 < scored < count. */
typedef struct {
    int64_t start, count, scored; /* `start` is in the ids that all requests share */
    int64_t place;                /* of its first token in the windows, once packed */
} nw_score_request;

/* Sets each request's place. Requests with the same tokens share one. No request may have more than
 * `longest_window` + 1 tokens. Free the sequences even after a failure. */
nw_status nw_pack_requests(const int32_t *ids, nw_score_request *requests, int64_t count,
                           int64_t longest_window, nw_sequences *sequences);
void nw_sequences_free(nw_sequences *sequences);

/* The sum over a request's scored tokens of `values`, which is shaped like the windows. */
double nw_request_sum(const nw_score_request *request, const float *values);
