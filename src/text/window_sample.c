#include "text/window_sample.h"

#include <stdlib.h>
#include <string.h>

#include "base/numbers.h"
#include "parse/buffer.h"

/* A key of the heap is a priority above the slot where that window is kept. */
enum { SLOT_BITS = 26 };
static const uint64_t slot_mask = (1ULL << SLOT_BITS) - 1;

nw_status nw_sample_append(nw_window_sample *sample, const int32_t *ids, nw_window_origin origin)
{
    if (sample->count >= sample->wanted)
        return NW_OK;
    NW_TRY(NW_RESERVE(sample, origins, sample->count + 1));
    NW_TRY(nw_tokens_append(&sample->kept, ids, sample->length));
    sample->origins[sample->count++] = origin;
    return NW_OK;
}

static void put_window(nw_window_sample *sample, int64_t slot, const int32_t *ids, nw_window_origin origin)
{
    memcpy(sample->kept.ids + slot * sample->length, ids, (size_t)sample->length * sizeof *ids);
    sample->origins[slot] = origin;
}

nw_status nw_sample_offer(nw_window_sample *sample, const int32_t *ids, nw_window_origin origin,
                          uint64_t priority)
{
    nw_heap *heap = &sample->priorities;
    priority &= ~slot_mask;
    if (heap->count < nw_min(sample->wanted, (int64_t)slot_mask)) {
        NW_TRY(NW_RESERVE(heap, keys, heap->count + 1));
        nw_heap_push(heap, priority | (uint64_t)heap->count);
        return nw_sample_append(sample, ids, origin);
    }
    if (heap->count > 0 && priority > heap->keys[0]) {
        const uint64_t slot = nw_heap_pop(heap) & slot_mask;
        nw_heap_push(heap, priority | slot);
        put_window(sample, (int64_t)slot, ids, origin);
    }
    return NW_OK;
}

nw_status nw_sample_sort(nw_window_sample *sample)
{
    if (sample->priorities.count == 0)
        return NW_OK;
    nw_window_sample sorted = {.length = sample->length, .wanted = sample->wanted};
    nw_status status = NW_OK;
    for (int64_t slot = 0; slot < sample->count && status == NW_OK; slot++)
        status = nw_sample_append(&sorted, sample->kept.ids, *sample->origins);
    while (status == NW_OK && sorted.origins && sample->priorities.count > 0) {
        const int64_t slot = (int64_t)(nw_heap_pop(&sample->priorities) & slot_mask);
        put_window(&sorted, sample->priorities.count, sample->kept.ids + slot * sample->length,
                   sample->origins[slot]);
    }
    nw_sample_free(sample);
    *sample = sorted;
    return status;
}

void nw_sample_free(nw_window_sample *sample)
{
    free(sample->kept.ids);
    free(sample->origins);
    free(sample->priorities.keys);
    *sample = (nw_window_sample){0};
}
