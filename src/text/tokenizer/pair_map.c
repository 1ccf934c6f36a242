#include "text/tokenizer/pair_map.h"

#include "base/memory.h"
#include "base/numbers.h"

static uint64_t key_of(int32_t left, int32_t right)
{
    return ((uint64_t)left << 32 | (uint64_t)right) + 1;
}

nw_pair nw_pair_of_slot(const nw_pair_slot *slot)
{
    return (nw_pair){(int32_t)((slot->key - 1) >> 32), (int32_t)((slot->key - 1) & UINT32_MAX)};
}

static nw_pair_slot *slot_of(const nw_pair_map *map, uint64_t key)
{
    uint64_t mask = (uint64_t)map->capacity - 1, at = nw_random(key, 0) & mask;
    while (map->slots[at].key != key && map->slots[at].key != 0)
        at = (at + 1) & mask;
    return &map->slots[at];
}

static nw_status enlarge(nw_pair_map *map)
{
    nw_pair_map larger = {.count = map->count, .capacity = nw_max(64, 2 * map->capacity)};
    larger.slots = nw_alloc(larger.capacity, sizeof *larger.slots);
    if (!larger.slots)
        return NW_FAILED;
    for (int64_t i = 0; i < map->capacity; i++)
        if (map->slots[i].key != 0)
            *slot_of(&larger, map->slots[i].key) = map->slots[i];
    nw_free(map->slots);
    *map = larger;
    return NW_OK;
}

nw_status nw_pair_map_set(nw_pair_map *map, int32_t left, int32_t right, nw_pair value)
{
    if (5 * map->count >= 3 * map->capacity)
        NW_TRY(enlarge(map));
    uint64_t key = key_of(left, right);
    nw_pair_slot *slot = slot_of(map, key);
    map->count += slot->key == 0;
    *slot = (nw_pair_slot){key, value};
    return NW_OK;
}

const nw_pair *nw_pair_map_find(const nw_pair_map *map, int32_t left, int32_t right)
{
    if (map->count == 0)
        return NULL;
    const nw_pair_slot *slot = slot_of(map, key_of(left, right));
    return slot->key != 0 ? &slot->value : NULL;
}

void nw_pair_map_free(nw_pair_map *map)
{
    nw_free(map->slots);
    *map = (nw_pair_map){0};
}
