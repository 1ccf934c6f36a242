/* Rounding to block formats: every tier against plain C, and what any result must satisfy. */
#include <math.h>
#include <string.h>

#include "../check.h"
#include "encoding/blocks/types.h"
#include "encoding/small_floats.h"
#include "kernels/rounding/rounding.h"
#include "kernels/tier.h"

enum { ROWS = 21, WIDTH = NW_GGUF_BLOCK };
enum { ZERO_ROW, CONSTANT_ROW, TINY_ROW, HUGE_ROW, SPIKED_ROW, FIRST_USUAL_ROW };

typedef struct {
    float values[ROWS * WIDTH];
    nw_block_scales scales[ROWS];
    int8_t codes[ROWS * WIDTH];
} rounded;

static float original[ROWS * WIDTH], weights[WIDTH], feedback[WIDTH * WIDTH];

static float uniform(void)
{
    static uint64_t state = 1;
    state = state * 6364136223846793005U + 1442695040888963407U;
    return (float)(state >> 40) * 0x1p-23F - 1;
}

static int draw(void **state)
{
    (void)state;
    for (int at = 0; at < ROWS * WIDTH; at++)
        original[at] = 0.02F * (uniform() + uniform() + uniform());
    for (int j = 0; j < WIDTH; j++) {
        original[ZERO_ROW * WIDTH + j] = 0;
        original[CONSTANT_ROW * WIDTH + j] = -0.37F;
        original[TINY_ROW * WIDTH + j] *= 1e-36F;
        original[HUGE_ROW * WIDTH + j] *= 1e38F;
        weights[j] = 0.55F + 0.45F * uniform();
    }
    original[SPIKED_ROW * WIDTH + 5] = 300;
    for (int at = 0; at < WIDTH * WIDTH; at++)
        feedback[at] = 0.02F * uniform();
    return 0;
}

static void round_on(nw_tier tier, const nw_rounding *rounding, int first_row, rounded *out)
{
    memset(out, 0, sizeof *out);
    memcpy(out->values, original, sizeof original);
    nw_tier_use(tier);
    nw_round_blocks(rounding, ROWS - first_row, out->values + (ptrdiff_t)first_row * WIDTH, WIDTH,
                    out->scales + first_row, out->codes + (ptrdiff_t)first_row * rounding->format->block);
}

static void tiers_and_neighbours_do_not_change_a_bit(void **state)
{
    (void)state;
    static rounded plain, fast;
    bool usable[NW_TIERS];
    assert_ok(nw_tiers_usable(usable));
    for (int index = 2 * NW_TYPE_Q8_0; index < 2 * NW_TYPES; index++) {
        const nw_rounding rounding = {&nw_gguf_types[index / 2].format, weights, index % 2 ? feedback : NULL,
                                      NULL, NULL};
        round_on(NW_TIER_REFERENCE, &rounding, 0, &plain);
        for (nw_tier tier = 0; tier < NW_TIERS; tier++) {
            if (!usable[tier])
                continue;
            round_on(tier, &rounding, 0, &fast);
            assert_memory_equal(&fast, &plain, sizeof plain);
            round_on(tier, &rounding, ROWS - 3, &fast);
            assert_memory_equal(fast.scales + ROWS - 3, plain.scales + ROWS - 3, 3 * sizeof *fast.scales);
        }
    }
}

/* By a search of all its values, where a tie goes to the even code. */
static float nearest_of(const float *values, int count, float x)
{
    int best = 0;
    for (int code = 1; code < count; code++) {
        const double miss = fabs((double)values[code] - fabsf(x)),
                     least = fabs((double)values[best] - fabsf(x));
        best = miss < least || (miss == least && code % 2 == 0) ? code : best;
    }
    return copysignf(values[best], x);
}

static void small_floats_round_to_the_nearest_even(void **state)
{
    (void)state;
    for (int mantissa = -64; mantissa <= 64; mantissa++)
        for (int exponent = -18; exponent < 6; exponent++) {
            const float x = ldexpf((float)mantissa, exponent);
            const float e4m3 = nearest_of(nw_e4m3_values(), 127, x);
            assert_true(nw_nearest_e4m3(x) == e4m3 && nw_e4m3_values()[nw_e4m3_code(e4m3)] == e4m3);
            assert_true(nw_nearest_e2m1(x) == nearest_of(nw_e2m1_values, 8, x));
        }
}

static void scales_that_are_given_or_of_one_byte_agree_on_every_tier(void **state)
{
    (void)state;
    static const int8_t levels[] = {-12, -8, -6, -4, -3, -2, -1, 0, 0, 1, 2, 3, 4, 6, 8, 12};
    static rounded plain, fast;
    float given[ROWS];
    bool usable[NW_TIERS];
    assert_ok(nw_tiers_usable(usable));
    for (int row = 0; row < ROWS; row++)
        given[row] = 0x1p-11F;
    for (int index = 0; index < 8; index++) {
        const nw_scale_kind kind = index < 4 ? NW_GIVEN_SCALES : index < 6 ? NW_E4M3_SCALES : NW_E8M0_SCALES;
        const nw_block_format format = {32,
                                        32,
                                        NW_F32,
                                        kind,
                                        .least_code = -128,
                                        .most_code = index < 4 ? 127 : 12,
                                        .levels = index < 4 ? NULL : levels,
                                        .has_e4m3_codes = index < 2,
                                        .least_step = 1,
                                        .most_step = 1,
                                        .step_unit = 1};
        const nw_rounding rounding = {&format, weights, index % 2 ? feedback : NULL, NULL,
                                      index < 6 ? given : NULL};
        round_on(NW_TIER_REFERENCE, &rounding, 0, &plain);
        for (int at = 0; at < ROWS * 32; at++) {
            const int place = at / 32 * WIDTH + at % 32;
            assert_true(isfinite(plain.values[place]));
            assert_true(index > 0 ||
                        plain.values[place] == nw_nearest_e4m3(original[place] / *given) * *given);
        }
        for (nw_tier tier = 0; tier < NW_TIERS; tier++) {
            round_on(usable[tier] ? tier : NW_TIER_REFERENCE, &rounding, 0, &fast);
            assert_memory_equal(&fast, &plain, sizeof plain);
        }
    }
}

static void any_block_survives_packing_with_finite_scales(void **state)
{
    (void)state;
    static rounded result;
    for (int index = 2 * NW_TYPE_Q8_0; index < 2 * NW_TYPES; index++) {
        const nw_gguf_type type = index / 2;
        const nw_block_format *format = &nw_gguf_types[type].format;
        round_on(nw_tier_current(), &(nw_rounding){format, weights, index % 2 ? feedback : NULL, NULL, NULL},
                 0, &result);
        for (ptrdiff_t row = 0; row < ROWS; row++) {
            uint8_t bytes[2 * WIDTH] = {0};
            int8_t codes[WIDTH];
            nw_block_scales scales = {0};
            nw_gguf_pack(type, &result.scales[row], result.codes + row * format->block, bytes);
            assert_true(nw_gguf_blocks_are_finite(type, bytes, 1));
            nw_gguf_unpack(type, bytes, &scales, codes);
            for (int j = 0; j < format->block; j++) {
                const int g = j / format->group;
                const float value = nw_group_step(format, scales.scale, scales.steps[g]) * (float)codes[j] -
                                    scales.min_scale * (float)scales.mins[g];
                assert_true(value == result.values[row * WIDTH + j]);
                assert_true(row != ZERO_ROW || value == 0);
            }
        }
    }
}

/* Shannon's bound for normal values is a squared error of 2^(-2 bits). Scales take up to 0.7 of those bits,
 * and rounding each value alone costs about half a bit more. */
static void the_error_is_near_what_the_bits_allow(void **state)
{
    (void)state;
    static rounded result;
    for (nw_gguf_type type = NW_TYPE_Q8_0; type < NW_TYPES; type++) {
        const nw_block_format *format = &nw_gguf_types[type].format;
        round_on(nw_tier_current(), &(nw_rounding){format, weights, NULL, NULL, NULL}, 0, &result);
        double error = 0, size = 0;
        for (int row = FIRST_USUAL_ROW; row < ROWS; row++)
            for (int j = 0, at = row * WIDTH; j < format->block; j++, at++) {
                error += weights[j] * pow(result.values[at] - original[at], 2);
                size += weights[j] * pow(original[at], 2);
            }
        const double lost_bits = 8.0 * nw_gguf_types[type].bytes / format->block + log2(error / size) / 2;
        assert_true(lost_bits > 0 && lost_bits < 1.2);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(tiers_and_neighbours_do_not_change_a_bit),
        cmocka_unit_test(small_floats_round_to_the_nearest_even),
        cmocka_unit_test(scales_that_are_given_or_of_one_byte_agree_on_every_tier),
        cmocka_unit_test(any_block_survives_packing_with_finite_scales),
        cmocka_unit_test(the_error_is_near_what_the_bits_allow),
    };
    return cmocka_run_group_tests(tests, draw, NULL);
}
