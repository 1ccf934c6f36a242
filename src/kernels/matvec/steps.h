/* What the two vector tiers share below their own steps. */
#pragma once

#include <immintrin.h>

#include "kernels/matvec/forms.h"

/* Callers pass constants for types and widths, so that each use compiles to a loop of its own. */
#define SPECIALIZED static inline __attribute__((always_inline))

/* The padded centroid that index `which` of `word` names. */
SPECIALIZED __m128i entry_at(const uint16_t *entries, uint64_t word, int which, int index_bits)
{
    /* One rotation and one mask give the byte offset: an entry has 2^4 bytes. */
    int turn = (which * index_bits - 4) & 63;
    uint64_t offset = (word >> turn | word << (-turn & 63)) & (((UINT64_C(1) << index_bits) - 1) << 4);
    return _mm_load_si128((const __m128i *)((const char *)entries + offset));
}
