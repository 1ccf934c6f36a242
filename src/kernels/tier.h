/* Which instruction set the kernels use. One choice holds for the process. */
#pragma once

#include "base/status.h"

/* AVX2 includes FMA, F16C and BMI2; AVX512 is F, BW, DQ and VL. */
typedef enum { NW_TIER_REFERENCE, NW_TIER_AVX2, NW_TIER_AVX512, NW_TIERS } nw_tier;

/* "reference", "avx2" or "avx512". */
const char *nw_tier_name(nw_tier tier);

/* The best tier that this CPU has, capped by NOWAG_KERNELS. An unknown cap is NW_BAD_INPUT. */
nw_status nw_tier_available(nw_tier *tier);

/* Call before any kernel, while no other runs. BLIS keeps the choice in force at its first use. */
void nw_tier_use(nw_tier tier);

/* The tier in use: the best available, unless nw_tier_use chose another. */
nw_tier nw_tier_current(void);
