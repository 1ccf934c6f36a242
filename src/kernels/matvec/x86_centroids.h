/* Fetching centroids of 8 bytes on x86-64. Loads and blends are faster than the gather instructions. */
#pragma once

#include <immintrin.h>
#include <string.h>

#include "kernels/vector/specialize.h"

/* In every quarter of the result, the entry that index `which` of `word` names. */
SPECIALIZED __m256i repeat_entry(const uint8_t *entries, uint64_t word, int which, int index_bits)
{
    const uint64_t index = __bextr_u64(word, (uint64_t)(which * index_bits | index_bits << 8));
    int64_t entry;
    memcpy(&entry, entries + index * sizeof entry, sizeof entry);
    return _mm256_set1_epi64x(entry);
}

SPECIALIZED __m256i four_centroids(const uint8_t *entries, const uint8_t *indices, int index_bits)
{
    uint64_t word;
    memcpy(&word, indices, sizeof word);
    const __m256i low = _mm256_blend_epi32(repeat_entry(entries, word, 0, index_bits),
                                           repeat_entry(entries, word, 1, index_bits), 0x0C);
    const __m256i high = _mm256_blend_epi32(repeat_entry(entries, word, 2, index_bits),
                                            repeat_entry(entries, word, 3, index_bits), 0xC0);
    return _mm256_blend_epi32(low, high, 0xF0);
}
