#include "method/allocate/trials.h"

#include <math.h>

#include "base/memory.h"
#include "encoding/encoding.h"
#include "kernels/dense/rows.h"
#include "method/blocks/blocks.h"

/* Damping keeps --refine from removing an error altogether. */
#define LEAST_SHARE_LEFT 0.03
enum { TRIAL_VQ_ITERATIONS = 8, FEWEST_ROWS = 16, ROWS_TO_A_SAMPLED_ONE = 32, RUN = 1024 };

/* Sums of magnitudes, which a few huge weights do not decide. */
static void find_sizes(const nw_fisher *fisher, const nw_tensor *matrix, double *sizes)
{
#pragma omp parallel for schedule(static)
    for (int64_t row = 0; row < fisher->height; row++)
        for (int64_t first = 0; first < fisher->width; first += RUN) {
            float values[RUN];
            const int64_t count = nw_min(RUN, fisher->width - first);
            nw_encoding_of(&matrix->layout)->widen(matrix, row, first, count, values);
            for (int64_t j = 0; j < count; j++)
                sizes[row] += fabsf(values[j]);
        }
}

static float largest_magnitude(const nw_tensor *matrix)
{
    float peak = 0;
#pragma omp parallel for schedule(static) reduction(max : peak)
    for (int64_t row = 0; row < matrix->layout.rows; row++)
        for (int64_t first = 0; first < matrix->layout.columns; first += RUN) {
            float values[RUN];
            const int64_t count = nw_min(RUN, matrix->layout.columns - first);
            nw_encoding_of(&matrix->layout)->widen(matrix, row, first, count, values);
            peak = fmaxf(peak, nw_largest_magnitude(count, values));
        }
    return peak;
}

static int64_t sampled_rows(int64_t rows)
{
    return nw_min(nw_max(rows / ROWS_TO_A_SAMPLED_ONE, FEWEST_ROWS), NW_MOST_TRIAL_ROWS);
}

nw_status nw_sample_rows(const nw_fisher *fisher, const nw_tensor *matrix, nw_row_sample *sample)
{
    double *sizes = nw_alloc(fisher->height, sizeof *sizes), total = 0, importance = 0;
    if (!sizes)
        return NW_FAILED;
    if (matrix)
        find_sizes(fisher, matrix, sizes);
    for (int64_t row = 0; row < fisher->height; row++) {
        sizes[row] = matrix ? sizes[row] * sizes[row] : 1;
        total += fisher->rows[row] * sizes[row];
        importance += fisher->rows[row];
    }
    *sample = (nw_row_sample){.count = sampled_rows(fisher->height)};
    /* Evenly spaced along the running total, which varies less than draws at random. */
    const double step = total / (double)sample->count;
    double passed = 0;
    for (int64_t row = 0, taken = 0; row < fisher->height && total > 0; row++)
        for (passed += fisher->rows[row] * sizes[row];
             taken < sample->count && passed > ((double)taken + 0.5) * step; taken++) {
            sample->rows[taken] = row;
            sample->weights[taken] = step / sizes[row] / importance;
        }
    nw_free(sizes);
    return NW_OK;
}

nw_status nw_take_sampled_rows(nw_row_sample *sample, const nw_tensor *slice, int64_t first_row,
                               nw_tensor *rows)
{
    const int64_t columns = slice->layout.columns;
    if (!rows->layout.rows)
        NW_TRY(
            nw_tensor_alloc(rows, &(nw_layout){.dtype = NW_F32, .rows = sample->count, .columns = columns}));
    sample->peak = fmax(sample->peak, largest_magnitude(slice));
    for (int64_t at = 0; at < sample->count; at++)
        if (sample->rows[at] >= first_row && sample->rows[at] < first_row + slice->layout.rows)
            nw_tensor_widen_rows(slice, sample->rows[at] - first_row, 1,
                                 (float *)rows->values + at * columns);
    return NW_OK;
}

nw_settings nw_trial_settings(int trial)
{
    nw_settings settings = nw_settings_default();
    if (trial < NW_FIRST_PRUNING_TRIAL) {
        settings.method = NW_METHOD_GGUF;
        settings.type = (nw_gguf_type)trial;
    } else if (trial < NW_VQ_TRIAL) {
        settings.method = NW_METHOD_PRUNE;
        settings.normalize = NW_NORMALIZE_ROWS; /* a few rows say little of a column's norm */
        settings.sparsity.fraction = (trial - NW_FIRST_PRUNING_TRIAL + 1) / 10.0;
    } else {
        settings.bits = NW_TRIAL_VQ_BITS;
        settings.dim = NW_TRIAL_VQ_DIM;
        settings.iterations = TRIAL_VQ_ITERATIONS;
        settings.schedule = NW_SCHEDULE_PAPER;
    }
    return settings;
}

static bool fits_width(const nw_settings *settings, int64_t width)
{
    return settings->method != NW_METHOD_GGUF ||
           nw_gguf_type_for_width(settings->type, width) == settings->type;
}

typedef struct {
    const nw_row_sample *sample;
    double *columns[2]; /* [width] each: what a squared error there adds to the loss, plain and refined */
    float *difference;  /* [width] */
} judge;

static nw_status run_trial(const judge *work, nw_problem problem, int trial, nw_losses *losses)
{
    const int64_t width = problem.weights->layout.columns;
    problem.settings = nw_trial_settings(trial);
    losses->trials[0][trial] = losses->trials[1][trial] = NW_IMPOSSIBLE_LOSS;
    if (!fits_width(&problem.settings, width) ||
        (trial < NW_TYPES && work->sample->peak > nw_block_reach(&nw_gguf_types[trial].format)))
        return NW_OK;
    nw_tensor result;
    const nw_status status = nw_compress_matrix(nw_cluster_alone(), &problem, &result, &(nw_outcome){0});
    if (status != NW_OK)
        return status == NW_BAD_INPUT ? NW_OK : status;
    double sums[2] = {0};
    for (int64_t row = 0; row < work->sample->count; row++) {
        nw_tensor_widen_rows(&result, row, 1, work->difference);
        nw_add_scaled(width, -1, (const float *)problem.weights->values + row * width, work->difference);
        for (int refined = 0; refined < 2; refined++)
            sums[refined] += work->sample->weights[row] *
                             nw_weighted_squares(width, work->difference, work->columns[refined]);
    }
    for (int refined = 0; refined < 2; refined++)
        losses->trials[refined][trial] = (float)fmin(sums[refined], NW_IMPOSSIBLE_LOSS);
    nw_tensor_free(&result);
    return NW_OK;
}

nw_status nw_run_trials(const char *name, const nw_fisher *fisher, int64_t tokens,
                        const nw_row_sample *sample, const nw_tensor *rows, double even_share,
                        nw_losses *losses)
{
    const int64_t width = fisher->width;
    nw_pool pool = {0};
    const judge work = {
        sample, {NW_NEW(&pool, double, width), NW_NEW(&pool, double, width)}, NW_NEW(&pool, float, width)};
    nw_status status = nw_pool_status(&pool);
    for (int64_t j = 0; j < width && status == NW_OK; j++) {
        const double left = fisher->seen[j] > 0 ? fmin(fisher->left[j] / fisher->seen[j], 1) : 1;
        work.columns[0][j] = fisher->columns[j] / 2 / (double)tokens;
        work.columns[1][j] = work.columns[0][j] * fmax(left, LEAST_SHARE_LEFT);
        if (!isfinite(fisher->columns[j] + fisher->squares[j]))
            status = nw_fail(
                NW_BAD_INPUT,
                "tensor %s: its gradient is not finite (NaN or infinite); check the model's weights", name);
    }
    const nw_problem problem = {
        .name = name, .weights = rows, .squares = fisher->squares, .even_share = even_share};
    for (int trial = 0; trial < NW_TRIALS && status == NW_OK; trial++)
        status = run_trial(&work, problem, trial, losses);
    nw_pool_free(&pool);
    return status;
}

int64_t nw_trials_bytes(const nw_layout *matrix, int threads)
{
    const nw_layout rows = {.dtype = NW_F32, .rows = NW_MOST_TRIAL_ROWS, .columns = matrix->columns};
    int64_t most = matrix->rows * (int64_t)sizeof(double);
    for (int trial = 0; trial < NW_TRIALS; trial++) {
        const nw_settings settings = nw_trial_settings(trial);
        most = nw_max(most, nw_compress_matrix_bytes(&rows, &settings, 1, threads));
    }
    return most + 3 * nw_layout_memory_bytes(&rows);
}

nw_method_work nw_trials_work(const nw_layout *matrix)
{
    const nw_layout rows = {.dtype = NW_F32, .rows = sampled_rows(matrix->rows), .columns = matrix->columns};
    nw_method_work total = {.weights = (double)(matrix->rows * matrix->columns)};
    for (int trial = 0; trial < NW_TRIALS; trial++) {
        const nw_settings settings = nw_trial_settings(trial);
        if (fits_width(&settings, rows.columns)) {
            const nw_method_work work = nw_compress_matrix_work(&rows, &settings);
            total.weights += work.weights + (double)(rows.rows * rows.columns);
            total.searches += work.searches;
        }
    }
    return total;
}
