#include "commands/eval/tasks_pack.h"

#include <stdlib.h>
#include <string.h>

#include "base/memory.h"
#include "base/numbers.h"

enum { USUAL_WINDOW = 1024 };

typedef struct {
    const int32_t *ids;
    int64_t inputs; /* all tokens but the last, which is only a target */
    nw_score_request *request;
} sorted_request;

static int compare_requests(const void *left, const void *right)
{
    const sorted_request *a = left, *b = right;
    if (a->inputs != b->inputs)
        return a->inputs < b->inputs ? -1 : 1;
    return memcmp(a->ids, b->ids, (size_t)(a->inputs + 1) * sizeof *a->ids);
}

/* Fills each window with the longest request that still fits. ends[n] is one past the last request of n
 * inputs that has no place yet, or 0. Returns the number of windows. */
static int64_t assign_places(const sorted_request *sorted, int64_t count, int64_t length, int64_t *ends)
{
    for (int64_t i = 0; i < count; i++)
        ends[sorted[i].inputs] = i + 1;
    int64_t windows = 0;
    for (int64_t left = count; left > 0; windows++) {
        for (int64_t room = length, inputs = length; inputs > 0;) {
            int64_t end = ends[inputs];
            if (end == 0 || sorted[end - 1].inputs != inputs) {
                inputs--;
                continue;
            }
            do {
                sorted[--end].request->place = (windows + 1) * length - room;
                left--;
            } while (end > 0 && compare_requests(&sorted[end - 1], &sorted[end]) == 0);
            ends[inputs] = end;
            room -= inputs;
            inputs = nw_min(inputs, room);
        }
    }
    return windows;
}

static nw_status fill_windows(const sorted_request *sorted, int64_t count, nw_sequences *sequences)
{
    int64_t size = sequences->windows * sequences->length;
    sequences->ids = nw_alloc(size, sizeof(int32_t));
    sequences->positions = nw_alloc(size, sizeof(int32_t));
    sequences->targets = nw_alloc(size, sizeof(int32_t));
    if (!sequences->ids || !sequences->positions || !sequences->targets)
        return NW_FAILED;
    /* What is left over in a window is sequences of one token, with nothing to score. */
    memset(sequences->targets, -1, (size_t)size * sizeof(int32_t));
    for (const sorted_request *one = sorted; one < sorted + count; one++) {
        for (int64_t i = 0, at = one->request->place; i < one->inputs; i++, at++) {
            sequences->ids[at] = one->ids[i];
            sequences->positions[at] = (int32_t)i;
            if (i >= one->inputs - one->request->scored)
                sequences->targets[at] = one->ids[i + 1];
        }
    }
    return NW_OK;
}

nw_status nw_pack_requests(const int32_t *ids, nw_score_request *requests, int64_t count,
                           int64_t longest_window, nw_sequences *sequences)
{
    int64_t total = 0, longest = 0;
    for (int64_t i = 0; i < count; i++) {
        total += requests[i].count - 1;
        longest = nw_max(longest, requests[i].count - 1);
    }
    *sequences =
        (nw_sequences){.length = nw_max(longest, nw_min(total, nw_min(USUAL_WINDOW, longest_window)))};
    nw_pool pool = {0};
    sorted_request *sorted = NW_NEW(&pool, sorted_request, count);
    int64_t *ends = NW_NEW(&pool, int64_t, sequences->length + 1);
    nw_status status = nw_pool_status(&pool);
    if (status == NW_OK) {
        for (int64_t i = 0; i < count; i++)
            sorted[i] = (sorted_request){ids + requests[i].start, requests[i].count - 1, &requests[i]};
        qsort(sorted, (size_t)count, sizeof *sorted, compare_requests);
        sequences->windows = assign_places(sorted, count, sequences->length, ends);
        status = fill_windows(sorted, count, sequences);
    }
    nw_pool_free(&pool);
    return status;
}

void nw_sequences_free(nw_sequences *sequences)
{
    nw_free(sequences->ids);
    nw_free(sequences->positions);
    nw_free(sequences->targets);
    *sequences = (nw_sequences){0};
}

double nw_request_sum(const nw_score_request *request, const float *values)
{
    int64_t end = request->place + request->count - 1;
    double sum = 0;
    for (int64_t at = end - request->scored; at < end; at++)
        sum += values[at];
    return sum;
}
