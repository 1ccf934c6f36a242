/* The matvec kernels on AVX2. loops.h says what each step does. */
#include "kernels/vector/avx2.h"

#include "kernels/table.h"
#include "kernels/vector/specialize.h"

/* One shuffle of bytes places bf16 values, widens them and zeroes the gaps. */
SPECIALIZED vector expand(nw_dtype dtype, const void *all_sources, const void *kept, uint64_t mask)
{
    __m256i sources = _mm256_load_si256((const __m256i *)all_sources + mask);
    if (dtype == NW_BF16)
        return (vector)_mm256_shuffle_epi8(_mm256_broadcastsi128_si256(_mm_loadu_si128(kept)), sources);
    if (dtype == NW_F16)
        return _mm256_cvtph_ps(_mm_shuffle_epi8(_mm_loadu_si128(kept), _mm256_castsi256_si128(sources)));
    return _mm256_blendv_ps(_mm256_permutevar8x32_ps(load(kept), sources), _mm256_setzero_ps(),
                            (vector)sources);
}

SPECIALIZED vector pick(const float *group, words positions, int position_bits)
{
    if (position_bits == 2)
        return _mm256_permutevar_ps(_mm256_loadu2_m128(group, group), (__m256i)positions);
    return _mm256_permutevar8x32_ps(_mm256_loadu_ps(group), (__m256i)positions);
}

/* The padded centroid that index `which` of `word` names. No pdep here: before Zen 3, AMD takes it bit by
 * bit. */
SPECIALIZED __m128i entry_at(const uint16_t *entries, uint64_t word, int which, int index_bits)
{
    /* One rotation and one mask give the byte offset: an entry has 2^4 bytes. */
    int turn = (which * index_bits - 4) & 63;
    uint64_t offset = (word >> turn | word << (-turn & 63)) & (((UINT64_C(1) << index_bits) - 1) << 4);
    return _mm_load_si128((const __m128i *)((const char *)entries + offset));
}

SPECIALIZED words look_up(const uint16_t *entries, uint64_t word, int first, int index_bits)
{
    return (words)_mm256_set_m128i(entry_at(entries, word, first + 1, index_bits),
                                   entry_at(entries, word, first, index_bits));
}

#include "kernels/matvec/loops.h"

void nw_install_matvec_avx2(nw_kernel_table *table)
{
    install_band_kernels(&table->matvec);
    nw_install_rounded_avx2(&table->matvec);
}
