#include "kernels/tier.h"

#include <stdatomic.h>
#include <stdlib.h>
#include <strings.h>

#if defined(__x86_64__)
#include <cpuid.h>
#endif

static atomic_int chosen = NW_TIERS;

const char *nw_tier_name(nw_tier tier)
{
    static const char *const names[NW_TIERS] = {"reference", "avx2", "avx512"};
    return names[tier];
}

static nw_tier tier_of_cpu(void)
{
#if defined(__x86_64__)
    unsigned eax = 0, ebx = 0, ecx = 0, edx = 0;
    bool f16c = __get_cpuid(1, &eax, &ebx, &ecx, &edx) && (ecx & bit_F16C);
    if (!f16c || !__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma") ||
        !__builtin_cpu_supports("bmi2"))
        return NW_TIER_REFERENCE;
    bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
                __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
    return wide ? NW_TIER_AVX512 : NW_TIER_AVX2;
#else
    return NW_TIER_REFERENCE;
#endif
}

nw_status nw_tier_available(nw_tier *tier)
{
    *tier = tier_of_cpu();
    const char *cap = getenv("NOWAG_KERNELS");
    if (!cap || !*cap)
        return NW_OK;
    for (nw_tier named = NW_TIER_REFERENCE; named < NW_TIERS; named++)
        if (strcasecmp(cap, nw_tier_name(named)) == 0) {
            *tier = named < *tier ? named : *tier;
            return NW_OK;
        }
    return nw_fail(NW_BAD_INPUT, "NOWAG_KERNELS is '%s'; use reference, avx2 or avx512", cap);
}

void nw_tier_use(nw_tier tier)
{
    chosen = (int)tier;
}

nw_tier nw_tier_current(void)
{
    if (chosen == NW_TIERS) {
        nw_tier tier;
        (void)nw_tier_available(&tier); /* a bad cap is reported where a job starts */
        nw_tier_use(tier);
    }
    return (nw_tier)chosen;
}
