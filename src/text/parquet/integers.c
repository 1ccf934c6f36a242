#include "text/parquet/integers.h"

#include "base/numbers.h"

static bool unpack(nw_text packed, uint64_t index, uint64_t width, uint64_t *value)
{
    uint64_t bit = index * width;
    if (bit + width > (uint64_t)packed.size * 8)
        return false;
    *value = 0;
    for (uint64_t done = 0; done < width; done += 8 - (bit + done) % 8)
        *value |= (uint64_t)((uint8_t)packed.bytes[(bit + done) / 8] >> (bit + done) % 8) << done;
    if (width < 64)
        *value &= (1ULL << width) - 1;
    return true;
}

/* Some writers leave out the padding of the last group, so a shortage counts only when a value is missed. */
static bool take_packed(nw_text *rest, uint64_t count, uint64_t width, nw_text *packed)
{
    return nw_take_bytes(rest, (uint64_t)nw_min((int64_t)(count * width / 8), rest->size), packed);
}

static bool next_run(nw_runs *runs)
{
    uint64_t header;
    if (!nw_take_varint(&runs->rest, &header) || header > UINT32_MAX)
        return false;
    runs->is_packed = header & 1;
    runs->count = (header >> 1) * (runs->is_packed ? 8 : 1);
    runs->used = 0;
    if (runs->is_packed)
        return take_packed(&runs->rest, runs->count, (uint64_t)runs->width, &runs->packed);
    return nw_take_fixed(&runs->rest, (runs->width + 7) / 8, &runs->repeated);
}

bool nw_runs_next(nw_runs *runs, uint64_t *value)
{
    while (runs->used == runs->count)
        if (!next_run(runs))
            return false;
    uint64_t index = runs->used++;
    *value = runs->repeated;
    return !runs->is_packed || unpack(runs->packed, index, (uint64_t)runs->width, value);
}

static bool take_zigzag(nw_text *rest, uint64_t *value)
{
    bool is_there = nw_take_varint(rest, value);
    *value = *value >> 1 ^ -(*value & 1);
    return is_there;
}

static bool next_miniblock(nw_deltas *deltas)
{
    if (deltas->widths.size == 0 && !(take_zigzag(&deltas->rest, &deltas->least_delta) &&
                                      nw_take_bytes(&deltas->rest, deltas->miniblocks, &deltas->widths)))
        return false;
    deltas->used = 0;
    return nw_take_fixed(&deltas->widths, 1, &deltas->width) && deltas->width <= 64 &&
           take_packed(&deltas->rest, deltas->miniblock_size, deltas->width, &deltas->packed);
}

bool nw_deltas_open(nw_deltas *deltas, nw_text *bytes)
{
    *deltas = (nw_deltas){.rest = *bytes};
    uint64_t block_size;
    if (!nw_take_varint(&deltas->rest, &block_size) || !nw_take_varint(&deltas->rest, &deltas->miniblocks) ||
        !nw_take_varint(&deltas->rest, &deltas->left) || !take_zigzag(&deltas->rest, &deltas->last))
        return false;
    if (block_size > INT32_MAX || deltas->left > INT32_MAX || deltas->miniblocks == 0)
        return false;
    deltas->used = deltas->miniblock_size = block_size / deltas->miniblocks;
    if (deltas->miniblock_size == 0 || deltas->miniblock_size % 8 != 0)
        return false;
    nw_deltas ahead = *deltas;
    for (uint64_t passed = 1; passed < deltas->left; passed += deltas->miniblock_size)
        if (!next_miniblock(&ahead))
            return false;
    *bytes = ahead.rest;
    return true;
}

bool nw_deltas_next(nw_deltas *deltas, uint64_t *value)
{
    if (deltas->left == 0)
        return false;
    deltas->left--;
    if (deltas->has_started) {
        uint64_t delta;
        if ((deltas->used == deltas->miniblock_size && !next_miniblock(deltas)) ||
            !unpack(deltas->packed, deltas->used++, deltas->width, &delta))
            return false;
        deltas->last += deltas->least_delta + delta;
    }
    deltas->has_started = true;
    *value = deltas->last;
    return true;
}
