/* Error feedback with a uniform grid as its rounding step, against GPTQ's column-by-column loop in double. */
#include <math.h>

#include "../check.h"
#include "../random_tensors.h"
#include "kernels/gemm.h"
#include "method/refine/feedback.h"

enum { SIZE = 768, ROWS = 5, TOKENS = 900 };
#define GRID 0.25

typedef struct {
    nw_pool pool;
    nw_triangle factor;
    float *weights, *rounded; /* [ROWS, SIZE] */
    double worst_inverse;     /* the largest error in the diagonal and last row of L_gg inv(L_gg) */
} trial;

static void load(void *context, nw_range band, nw_range columns, float *out)
{
    const trial *test = context;
    for (int64_t row = 0; row < band.count; row++)
        memcpy(out + row * columns.count, test->weights + (band.first + row) * SIZE + columns.first,
               (size_t)columns.count * sizeof *out);
}

static void check_inverse(trial *test, const nw_feedback_group *group)
{
    const int64_t last = group->columns.count - 1;
    for (int64_t j = 0; j <= last; j++) {
        double diagonal =
            group->factor[j * group->factor_stride + j] * group->inverse[j * group->inverse_stride + j];
        double in_last_row = 0;
        for (int64_t k = 0; k <= last; k++)
            in_last_row += (double)group->factor[last * group->factor_stride + k] *
                           group->inverse[k * group->inverse_stride + j];
        test->worst_inverse =
            fmax(test->worst_inverse, fmax(fabs(diagonal - 1), fabs(in_last_row - (j == last))));
    }
}

/* Goes on feeding errors back within the group, through its diagonal block. */
static void round_to_grid(void *context, const nw_feedback_group *group)
{
    trial *test = context;
    const int64_t size = group->columns.count;
    check_inverse(test, group);
    for (int64_t row = 0; row < group->band.count; row++) {
        float *errors = group->errors + row * group->error_stride, *residuals = group->scratch + row * size;
        memcpy(residuals, group->residuals + row * group->residual_stride, (size_t)size * sizeof *residuals);
        for (int64_t j = size - 1; j >= 0; j--) {
            const float *factor_row = group->factor + j * group->factor_stride;
            float value = (float)(GRID * rint((errors[j] + residuals[j] / factor_row[j]) / GRID));
            test->rounded[(group->band.first + row) * SIZE + group->columns.first + j] = value;
            errors[j] -= value;
            for (int64_t k = 0; k < j; k++)
                residuals[k] += errors[j] * factor_row[k];
        }
    }
}

/* The factor of a Hessian whose neighbouring channels are correlated. */
static void factor_hessian(trial *test, int64_t group)
{
    float *inputs = random_values(&test->pool, (int64_t)TOKENS * SIZE, 1, 1), ones[SIZE];
    for (int64_t i = 1; i < (int64_t)TOKENS * SIZE; i++)
        inputs[i] += 0.9F * inputs[i - 1];
    for (int j = 0; j < SIZE; j++)
        ones[j] = 1;
    nw_triangle hessian = {SIZE, SIZE, NW_NEW(&test->pool, float, (int64_t)SIZE *SIZE), NULL, false};
    test->factor = nw_cholesky_alloc(&test->pool, SIZE, group);
    assert_ok(nw_pool_status(&test->pool));
    nw_gemm(SIZE, SIZE, TOKENS, 1, nw_transposed(inputs, SIZE), nw_row_major(inputs, SIZE), 0, hessian.values,
            SIZE);
    double damping = 1;
    assert_ok(nw_cholesky(nw_cluster_alone(), &(nw_cholesky_input){.source = &hessian, .scales = ones},
                          &damping, &test->factor));
    assert_true(damping == 1);
}

static double factor_at(const nw_triangle *factor, int64_t i, int64_t j)
{
    const nw_panel panel = nw_triangle_panel(factor, i / factor->panel);
    return panel.values[(i - panel.first) * panel.end + j];
}

/* The reference goes on from the loop's own choices, so that a near tie cannot send the two apart. */
static void check_row(const trial *test, int64_t row, const float *residuals)
{
    double fed[SIZE] = {0}, unfed[SIZE] = {0}, loss = 0, unfed_loss = 0;
    for (int64_t j = SIZE - 1; j >= 0; j--) {
        const double weight = test->weights[row * SIZE + j], chosen = test->rounded[row * SIZE + j];
        assert_true(fabs(weight + fed[j] / factor_at(&test->factor, j, j) - chosen) <= GRID / 2 + 1e-4);
        for (int64_t k = 0; k <= j; k++) {
            fed[k] += (weight - chosen) * factor_at(&test->factor, j, k);
            unfed[k] += (weight - GRID * rint(weight / GRID)) * factor_at(&test->factor, j, k);
        }
        assert_true(fabs(residuals[j] - fed[j]) < 1e-3);
        loss += fed[j] * fed[j];
        unfed_loss += unfed[j] * unfed[j];
    }
    assert_true(loss < unfed_loss / 3);
}

static void groups_of_any_size_match_the_plain_loop(void **state)
{
    (void)state;
    const int64_t groups[] = {256, 128, 32, 6};
    for (size_t i = 0; i < NW_COUNT(groups); i++) {
        trial test = {.pool = {0}};
        factor_hessian(&test, groups[i]);
        test.weights = random_values(&test.pool, (int64_t)ROWS * SIZE, 2, 1);
        test.rounded = random_values(&test.pool, (int64_t)ROWS * SIZE, 3, 100);
        nw_feedback feedback = {&test.factor,
                                groups[i],
                                load,
                                round_to_grid,
                                &test,
                                groups[i],
                                random_values(&test.pool, (int64_t)ROWS * SIZE, 4, 1)};
        float *scratch = random_values(&test.pool, ROWS * nw_feedback_scratch_per_row(&feedback), 5, 1);
        nw_feed_back_band(&feedback, (nw_range){2, ROWS - 2}, scratch);
        nw_feed_back_band(&feedback, (nw_range){0, 2}, scratch);
        for (int64_t row = 0; row < ROWS; row++)
            check_row(&test, row, feedback.residuals + row * SIZE);
        assert_true(test.worst_inverse < 1e-4);
        nw_pool_free(&test.pool);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(groups_of_any_size_match_the_plain_loop)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
