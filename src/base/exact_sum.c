#include "base/exact_sum.h"

#include <math.h>
#include <string.h>

/* Limb i counts units of 2^(32 i + LOWEST_POWER). The last counts terms that did not fit. */
enum { LOWEST_POWER = -320, SPOILED = NW_EXACT_LIMBS - 1 };

void nw_exact_add(nw_exact_sum *sum, double term)
{
    if (!(fabs(term) < 0x1p384)) {
        sum->limbs[SPOILED]++;
        return;
    }
    uint64_t bits;
    memcpy(&bits, &term, sizeof bits);
    int shift = (int)(bits >> 52 & 0x7FF) - 1075 - LOWEST_POWER;
    uint64_t mantissa = (bits & ((1ULL << 52) - 1)) | 1ULL << 52;
    if (shift < -52)
        return;
    if (shift < 0) {
        mantissa >>= -shift;
        shift = 0;
    }
    int64_t sign = bits >> 63 ? -1 : 1, *limb = sum->limbs + shift / 32;
    uint64_t upper = mantissa >> (32 - shift % 32);
    limb[0] += sign * (int64_t)(mantissa << shift % 32 & 0xFFFFFFFFU);
    limb[1] += sign * (int64_t)(upper & 0xFFFFFFFFU);
    limb[2] += sign * (int64_t)(upper >> 32);
}

void nw_exact_merge(nw_exact_sum *sum, const nw_exact_sum *other)
{
    for (int i = 0; i < NW_EXACT_LIMBS; i++)
        sum->limbs[i] += other->limbs[i];
}

double nw_exact_value(const nw_exact_sum *sum)
{
    if (sum->limbs[SPOILED])
        return NAN;
    int64_t digits[SPOILED], carry = 0;
    for (int i = 0; i < SPOILED; i++) {
        int64_t limb = sum->limbs[i] + carry;
        digits[i] = limb & 0xFFFFFFFF;
        carry = (limb - digits[i]) / (1LL << 32);
    }
    double value = (double)carry;
    for (int i = SPOILED - 1; i >= 0; i--)
        value = value * 0x1p32 + (double)digits[i];
    return ldexp(value, LOWEST_POWER);
}
