#include "method/blocks/schemes.h"

#include <math.h>

#include "base/numbers.h"
#include "encoding/encoding.h"
#include "encoding/scheme.h"
#include "encoding/small_floats.h"
#include "method/blocks/blocks.h"

/* Twice the values of e2m1, which makes them whole. */
static const int8_t doubled_e2m1[NW_CODE_LEVELS] = {-12, -8, -6, -4, -3, -2, -1, 0, 0, 1, 2, 3, 4, 6, 8, 12};

/* Where a scale is given, a block is only a unit of work, and feedback within it takes time with its square.
 */
enum { GIVEN_BLOCK = 32 };

nw_block_format nw_scheme_block_format(const nw_layout *layout)
{
    const nw_scheme_row *scheme = nw_scheme_of(layout);
    int block = scheme->scales == NW_GIVEN_SCALES ? GIVEN_BLOCK : layout->group;
    while (scheme->scales == NW_GIVEN_SCALES && layout->group % block != 0)
        block /= 2;
    const bool is_e2m1 = scheme->codes == NW_E2M1_CODES, is_e4m3 = scheme->codes == NW_E4M3_CODES;
    const int most = is_e2m1          ? doubled_e2m1[NW_CODE_LEVELS - 1]
                     : is_e4m3        ? (int)NW_LARGEST_E4M3
                     : scheme->is_mlx ? (1 << scheme->bits) - 1
                                      : INT8_MAX;
    const bool is_in_a_byte = scheme->scales == NW_E4M3_SCALES || scheme->scales == NW_E8M0_SCALES;
    return (nw_block_format){.block = block,
                             .group = block,
                             .scale_type = is_in_a_byte ? NW_F32 : layout->dtype,
                             .scale_kind = scheme->scales,
                             .positive_scale = true,
                             .least_code = scheme->is_mlx                     ? 0
                                           : scheme->codes == NW_SIGNED_CODES ? INT8_MIN
                                                                              : -most,
                             .most_code = most,
                             .levels = is_e2m1 ? doubled_e2m1 : NULL,
                             .has_e4m3_codes = is_e4m3,
                             .least_step = 1,
                             .most_step = 1,
                             .step_unit = 1,
                             .most_min = scheme->is_mlx};
}

void nw_put_scheme_block(nw_tensor *result, int64_t row, int64_t first, const nw_block_scales *scales,
                         const int8_t *codes)
{
    static const uint8_t code_of_doubled[] = {[1] = 1, [2] = 2, [3] = 3, [4] = 4, [6] = 5, [8] = 6, [12] = 7};
    const nw_layout *layout = &result->layout;
    const nw_scheme_row *scheme = nw_scheme_of(layout);
    const bool is_e2m1 = scheme->codes == NW_E2M1_CODES;
    const int block = nw_scheme_block_format(layout).block;
    const uint8_t flipped = scheme->codes == NW_SIGNED_CODES ? 0x80 : 0;
    uint8_t stored[NW_MAX_BLOCK];
    for (int j = 0; j < block; j++)
        stored[j] = is_e2m1 ? code_of_doubled[codes[j] < 0 ? -codes[j] : codes[j]] | (codes[j] < 0) << 3
                            : (uint8_t)codes[j] ^ flipped;
    nw_scheme_set_codes(result, row, first, block, stored);
    if (scheme->scales != NW_GIVEN_SCALES)
        nw_scheme_set_scale(result, row, first / layout->group, is_e2m1 ? 2 * scales->scale : scales->scale,
                            -scales->min_scale);
}

const float *nw_given_scales(const nw_tensor *result, nw_range rows, int64_t first, float *given)
{
    const nw_scheme_row *scheme = nw_scheme_of(&result->layout);
    if (!scheme || (scheme->scales != NW_GIVEN_SCALES && scheme->scales != NW_E4M3_SCALES))
        return NULL;
    for (int64_t row = 0; row < rows.count; row++)
        given[row] = scheme->scales == NW_GIVEN_SCALES
                         ? nw_scheme_scale(result, rows.first + row, first / result->layout.group)
                         : 0.5F / result->global_scales[NW_WEIGHT_GLOBAL_SCALE];
    return given;
}

static float peak_of(const nw_tensor *matrix)
{
    float peak = 0;
#pragma omp parallel for schedule(static) reduction(max : peak)
    for (int64_t row = 0; row < matrix->layout.rows; row++)
        for (int64_t first = 0; first < matrix->layout.columns; first += NW_MAX_BLOCK) {
            float values[NW_MAX_BLOCK];
            const int64_t count = nw_min(NW_MAX_BLOCK, matrix->layout.columns - first);
            nw_encoding_of(&matrix->layout)->widen(matrix, row, first, count, values);
            peak = fmaxf(peak, nw_largest_magnitude(count, values));
        }
    return peak;
}

float nw_fused_peak(const nw_layout *layout, const nw_tensor *matrices, int count)
{
    float peak = 0;
    for (int matrix = 0; nw_has_global_scales(layout) && matrix < count; matrix++)
        peak = fmaxf(peak, peak_of(&matrices[matrix]));
    return peak;
}

double nw_estimated_peak(int64_t columns, const double *squares, int64_t tokens)
{
    /* The highest peaks come about once in a window, whose length is at most the square of this. */
    const double over_typical = 64;
    double largest = 0;
    for (int64_t j = 0; j < columns; j++)
        largest = fmax(largest, squares[j]);
    return tokens > 0 ? over_typical * sqrt(largest / (double)tokens) : 0;
}

/* A power of two, so that dividing by it and multiplying by its reciprocal agree, and every weight is exact
 * in bf16. It leaves room above the peak for the larger scales that a search tries, and for inputs that
 * calibration never saw. */
static float global_scale_for(double peak)
{
    const double room = 1.75, most_exponent = 80;
    const double exponent = peak > 0 ? floor(log2(NW_LARGEST_E2M1 * NW_LARGEST_E4M3 / (room * peak))) : 0;
    return (float)exp2(fmin(fmax(exponent, -100), most_exponent));
}

/* A scale that spans blocks is searched on a tile: the rows that share it, or else as many as are rounded at
 * once, by one group of columns. A rank searches every tile that has one of its rows. */
typedef struct {
    const nw_problem *problem;
    const double *importances;
    nw_tensor *result;
    nw_range own;
    int64_t first_row, height, groups;
} tile_search;

enum { TALLEST_TILE = 128, TRIES = 4 };

static int64_t tile_height(const nw_layout *layout)
{
    return nw_max(nw_scheme_of(layout)->scale_rows, NW_ROUNDING_ROWS);
}

static nw_banding banding_of(const nw_layout *layout, int64_t tiles)
{
    return (nw_banding){tiles, 1, (tile_height(layout) + NW_ROUNDING_ROWS) * layout->group};
}

static float storable_scale(nw_dtype dtype, float scale)
{
    const float least = dtype == NW_F16 ? 0x1p-24F : 0x1p-96F, most = dtype == NW_F16 ? 65504 : 1e30F;
    scale = fminf(fmaxf(scale, least), most);
    return dtype == NW_F32 ? scale : dtype == NW_BF16 ? nw_round_bf16(scale) : nw_from_f16(nw_to_f16(scale));
}

/* Of weights[rows, group], under scales[rows]. `rounded` has room for NW_ROUNDING_ROWS of them. */
static void find_errors(const tile_search *search, int64_t first_column, int64_t rows, const float *weights,
                        const float *scales, float *rounded, double *errors)
{
    const int64_t width = search->result->layout.group;
    const nw_block_format format = nw_scheme_block_format(&search->result->layout);
    static const float unweighed[GIVEN_BLOCK]; /* a code is the nearest, whatever its weight */
    for (int64_t top = 0; top < rows; top += NW_ROUNDING_ROWS) {
        const int64_t count = nw_min(NW_ROUNDING_ROWS, rows - top);
        nw_block_scales unused[NW_ROUNDING_ROWS];
        int8_t codes[NW_ROUNDING_ROWS * GIVEN_BLOCK];
        memcpy(rounded, weights + top * width, (size_t)(count * width) * sizeof *rounded);
        for (int64_t first = 0; first < width; first += format.block)
            nw_round_blocks(&(nw_rounding){.format = &format, .weights = unweighed, .given = scales + top},
                            count, rounded + first, width, unused, codes);
        for (int64_t at = 0; at < count * width; at++)
            rounded[at] -= weights[top * width + at];
        for (int64_t row = 0; row < count; row++)
            errors[top + row] =
                nw_weighted_squares(width, rounded + row * width, search->importances + first_column);
    }
}

static void search_tile(void *context, nw_range tile, float *scratch)
{
    const tile_search *search = context;
    const nw_tensor *dense = search->problem->weights;
    const nw_layout *layout = &search->result->layout;
    const nw_scheme_row *scheme = nw_scheme_of(layout);
    const int64_t width = layout->group, group = tile.first % search->groups,
                  top = search->first_row + tile.first / search->groups * search->height,
                  rows = nw_min(search->height, layout->rows - top);
    /* Integers gain by clipping a little. Floats lose nothing by a larger scale, which only moves their grid.
     */
    const bool is_float = scheme->codes == NW_E4M3_CODES;
    const float reach = is_float ? NW_LARGEST_E4M3 : INT8_MAX, spacing = is_float ? 1.19F : 0.97F;
    float peaks[TALLEST_TILE], scales[TALLEST_TILE], best[TALLEST_TILE] = {0};
    double errors[TALLEST_TILE] = {0}, least[TALLEST_TILE] = {0};
    for (int64_t row = 0; row < rows; row++) {
        nw_encoding_of(&dense->layout)->widen(dense, top + row, group * width, width, scratch + row * width);
        peaks[row] = nw_largest_magnitude(width, scratch + row * width);
    }
    const float shared_peak = nw_largest_magnitude(rows, peaks);
    float factor = 1.005F / reach; /* so that rounding the scale clips nothing */
    for (int try = 0; try < TRIES; try++) {
        for (int64_t row = 0; row < rows; row++)
            scales[row] =
                storable_scale(layout->dtype, factor * (scheme->scale_rows ? shared_peak : peaks[row]));
        factor *= spacing;
        find_errors(search, group * width, rows, scratch, scales, scratch + search->height * width, errors);
        double total = 0;
        for (int64_t row = 0; row < rows; row++)
            total += errors[row];
        for (int64_t row = 0; row < rows; row++) {
            const double error = scheme->scale_rows ? total : errors[row];
            best[row] = try == 0 || error < least[row] ? scales[row] : best[row];
            least[row] = try == 0 ? error : fmin(error, least[row]);
        }
    }
    for (int64_t row = nw_max(top, search->own.first);
         row < nw_min(top + rows, search->own.first + search->own.count); row++)
        nw_scheme_set_scale(search->result, row, group, best[row - top], 0);
}

nw_status nw_choose_shared_scales(nw_cluster *cluster, const nw_problem *problem, const double *importances,
                                  nw_tensor *result)
{
    const nw_layout *layout = &result->layout;
    if (nw_has_global_scales(layout)) {
        result->global_scales[NW_WEIGHT_GLOBAL_SCALE] =
            global_scale_for(problem->fused_peak > 0 ? problem->fused_peak : peak_of(problem->weights));
        result->global_scales[NW_INPUT_GLOBAL_SCALE] =
            global_scale_for(nw_inputs_of(layout) == NW_E2M1_INPUTS ? problem->input_peak : 0);
    }
    if (!nw_scheme_of(layout) || nw_scheme_of(layout)->scales != NW_GIVEN_SCALES)
        return NW_OK;
    const nw_range own = nw_own_rows(cluster, layout->rows);
    const int64_t height = tile_height(layout);
    tile_search search = {problem,
                          importances,
                          result,
                          own,
                          own.first / height * height,
                          height,
                          layout->columns / layout->group};
    const int64_t bands = own.count ? nw_ceil_div(own.first + own.count - search.first_row, height) : 0;
    return nw_run_bands(cluster, banding_of(layout, bands * search.groups), search_tile, &search);
}

int64_t nw_shared_scales_bytes(const nw_workload *load)
{
    const nw_scheme_row *scheme = nw_scheme_of(&load->layout);
    return scheme && scheme->scales == NW_GIVEN_SCALES
               ? nw_run_bands_bytes(banding_of(&load->layout, load->threads), load->threads)
               : 0;
}

nw_status nw_check_scheme(const nw_settings *settings)
{
    if (settings->scheme == NW_NO_SCHEME)
        return nw_fail(NW_BAD_INPUT, "--method scheme needs --scheme, such as --scheme NVFP4");
    const int64_t group = settings->group;
    if (nw_schemes[settings->scheme].is_mlx && group != 32 && group != 64 && group != 128)
        return nw_fail(NW_BAD_INPUT, "--scheme %s takes --group 32, 64 or 128, not %lld",
                       nw_scheme_names[settings->scheme], (long long)group);
    return NW_OK;
}

void nw_lay_out_scheme(const nw_settings *settings, nw_layout *layout)
{
    const nw_scheme_row *scheme = &nw_schemes[settings->scheme];
    layout->scheme = settings->scheme;
    layout->group = (int32_t)(scheme->is_mlx  ? settings->group
                              : scheme->group ? scheme->group
                                              : layout->columns);
}
