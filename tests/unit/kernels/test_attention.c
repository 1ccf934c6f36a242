/* Attention whose products are in 16-bit integers, against the textbook's in double precision. */
#include <omp.h>
#include <string.h>

#include "dense_check.h"
#include "kernels/dense/attention.h"
#include "kernels/table.h"

enum { TOKENS = 301, PADDED = 320, HEADS = 2, KEY_DIM = 21, TAIL_DIM = 5, VALUE_DIM = 19 };
enum {
    QUERY_DIM = KEY_DIM + TAIL_DIM,
    KEYS = HEADS * QUERY_DIM,
    TAILS = KEYS + KEY_DIM,
    VALUES = TAILS + TAIL_DIM
};
enum { WIDTH = VALUES + VALUE_DIM, OUTPUTS = HEADS * VALUE_DIM };

/* Each token has its queries, and one key and one value that the heads share. */
static float tokens[TOKENS][WIDTH], found[TOKENS][OUTPUTS];
static int32_t earliest[PADDED];

static nw_attention draw(int window)
{
    for (int token = 0; token < TOKENS; token++)
        for (int j = 0; j < WIDTH; j++)
            tokens[token][j] = random_value(1, token * WIDTH + j, 2);
    for (int token = 0; token < PADDED; token++)
        earliest[token] = (int32_t)nw_max(token + 1 - window, 0);
    return (nw_attention){.tokens = TOKENS,
                          .heads = HEADS,
                          .kv_heads = 1,
                          .key_dim = KEY_DIM,
                          .tail_dim = TAIL_DIM,
                          .value_dim = VALUE_DIM,
                          .end_head = HEADS,
                          .scale = 0.25F,
                          .earliest = earliest,
                          .rounds = true};
}

static void run(nw_attention attention, int threads)
{
    nw_pool pool = {0};
    const nw_panels input = nw_panels_create(TOKENS, WIDTH, &pool),
                    output = nw_panels_create(TOKENS, OUTPUTS, &pool);
    const int64_t floats = nw_attention_scratch_floats(QUERY_DIM, VALUE_DIM);
    const nw_scratch scratch = {NW_NEW(&pool, float, threads *floats), floats, threads};
    assert_ok(nw_pool_status(&pool));
    attention.qkv = (nw_qkv){{input, QUERY_DIM},
                             {nw_panels_from(input, KEYS), KEY_DIM},
                             {nw_panels_from(input, TAILS), 0},
                             {nw_panels_from(input, VALUES), VALUE_DIM}};
    attention.output = (nw_heads){output, VALUE_DIM};
    omp_set_num_threads(threads);
    nw_panels_from_rows(TOKENS, WIDTH, (const float *)tokens, input);
    assert_ok(nw_attention_forward(&attention, &scratch));
    nw_panels_to_rows(TOKENS, OUTPUTS, output, (float *)found);
    nw_pool_free(&pool);
}

/* The length of a head's error, over that of its output. */
static double error_of(const nw_attention *attention, int query, int head)
{
    double sums[VALUE_DIM] = {0}, total = attention->sinks ? exp((double)attention->sinks[head]) : 0;
    for (int key = earliest[query]; key <= query; key++) {
        double score = 0;
        for (int j = 0; j < QUERY_DIM; j++)
            score += (double)tokens[query][head * QUERY_DIM + j] * tokens[key][KEYS + j] * attention->scale;
        const double weight = exp(attention->cap > 0 ? attention->cap * tanh(score / attention->cap) : score);
        for (int j = 0; j < VALUE_DIM; j++)
            sums[j] += weight * tokens[key][VALUES + j];
        total += weight;
    }
    double error = 0, size = 0;
    for (int j = 0; j < VALUE_DIM; j++) {
        error += pow(found[query][head * VALUE_DIM + j] - sums[j] / total, 2);
        size += pow(sums[j] / total, 2);
    }
    return sqrt(error / size);
}

/* An int8 layer errs by about 0.02. */
static void assert_near_exact(nw_attention attention)
{
    run(attention, 1);
    for (int query = 0; query < TOKENS; query++)
        for (int head = 0; head < HEADS; head++)
            assert_near(error_of(&attention, query, head), 0, 3e-3);
}

static void windows_caps_and_sinks_are_near_exact(void **state)
{
    (void)state;
    const float sinks[HEADS] = {3, -1};
    assert_near_exact(draw(TOKENS));
    nw_attention attention = draw(70);
    attention.cap = 2;
    attention.sinks = sinks;
    assert_near_exact(attention);
}

/* It takes all but a millionth of the weight, and its value is nearly zero. */
static void a_first_token_that_is_a_sink_does_not_drown_the_others(void **state)
{
    (void)state;
    const nw_attention attention = draw(TOKENS);
    for (int token = 0; token < TOKENS; token++) {
        tokens[token][0] = tokens[token][QUERY_DIM] = 8;
        tokens[token][KEYS] = token == 0 ? 10 : 0;
    }
    for (int j = VALUES; j < WIDTH; j++)
        tokens[0][j] *= 1e-7F;
    assert_near_exact(attention);
}

static void equal_tokens_do_not_overflow_the_sums(void **state)
{
    (void)state;
    const nw_attention attention = draw(TOKENS);
    for (int token = 0; token < TOKENS; token++)
        for (int j = 0; j < WIDTH; j++)
            tokens[token][j] = j >= VALUES ? -1e12F : j >= KEYS && token % 2 ? -1 : 1;
    assert_near_exact(attention);
}

static void threads_change_no_bit(void **state)
{
    (void)state;
    static float alone[TOKENS][OUTPUTS];
    run(draw(200), 1);
    memcpy(alone, found, sizeof alone);
    run(draw(200), 3);
    assert_memory_equal(found, alone, sizeof alone);
}

static void a_value_that_is_not_a_number_shows(void **state)
{
    (void)state;
    const int places[] = {3, KEYS + 3, TAILS + 4, VALUES + 3};
    for (size_t i = 0; i < NW_COUNT(places); i++) {
        const nw_attention attention = draw(TOKENS);
        tokens[200][places[i]] = NAN;
        run(attention, 1);
        assert_true(isnan(found[200][3]) && isfinite(found[100][3]));
    }
}

typedef struct {
    float scores[NW_KEY_TILE_PANELS * NW_PANEL * NW_PANEL], sums[VALUE_DIM * NW_PANEL];
} products;

static void make_products(const nw_integer_attention_kernels *kernels, products *made)
{
    enum { PAIRS = QUERY_DIM / 2 + 1, TILE_KEYS = NW_KEY_TILE_PANELS * NW_PANEL };
    uint32_t keys[PAIRS * NW_PANEL], queries[PAIRS * NW_PANEL],
        values[(VALUE_DIM + NW_PAIRED_ROWS) * NW_KEY_TILE_PAIRS];
    float key_scales[NW_PANEL], query_scales[NW_PANEL], value_scales[TILE_KEYS];
    const float *next = (const float *)tokens;
    kernels->round_head((nw_head_panel){KEY_DIM, TAIL_DIM, next, next + 1000}, queries, query_scales);
    for (ptrdiff_t panel = 0; panel < NW_KEY_TILE_PANELS; panel++) {
        next += 2000;
        kernels->round_head((nw_head_panel){KEY_DIM, TAIL_DIM, next, next + 1000}, keys, key_scales);
        kernels->round_values(VALUE_DIM, next + 500, values + panel * NW_PANEL / 2,
                              value_scales + panel * NW_PANEL);
        kernels->score(PAIRS, keys, key_scales, queries, query_scales,
                       made->scores + panel * NW_PANEL * NW_PANEL);
    }
    for (size_t at = 0; at < NW_COUNT(made->scores); at++)
        made->scores[at] *= made->scores[at] < 0 ? -0.5F : 1;
    memcpy(made->sums, next, sizeof made->sums);
    kernels->mix(VALUE_DIM, TILE_KEYS, values, value_scales, made->scores, next + 77, made->sums);
}

static void the_products_have_the_bits_of_plain_c(void **state)
{
    (void)state;
    static products fast, plain;
    const nw_tier tier = nw_tier_current();
    if (!nw_kernels()->integer.attention.score)
        skip();
    (void)draw(TOKENS);
    make_products(&nw_kernels()->integer.attention, &fast);
    nw_tier_use(NW_TIER_REFERENCE);
    make_products(&nw_kernels()->integer.attention, &plain);
    nw_tier_use(tier);
    assert_memory_equal(&fast, &plain, sizeof plain);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(windows_caps_and_sinks_are_near_exact),
        cmocka_unit_test(a_first_token_that_is_a_sink_does_not_drown_the_others),
        cmocka_unit_test(equal_tokens_do_not_overflow_the_sums),
        cmocka_unit_test(threads_change_no_bit),
        cmocka_unit_test(a_value_that_is_not_a_number_shows),
        cmocka_unit_test(the_products_have_the_bits_of_plain_c),
    };
    int failures = 0;
    RUN_ON_EVERY_TIER(tests, failures)
    return failures;
}
