/* The matvec kernels on NEON. loops.h says what each step does. */
#include "kernels/vector/neon.h"

#include <sys/auxv.h>

#include "kernels/table.h"
#include "kernels/vector/specialize.h"

SPECIALIZED vector expand(nw_dtype dtype, const void *sources, const void *kept, uint64_t mask)
{
    (void)sources;
    return spread(load_stored(dtype, kept, 0), (unsigned)mask);
}

SPECIALIZED vector pick(const float *group, words positions, int position_bits)
{
    if (position_bits == 2)
        return (vector)vqtbl1q_u8((uint8x16_t)load(group), (uint8x16_t)LANE_BYTES(positions & 3));
    return pick_entry(group, positions & 7);
}

SPECIALIZED words look_up(const uint16_t *entries, uint64_t word, int first, int index_bits)
{
    const uint64_t index = word >> first * index_bits & ((UINT64_C(1) << index_bits) - 1);
    return (words)vld1q_u16(entries + index * NW_ENTRY_WIDTH);
}

#include "kernels/matvec/loops.h"

void nw_install_matvec_neon(nw_kernel_table *table)
{
    install_band_kernels(&table->matvec);
    if (getauxval(AT_HWCAP) & HWCAP_ASIMDDP)
        nw_install_rounded_neon_dot(&table->matvec);
    else
        nw_install_rounded_neon(&table->matvec);
}
