/* Reading numbers from a page. Each call is false if the bytes run out. Private to this folder. */
#pragma once

#include "parse/unicode.h"

/* Moves the first `size` bytes of *rest to *taken. */
static inline bool nw_take_bytes(nw_text *rest, uint64_t size, nw_text *taken)
{
    if (size > (uint64_t)rest->size)
        return false;
    *taken = (nw_text){rest->bytes, (int64_t)size};
    *rest = nw_text_slice(*rest, (int64_t)size, rest->size);
    return true;
}

/* A little-endian number of up to 8 bytes. */
static inline bool nw_take_fixed(nw_text *rest, int size, uint64_t *value)
{
    nw_text bytes;
    if (!nw_take_bytes(rest, (uint64_t)size, &bytes))
        return false;
    *value = 0;
    for (int i = 0; i < size; i++)
        *value |= (uint64_t)(uint8_t)bytes.bytes[i] << 8 * i;
    return true;
}

static inline bool nw_take_varint(nw_text *rest, uint64_t *value)
{
    uint64_t byte = 0x80;
    *value = 0;
    for (int shift = 0; byte >= 0x80; shift += 7) {
        if (shift >= 64 || !nw_take_fixed(rest, 1, &byte))
            return false;
        *value |= (byte & 0x7F) << shift;
    }
    return true;
}

/* Bytes that follow their count, which takes 4 bytes. */
static inline bool nw_take_counted(nw_text *rest, nw_text *taken)
{
    uint64_t size;
    return nw_take_fixed(rest, 4, &size) && nw_take_bytes(rest, size, taken);
}
