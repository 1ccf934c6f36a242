#include "kernels/tier.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

#include "kernels/table.h"

#if defined(__x86_64__)
#include <cpuid.h>

#define ON_X86_64(...) __VA_ARGS__

static bool has_avx2(void)
{
    unsigned eax = 0, ebx = 0, ecx = 0, edx = 0;
    bool f16c = __get_cpuid(1, &eax, &ebx, &ecx, &edx) && (ecx & bit_F16C);
    return f16c && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
           __builtin_cpu_supports("bmi2");
}

static bool has_avx512(void)
{
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
           __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
}
#else
#define ON_X86_64(...)
#endif

#if defined(__aarch64__) && defined(__AARCH64EL__)
#define ON_ARM64(...) __VA_ARGS__
#else
#define ON_ARM64(...)
#endif

/* The Python package's build has only what multiplies by a packed matrix, and so needs no library. */
#ifdef NW_LAYERS_ONLY
#define FOR_JOBS(...)
#else
#define FOR_JOBS(...) __VA_ARGS__
#endif

static bool always(void)
{
    return true;
}

enum { MOST_INSTALLERS = 8 };

static const struct {
    const char *name;
    nw_tier base;
    bool (*cpu_has)(void); /* the features beyond its base's; NULL in a build for another architecture */
    nw_installer *installers[MOST_INSTALLERS];
} tiers[NW_TIERS] = {
    [NW_TIER_REFERENCE] = {.name = "reference",
                           .cpu_has = always,
                           .installers = {nw_install_dense_reference,
                                          FOR_JOBS(nw_install_integer_reference, nw_install_search_reference,
                                                   nw_install_totals_reference,
                                                   nw_install_rounding_reference)}},
    [NW_TIER_AVX2] = {.name = "avx2",
                      .base = NW_TIER_REFERENCE,
                      ON_X86_64(.cpu_has = has_avx2,
                                .installers = {nw_install_dense_avx2, nw_install_matvec_avx2,
                                               FOR_JOBS(nw_install_integer_avx2, nw_install_search_avx2,
                                                        nw_install_totals_avx2, nw_install_rounding_avx2)})},
    [NW_TIER_AVX512] = {.name = "avx512",
                        .base = NW_TIER_AVX2,
                        ON_X86_64(.cpu_has = has_avx512,
                                  .installers = {nw_install_dense_avx512, nw_install_matvec_avx512,
                                                 FOR_JOBS(nw_install_integer_avx512, nw_install_search_avx512,
                                                          nw_install_rounding_avx512)})},
    [NW_TIER_NEON] = {.name = "neon",
                      .base = NW_TIER_REFERENCE,
                      ON_ARM64(.cpu_has = always,
                               .installers = {nw_install_dense_neon, nw_install_matvec_neon,
                                              FOR_JOBS(nw_install_integer_neon, nw_install_search_neon,
                                                       nw_install_rounding_neon)})},
};

static pthread_once_t filled = PTHREAD_ONCE_INIT;
static bool present[NW_TIERS];
static nw_kernel_table tables[NW_TIERS]; /* of the tiers present */
static const nw_kernel_table *_Atomic current;

static void fill_tables(void)
{
    for (nw_tier tier = 0; tier < NW_TIERS; tier++) {
        const nw_tier base = tiers[tier].base;
        present[tier] = (tier == base || present[base]) && tiers[tier].cpu_has && tiers[tier].cpu_has();
        if (!present[tier])
            continue;
        tables[tier] = tables[base];
        for (int i = 0; i < MOST_INSTALLERS && tiers[tier].installers[i]; i++)
            tiers[tier].installers[i](&tables[tier]);
    }
}

const char *nw_tier_name(nw_tier tier)
{
    return tiers[tier].name;
}

bool nw_tier_includes(nw_tier tier, nw_tier other)
{
    while (tier != other && tier != NW_TIER_REFERENCE)
        tier = tiers[tier].base;
    return tier == other;
}

static nw_status refuse_name(const char *name)
{
    char choices[NW_TIERS * 32] = "";
    for (nw_tier tier = 0; tier < NW_TIERS; tier++) {
        const char *joint = tier == 0 ? "" : tier + 1 < NW_TIERS ? ", " : " or ";
        size_t used = strlen(choices);
        (void)snprintf(choices + used, sizeof choices - used, "%s%s", joint, tiers[tier].name);
    }
    return nw_fail(NW_BAD_INPUT, "NOWAG_KERNELS is '%s'; use %s", name, choices);
}

nw_status nw_tiers_usable(bool usable[NW_TIERS])
{
    pthread_once(&filled, fill_tables);
    memcpy(usable, present, sizeof present);
    const char *name = getenv("NOWAG_KERNELS");
    if (!name || !*name)
        return NW_OK;
    nw_tier cap = 0;
    while (cap < NW_TIERS && strcasecmp(name, tiers[cap].name) != 0)
        cap++;
    if (cap == NW_TIERS)
        return refuse_name(name);
    for (nw_tier tier = 0; tier < NW_TIERS; tier++)
        usable[tier] &= nw_tier_includes(cap, tier);
    return NW_OK;
}

nw_status nw_tier_available(nw_tier *tier)
{
    bool usable[NW_TIERS];
    nw_status status = nw_tiers_usable(usable);
    for (*tier = NW_TIERS - 1; !usable[*tier];)
        --*tier;
    return status;
}

void nw_tier_use(nw_tier tier)
{
    pthread_once(&filled, fill_tables);
    current = &tables[tier];
}

const nw_kernel_table *nw_kernels(void)
{
    if (!current) {
        nw_tier tier;
        (void)nw_tier_available(&tier); /* a bad NOWAG_KERNELS is reported where a job starts */
        nw_tier_use(tier);
    }
    return current;
}

nw_tier nw_tier_current(void)
{
    return (nw_tier)(nw_kernels() - tables);
}
