#include "report/survey.h"

#include <math.h>
#include <stdlib.h>

#include "base/memory.h"
#include "base/numbers.h"

enum { MOST_POINTS = 1 << 19, POWER_STEPS = 500, CELLS = NW_MAGNITUDE_SIDE * NW_MAGNITUDE_SIDE };

typedef struct {
    float *points; /* [count, dim] */
    int64_t count;
    int dim;
    double mean[NW_MAX_DIM], axes[2][NW_MAX_DIM], deviation;
} cloud;

/* Whole and equal cells: of two sizes, the larger would have larger maxima and show as stripes. */
static int64_t cell_side(int64_t side)
{
    return nw_ceil_div(side, NW_MAGNITUDE_SIDE);
}

/* Returns the sum of the row's squares. */
static double pool_row(const nw_layout *layout, int64_t row, const float *weights, nw_survey *survey)
{
    float *cells = survey->magnitudes + row / cell_side(layout->rows) * survey->width;
    double squares = 0;
    for (int64_t cell = 0, column = 0; cell < survey->width; cell++)
        for (int64_t end = nw_min(column + cell_side(layout->columns), layout->columns); column < end;
             column++) {
            float magnitude = fabsf(weights[column]);
            cells[cell] = magnitude > cells[cell] ? magnitude : cells[cell];
            squares += (double)magnitude * magnitude;
        }
    return squares;
}

static void sample_row(const nw_layout *layout, int64_t row, const float *weights, cloud *sample)
{
    int64_t groups = layout->columns / sample->dim;
    double share = MOST_POINTS / ((double)layout->rows * (double)groups);
    for (int64_t group = 0; group < groups && sample->count < MOST_POINTS; group++)
        if (nw_random_unit(0, (uint64_t)(row * groups + group)) < share)
            memcpy(sample->points + sample->count++ * sample->dim, weights + group * sample->dim,
                   (size_t)sample->dim * sizeof *weights);
}

static int compare_floats(const void *first, const void *second)
{
    float a = *(const float *)first, b = *(const float *)second;
    return (a > b) - (a < b);
}

static void shade_magnitudes(nw_survey *survey, double mean_square, float *sorted)
{
    int count = survey->height * survey->width, filled = 0;
    for (int cell = 0; cell < count; cell++)
        if (survey->magnitudes[cell] > 0)
            sorted[filled++] = survey->magnitudes[cell];
    if (!filled)
        return;
    qsort(sorted, (size_t)filled, sizeof *sorted, compare_floats);
    survey->peak = sorted[filled - 1] / sqrt(mean_square);
    double median = sorted[filled / 2];
    for (int cell = 0; cell < count; cell++)
        survey->magnitudes[cell] =
            (float)(0.5 + log(survey->magnitudes[cell] / median) / log(NW_MAGNITUDE_RANGE) / 2);
}

/* Power iteration. Takes the axis out of the covariance, and returns the variance along it. */
static double take_leading_axis(int dim, uint64_t key, double covariance[][NW_MAX_DIM], double *axis)
{
    for (int i = 0; i < dim; i++)
        axis[i] = nw_random_unit(key, (uint64_t)i) - 0.5;
    double variance = 0;
    for (int step = 0; step < POWER_STEPS; step++) {
        double product[NW_MAX_DIM] = {0};
        variance = 0;
        for (int i = 0; i < dim; i++) {
            for (int j = 0; j < dim; j++)
                product[i] += covariance[i][j] * axis[j];
            variance = hypot(variance, product[i]);
        }
        for (int i = 0; i < dim; i++)
            axis[i] = variance > 0 ? product[i] / variance : 0;
    }
    for (int i = 0; i < dim; i++)
        for (int j = 0; j < dim; j++)
            covariance[i][j] -= variance * axis[i] * axis[j];
    return variance;
}

static void find_axes(cloud *sample)
{
    int dim = sample->dim;
    const float *end = sample->points + sample->count * dim;
    double covariance[NW_MAX_DIM][NW_MAX_DIM] = {{0}}, share = 1 / (double)sample->count;
    for (const float *point = sample->points; point < end; point += dim)
        for (int i = 0; i < dim; i++)
            sample->mean[i] += share * point[i];
    for (const float *point = sample->points; point < end; point += dim)
        for (int i = 0; i < dim; i++)
            for (int j = 0; j < dim; j++)
                covariance[i][j] += share * (point[i] - sample->mean[i]) * (point[j] - sample->mean[j]);
    sample->deviation = sqrt(take_leading_axis(dim, 0, covariance, sample->axes[0]));
    take_leading_axis(dim, 1, covariance, sample->axes[1]);
    /* A cloud on one line leaves only rounding errors, which point anywhere. */
    double overlap = 0;
    for (int i = 0; i < dim; i++)
        overlap += sample->axes[0][i] * sample->axes[1][i];
    for (int i = 0; i < dim; i++)
        sample->axes[1][i] -= overlap * sample->axes[0][i];
}

static double project(const cloud *sample, int64_t point, int axis)
{
    double sum = 0;
    for (int i = 0; i < sample->dim; i++)
        sum += (sample->points[point * sample->dim + i] - sample->mean[i]) * sample->axes[axis][i];
    return sum;
}

static int64_t pixel_of(double place, double edge)
{
    return edge > 0 ? nw_min((int64_t)((place / edge + 1) / 2 * NW_DENSITY_SIDE), NW_DENSITY_SIDE - 1)
                    : NW_DENSITY_SIDE / 2;
}

static void shade_density(cloud *sample, nw_survey *survey)
{
    const float lone_point = 0.35F; /* dark enough for an outlier to show */
    find_axes(sample);
    double edge = 0;
    for (int64_t point = 0; point < sample->count; point++)
        edge = fmax(edge, fmax(fabs(project(sample, point, 0)), fabs(project(sample, point, 1))));
    survey->reach = sample->deviation > 0 ? edge / sample->deviation : 0;
    float most = 2;
    for (int64_t point = 0; point < sample->count; point++) {
        int64_t y = pixel_of(-project(sample, point, 1), edge), x = pixel_of(project(sample, point, 0), edge);
        most = fmaxf(most, ++survey->density[y * NW_DENSITY_SIDE + x]);
    }
    for (size_t pixel = 0; pixel < NW_COUNT(survey->density); pixel++)
        if (survey->density[pixel] > 0)
            survey->density[pixel] =
                lone_point + (1 - lone_point) * logf(survey->density[pixel]) / logf(most);
}

nw_status nw_survey_matrix(const nw_tensor *matrix, const float *row_norms, const float *column_norms,
                           int dim, nw_survey *survey)
{
    const nw_layout *layout = &matrix->layout;
    nw_pool pool = {0};
    cloud sample = {.points = NW_NEW(&pool, float, (int64_t)MOST_POINTS *dim), .dim = dim};
    float *weights = NW_NEW(&pool, float, layout->columns), *sorted = NW_NEW(&pool, float, CELLS);
    nw_status status = nw_pool_status(&pool);
    if (status == NW_OK) {
        memset(survey, 0, sizeof *survey);
        survey->height = (int)nw_ceil_div(layout->rows, cell_side(layout->rows));
        survey->width = (int)nw_ceil_div(layout->columns, cell_side(layout->columns));
        double squares = 0;
        for (int64_t row = 0; row < layout->rows; row++) {
            nw_tensor_widen_rows(matrix, row, 1, weights);
            for (int64_t column = 0; row_norms && column < layout->columns; column++)
                weights[column] = weights[column] / column_norms[column] / row_norms[row];
            squares += pool_row(layout, row, weights, survey);
            sample_row(layout, row, weights, &sample);
        }
        shade_magnitudes(survey, squares / ((double)layout->rows * (double)layout->columns), sorted);
        shade_density(&sample, survey);
    }
    nw_pool_free(&pool);
    return status;
}
