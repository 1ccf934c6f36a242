/* Arrays that grow. */
#pragma once

#include "base/status.h"

/* Start from {0}; free `bytes` with free(). */
typedef struct {
    char *bytes;
    int64_t size, capacity;
} nw_buffer;

/* Makes the malloc'd array at *(T **)array hold `needed` elements. On failure it is left as it was. */
nw_status nw_grow(void *array, int64_t *capacity, int64_t needed, size_t element_size);

/* For a struct with a `capacity` and the array `member`. */
#define NW_RESERVE(list, member, needed)                                                                     \
    ((needed) <= (list)->capacity                                                                            \
         ? NW_OK                                                                                             \
         : nw_grow((void *)&(list)->member, &(list)->capacity, (needed), sizeof *(list)->member))

/* Leaves a NUL after the bytes, even when there are none. */
nw_status nw_buffer_append(nw_buffer *buffer, const char *bytes, int64_t size);
/* Removes the first `size` bytes. */
void nw_buffer_drop(nw_buffer *buffer, int64_t size);
