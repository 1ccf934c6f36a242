/* The pieces of a distillation that lie outside the blocks' passes, which test_gradients.c has. */
#include <omp.h>

#include "../kernels/dense_check.h"
#include "../random_tensors.h"
#include "kernels/dense/linear.h"
#include "model/block_gains.h"
#include "model/divergence.h"

enum { ROWS = 5 };

/* The loss is linear in the weights. */
static double loss_of(const nw_tensor *matrix, const float *slopes, float *weights)
{
    double loss = 0;
    nw_tensor_widen_rows(matrix, 0, ROWS, weights);
    for (int64_t i = 0; i < ROWS * matrix->layout.columns; i++)
        loss += (double)weights[i] * slopes[i];
    return loss;
}

static float *gradient_of_gains(const nw_tensor *matrix, const float *slopes, nw_pool *pool)
{
    const nw_gain_layout gains = nw_lay_out_gains(&matrix->layout);
    float *gradient = NW_NEW(pool, float, gains.first[NW_GAIN_KINDS]),
          *weights = NW_NEW(pool, float, matrix->layout.columns);
    for (int64_t row = 0; row < ROWS; row++) {
        const nw_row_gradients out = {
            {gradient + row, gradient + gains.first[NW_SPAN_GAINS] + row * gains.spans,
             gradient + gains.first[NW_MINIMUM_GAINS] + row * gains.spans,
             gradient + gains.first[NW_COLUMN_GAINS], gradient + gains.first[NW_CODEBOOK_GAINS]}};
        nw_tensor_widen_rows(matrix, row, 1, weights);
        nw_gain_gradients(matrix, &gains, row, weights, slopes + row * matrix->layout.columns, &out);
    }
    return gradient;
}

/* Doubling is exact in every type, and the loss is linear in the factors of any one kind. So doubling some of
 * them adds exactly their gradients. */
static void check_gains(nw_layout layout)
{
    nw_pool pool = {0};
    layout.rows = ROWS;
    nw_tensor drawn = random_tensor(layout, 1, 0, 1), matrix;
    const nw_gain_layout places = nw_lay_out_gains(&drawn.layout);
    const int64_t count = places.first[NW_GAIN_KINDS], weight_count = ROWS * layout.columns;
    float *gains = NW_NEW(&pool, float, count), *weights = NW_NEW(&pool, float, weight_count);
    const float *slopes = random_values(&pool, weight_count, 2, 1);
    assert_true(count >= ROWS);
    assert_ok(nw_fold_gains(&drawn, gains)); /* which rounds a codebook that was made up */
    const double loss = loss_of(&drawn, slopes, weights),
                 size = sqrtf(nw_dot(weight_count, weights, weights));
    const float *gradient = gradient_of_gains(&drawn, slopes, &pool);
    for (nw_gain_kind kind = 0; kind < NW_GAIN_KINDS; kind++) {
        double predicted = 0;
        memset(gains, 0, (size_t)count * sizeof *gains);
        for (int64_t at = places.first[kind]; at < places.first[kind + 1]; at++)
            if (at == places.first[kind] || nw_random(3, (uint64_t)at) % 2) {
                gains[at] = (float)M_LN2;
                predicted += gradient[at];
            }
        assert_true((predicted != 0) == (nw_gains_of_kind(&places, kind) > 0));
        assert_ok(nw_tensor_copy(&matrix, &drawn));
        assert_ok(nw_fold_gains(&matrix, gains));
        assert_near(loss_of(&matrix, slopes, weights) - loss, predicted, 1e-5 * size);
        nw_tensor_free(&matrix);
    }
    nw_tensor_free(&drawn);
    nw_pool_free(&pool);
}

static void every_encoding_folds_what_its_gradient_foretells(void **state)
{
    (void)state;
    for (nw_gguf_type type = NW_TYPE_Q8_0; type < NW_TYPES; type++) {
        check_gains((nw_layout){.encoding = NW_GGUF, .columns = 65 * (int64_t)NW_GGUF_BLOCK, .type = type});
        check_gains((nw_layout){.encoding = NW_TILED_GGUF, .columns = 768, .type = type, .tiling = {24, 4}});
    }
    check_gains((nw_layout){.encoding = NW_VQ, .columns = 101, .dim = 6, .index_bits = 5});
    for (nw_dtype dtype = 0; dtype < NW_DTYPES; dtype++) {
        check_gains((nw_layout){.encoding = NW_SPARSE, .dtype = dtype, .columns = 2101});
        check_gains(
            (nw_layout){.encoding = NW_INTEGER, .dtype = dtype, .columns = 910, .bits = 4, .group = 7});
        check_gains((nw_layout){
            .encoding = NW_SCHEME, .dtype = dtype, .columns = 2112, .scheme = NW_SCHEME_MLX3, .group = 32});
        check_gains((nw_layout){
            .encoding = NW_SCHEME, .dtype = dtype, .columns = 91, .scheme = NW_SCHEME_W8A8, .group = 91});
    }
}

/* More rows than one stretch, and sides that end within a panel. */
static void transposed_integer_products_are_close(void **state)
{
    (void)state;
    enum { TOKENS = 37, DEPTH = 1100, OUTPUTS = 300 };
    for (nw_encoding encoding = NW_DENSE; encoding <= NW_VQ; encoding++) {
        nw_pool pool = {0};
        nw_tensor matrix = random_tensor(
            (nw_layout){.encoding = encoding, .rows = DEPTH, .columns = OUTPUTS, .dim = 6, .index_bits = 8},
            1, 0, 1);
        float *x = random_values(&pool, (int64_t)TOKENS * DEPTH, 2, 1),
              *y = NW_NEW(&pool, float, (int64_t)TOKENS *OUTPUTS),
              *weights = NW_NEW(&pool, float, (int64_t)DEPTH *OUTPUTS);
        const nw_linear linear = {.tokens = TOKENS,
                                  .input = nw_panels_create(TOKENS, DEPTH, &pool),
                                  .layers = {{.weights = &matrix}},
                                  .transposed = true,
                                  .precision = NW_PRECISION_INT8,
                                  .output = nw_panels_create(TOKENS, OUTPUTS, &pool)};
        nw_panels_from_rows(TOKENS, DEPTH, x, linear.input);
        assert_ok(nw_linear_run(&linear, &(nw_scratch){0}));
        nw_panels_to_rows(TOKENS, OUTPUTS, linear.output, y);
        nw_tensor_widen_rows(&matrix, 0, DEPTH, weights);
        for (int64_t at = 0; at < (int64_t)TOKENS * OUTPUTS; at++) {
            double sum = 0, squares = 0;
            for (int64_t k = 0; k < DEPTH; k++) {
                const double term = (double)x[at / OUTPUTS * DEPTH + k] * weights[k * OUTPUTS + at % OUTPUTS];
                sum += term;
                squares += term * term;
            }
            assert_near(y[at], sum, 0.15 * sqrt(squares));
        }
        nw_tensor_free(&matrix);
        nw_pool_free(&pool);
    }
}

enum { TOKENS = 3, HIDDEN = 8, FLOATS = TOKENS * HIDDEN, VOCABULARY = 2 * NW_HEAD_PIECE + 100 };

typedef struct {
    nw_config config;
    nw_tensor heads[2];
    nw_outer_values outers[2];
    float *states[2];
    nw_pool pool;
} two_models;

/* By the definitions, in double precision. */
static void log_probabilities(const two_models *models, int model, int64_t token, double *logits)
{
    const nw_config *config = &models->config;
    const float *state = models->states[model] + token * HIDDEN, *head = models->heads[model].values;
    double squares = 0, sum = 0;
    for (int j = 0; j < HIDDEN; j++)
        squares += (double)state[j] * state[j];
    for (int64_t row = 0; row < VOCABULARY; row++) {
        double logit = 0;
        for (int j = 0; j < HIDDEN; j++)
            logit +=
                (double)head[row * HIDDEN + j] * state[j] * models->outers[model].values[NW_FINAL_NORM][j];
        logit /= sqrt(squares / HIDDEN + 1e-6) * config->logit_divisor;
        logits[row] = config->logit_cap > 0 ? config->logit_cap * tanh(logit / config->logit_cap) : logit;
        sum += exp(logits[row]);
    }
    for (int64_t row = 0; row < VOCABULARY; row++)
        logits[row] -= log(sum);
}

static double true_divergence(two_models *models)
{
    double *teacher = NW_NEW(&models->pool, double, VOCABULARY),
           *student = NW_NEW(&models->pool, double, VOCABULARY), sum = 0;
    for (int64_t token = 0; token < TOKENS; token++) {
        log_probabilities(models, NW_TEACHER, token, teacher);
        log_probabilities(models, NW_STUDENT, token, student);
        for (int64_t row = 0; row < VOCABULARY; row++)
            sum += exp(teacher[row]) * (teacher[row] - student[row]);
    }
    return sum;
}

static double true_slope(two_models *models, float *value)
{
    const float original = *value, above = original + 1e-3F, below = original - 1e-3F;
    *value = above;
    const double upper = true_divergence(models);
    *value = below;
    const double lower = true_divergence(models);
    *value = original;
    return (upper - lower) / (above - below);
}

static double run_heads(two_models *models, int64_t slice_rows, bool keeps_logits, float weight,
                        float *gradient, int64_t *norm_sums)
{
    nw_divergence *work =
        nw_divergence_create(&models->config, TOKENS, 1, NW_PRECISION_F32, keeps_logits, &models->pool);
    assert_ok(
        nw_divergence_begin(work, nw_cluster_alone(), models->outers, (const float *const *)models->states));
    for (int pass = 0; pass < 2; pass++)
        for (int64_t first = 0; first < VOCABULARY; first += slice_rows) {
            const int64_t count = nw_min(slice_rows, VOCABULARY - first);
            const nw_tensor slices[] = {nw_tensor_rows(&models->heads[0], first, count),
                                        nw_tensor_rows(&models->heads[1], first, count)};
            assert_ok((pass ? nw_divergence_add_gradient : nw_divergence_add)(work, slices, first));
        }
    assert_ok(nw_divergence_gradient(work, weight, &models->outers[NW_STUDENT], models->states[NW_STUDENT],
                                     gradient, norm_sums));
    nw_exact_sum sum = {{0}};
    nw_divergence_total(work, &sum);
    return nw_exact_value(&sum);
}

static void the_divergence_and_its_gradient_match_the_definition(void **state)
{
    (void)state;
    static const char json[] =
        "{\"model_type\": \"llama\", \"hidden_size\": 8, \"num_attention_heads\": 2, "
        "\"intermediate_size\": 8, \"num_hidden_layers\": 1, \"vocab_size\": 4196, \"rms_norm_eps\": 1e-6}";
    for (int is_capped = 0; is_capped < 2; is_capped++) {
        two_models models = {0};
        assert_ok(nw_config_parse(json, (int64_t)strlen(json), "config.json", &models.config));
        models.config.logit_cap = is_capped ? 3 : 0;
        models.config.logit_divisor = is_capped ? 1.5F : 1;
        for (uint64_t model = 0; model < 2; model++) {
            models.heads[model] = random_tensor((nw_layout){.rows = VOCABULARY, .columns = HIDDEN}, 1, 0,
                                                2 + 0.2 * (double)model);
            models.states[model] = random_values(&models.pool, FLOATS, 3 + model, 2);
            models.outers[model] = (nw_outer_values){
                &models.config, .values[NW_FINAL_NORM] = random_values(&models.pool, HIDDEN, 5 + model, 1.5)};
        }
        float gradient[FLOATS], again[FLOATS], *norm = models.outers[NW_STUDENT].values[NW_FINAL_NORM];
        int64_t norm_sums[HIDDEN] = {0};
        const double divergence = run_heads(&models, NW_HEAD_PIECE, true, 1, gradient, norm_sums);
        assert_near(divergence, true_divergence(&models), 1e-4);
        for (int at = 0; at < FLOATS; at++)
            assert_near(gradient[at], true_slope(&models, models.states[NW_STUDENT] + at), 2e-4);
        for (int j = 0; j < HIDDEN; j++)
            assert_near((double)norm_sums[j] * NW_FIXED_UNIT, norm[j] * true_slope(&models, norm + j), 2e-4);
        assert_true(run_heads(&models, 2 * (int64_t)NW_HEAD_PIECE, false, 1, again, norm_sums) == divergence);
        assert_memory_equal(again, gradient, sizeof gradient);
        int64_t weighed_sums[HIDDEN] = {0};
        assert_true(run_heads(&models, NW_HEAD_PIECE, true, 0.25F, again, weighed_sums) == divergence);
        for (int at = 0; at < FLOATS; at++)
            assert_true(4 * again[at] == gradient[at]);
        for (int j = 0; j < HIDDEN; j++)
            assert_near(8 * (double)weighed_sums[j], (double)norm_sums[j], 8);
        nw_tensor_free(&models.heads[0]);
        nw_tensor_free(&models.heads[1]);
        nw_pool_free(&models.pool);
    }
}

int main(void)
{
    omp_set_num_threads(1);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_encoding_folds_what_its_gradient_foretells),
        cmocka_unit_test(transposed_integer_products_are_close),
        cmocka_unit_test(the_divergence_and_its_gradient_match_the_definition)};
    int failures = 0;
    RUN_ON_EVERY_TIER(tests, failures)
    return failures;
}
