/* A hash table from pairs of non-negative integers to pairs of integers. Start from {0}. */
#pragma once

#include "base/status.h"

typedef struct {
    int32_t first, second;
} nw_pair;

typedef struct {
    uint64_t key; /* 0 in a free slot */
    nw_pair value;
} nw_pair_slot;

typedef struct {
    nw_pair_slot *slots;
    int64_t count, capacity;
} nw_pair_map;

/* The pair under which a slot in use is filed. */
nw_pair nw_pair_of_slot(const nw_pair_slot *slot);

/* Adds the pair, or changes its value. */
nw_status nw_pair_map_set(nw_pair_map *map, int32_t left, int32_t right, nw_pair value);
/* NULL if absent. Valid until the next nw_pair_map_set. */
const nw_pair *nw_pair_map_find(const nw_pair_map *map, int32_t left, int32_t right);
void nw_pair_map_free(nw_pair_map *map);
