/* A tier is the set of kernels for some CPU features. Each extends one other, its base, down to plain C, so
 * the tiers form a tree. One choice holds for the process. Every call is local. */
#pragma once

#include "base/status.h"

/* A tier comes after its base, and of two that a CPU has, the later is the faster.
 * AVX2 includes FMA, F16C and BMI2; AVX512 is F, BW, DQ and VL. NEON is that of every 64-bit Arm. */
typedef enum { NW_TIER_REFERENCE, NW_TIER_AVX2, NW_TIER_AVX512, NW_TIER_NEON, NW_TIERS } nw_tier;

/* As in the manifest and NOWAG_KERNELS, such as "avx2". */
const char *nw_tier_name(nw_tier tier);

/* Whether `other` is `tier`, its base, its base's base, and so on. */
bool nw_tier_includes(nw_tier tier, nw_tier other);

/* The tiers that this CPU has and, if NOWAG_KERNELS names a tier, that one includes. The reference tier is
 * always among them. An unknown name is NW_BAD_INPUT, and limits nothing. */
nw_status nw_tiers_usable(bool usable[NW_TIERS]);

/* The fastest of them. */
nw_status nw_tier_available(nw_tier *tier);

/* For a tier that the CPU has. Call before any kernel, while no other runs. BLIS keeps the choice in force at
 * its first use. */
void nw_tier_use(nw_tier tier);

/* The tier in use: the fastest usable, unless nw_tier_use chose another. */
nw_tier nw_tier_current(void);
