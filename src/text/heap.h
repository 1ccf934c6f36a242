/* A binary heap with its least key at keys[0]. The caller reserves the room. */
#pragma once

#include <stdint.h>

typedef struct {
    uint64_t *keys;
    int64_t count, capacity;
} nw_heap;

static inline void nw_heap_push(nw_heap *heap, uint64_t key)
{
    int64_t at = heap->count++;
    for (; at > 0 && heap->keys[(at - 1) / 2] > key; at = (at - 1) / 2)
        heap->keys[at] = heap->keys[(at - 1) / 2];
    heap->keys[at] = key;
}

static inline uint64_t nw_heap_pop(nw_heap *heap)
{
    uint64_t *keys = heap->keys, least = keys[0], last = keys[--heap->count];
    int64_t at = 0;
    for (int64_t child = 1; child < heap->count; child = 2 * at + 1) {
        child += child + 1 < heap->count && keys[child + 1] < keys[child];
        if (keys[child] >= last)
            break;
        keys[at] = keys[child];
        at = child;
    }
    keys[at] = last;
    return least;
}
