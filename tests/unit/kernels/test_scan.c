/* The scan by panels against its plain form, token by token. */
#include <omp.h>

#include "dense_check.h"
#include "kernels/dense/scan.h"

enum { TOKENS = 107, HEADS = 4, KEY_HEADS = 2 };

static nw_panels panels_of(const float *rows, int64_t width, nw_pool *pool)
{
    const nw_panels panels = nw_panels_create(TOKENS, width, pool);
    nw_panels_from_rows(TOKENS, width, rows, panels);
    return panels;
}

static void check_shape(nw_scan_shape shape)
{
    nw_pool pool = {0};
    const int64_t keys = KEY_HEADS * shape.key_dim, values = HEADS * shape.value_dim;
    const double spread = 1 / sqrt((double)shape.key_dim);
    const float *query = random_values(&pool, TOKENS * keys, 1, spread),
                *key = random_values(&pool, TOKENS * keys, 2, spread),
                *value = random_values(&pool, TOKENS * values, 3, 1);
    float decays[TOKENS * HEADS], strengths[TOKENS * HEADS];
    /* The heads forget at very different rates, and some tokens start a sequence. */
    for (int64_t at = 0; at < (int64_t)NW_COUNT(decays); at++) {
        decays[at] = at / HEADS % 45 == 32
                         ? 0
                         : expf(-fabsf(random_value(4, at, 0.01 * pow(10, (double)(at % HEADS)))));
        strengths[at] = fabsf(random_value(5, at, 1));
    }
    const nw_scan scan = {shape,
                          TOKENS,
                          {{panels_of(query, keys, &pool), shape.key_dim},
                           {panels_of(key, keys, &pool), shape.key_dim},
                           {panels_of(value, values, &pool), shape.value_dim},
                           panels_of(decays, HEADS, &pool),
                           panels_of(strengths, HEADS, &pool)}};
    const nw_panels output = nw_panels_create(TOKENS, values, &pool);
    const nw_scratch scratch = {NW_NEW(&pool, float, 2 * nw_scan_scratch_floats(&shape)),
                                nw_scan_scratch_floats(&shape), 2};
    assert_ok(nw_scan_forward(&scan, 0, HEADS, (nw_heads){output, shape.value_dim}, &scratch));
    float *error = NW_NEW(&pool, float, shape.value_dim), *expected = NW_NEW(&pool, float, shape.value_dim);
    for (int64_t head = 0; head < HEADS; head++) {
        float *state = NW_NEW(&pool, float, shape.key_dim *shape.value_dim);
        for (int64_t token = 0; token < TOKENS; token++) {
            const int64_t at = token * keys + head / (HEADS / KEY_HEADS) * shape.key_dim,
                          own = token * HEADS + head;
            nw_scan_step(&shape,
                         (nw_scan_token){query + at, key + at, value + own * shape.value_dim, decays[own],
                                         strengths[own]},
                         state, error, expected);
            for (int64_t j = 0; j < shape.value_dim; j++)
                assert_near(
                    nw_panel_at(output, token / NW_PANEL, head * shape.value_dim + j)[token % NW_PANEL],
                    expected[j], 1e-5);
        }
    }
    nw_pool_free(&pool);
}

static void panels_give_what_single_tokens_give(void **state)
{
    (void)state;
    for (int corrects = 0; corrects < 2; corrects++) {
        check_shape((nw_scan_shape){HEADS, KEY_HEADS, 5, 3, corrects});
        check_shape((nw_scan_shape){HEADS, KEY_HEADS, 70, 65, corrects});
    }
}

int main(void)
{
    omp_set_num_threads(2);
    const struct CMUnitTest tests[] = {cmocka_unit_test(panels_give_what_single_tokens_give)};
    int failures = 0;
    RUN_ON_EVERY_TIER(tests, failures)
    return failures;
}
