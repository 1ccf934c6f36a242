#include "parse/buffer.h"

#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "base/numbers.h"

nw_status nw_grow(void *array, int64_t *capacity, int64_t needed, size_t element_size)
{
    if (needed <= *capacity)
        return NW_OK;
    int64_t count = nw_max(nw_max(needed, 16), *capacity + *capacity / 2);
    if (count > PTRDIFF_MAX / (int64_t)element_size)
        return nw_fail(NW_FAILED, "out of memory: too much text to hold");
    void *items;
    memcpy((void *)&items, array, sizeof items);
    items = realloc(items, (size_t)count * element_size);
    if (!items)
        return nw_fail(NW_FAILED, "out of memory: cannot hold %s of text or tokens",
                       nw_bytes_text(count * (int64_t)element_size).text);
    memcpy(array, (void *)&items, sizeof items);
    *capacity = count;
    return NW_OK;
}

nw_status nw_buffer_append(nw_buffer *buffer, const char *bytes, int64_t size)
{
    NW_TRY(nw_grow((void *)&buffer->bytes, &buffer->capacity, buffer->size + size + 1, 1));
    if (size > 0)
        memcpy(buffer->bytes + buffer->size, bytes, (size_t)size);
    buffer->size += size;
    buffer->bytes[buffer->size] = '\0';
    return NW_OK;
}

void nw_buffer_drop(nw_buffer *buffer, int64_t size)
{
    if (size == 0)
        return;
    buffer->size -= size;
    memmove(buffer->bytes, buffer->bytes + size, (size_t)buffer->size);
    buffer->bytes[buffer->size] = '\0';
}
