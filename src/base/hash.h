/* 64-bit XXH3, for fingerprints and for finding damage. It is no defence against forgery. */
#pragma once

#include "base/status.h"

/* Chain calls through `seed` to hash several pieces. */
uint64_t nw_hash(const void *bytes, size_t size, uint64_t seed);
uint64_t nw_hash_text(const char *text, uint64_t seed);

/* The plain XXH3 of a file's bytes, as `xxhsum -H3` gives it. `size` may be NULL. */
nw_status nw_hash_file(const char *path, uint64_t *hash, int64_t *size);

typedef struct {
    char text[17];
} nw_hash_digits;

nw_hash_digits nw_hash_hex(uint64_t hash);
