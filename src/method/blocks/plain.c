/* --method gguf, int and scheme: NoWag's objective, sum of h[j] (W[i, j] - Q[i, j])^2, with a block format
 * as the codebook. The format's own scales do the work of NoWag's normalization. */
#include <math.h>

#include "base/numbers.h"
#include "base/stop.h"
#include "encoding/encoding.h"
#include "method/blocks/blocks.h"
#include "method/blocks/schemes.h"

nw_block_format nw_block_format_of(const nw_layout *layout)
{
    if (nw_has_gguf_type(layout))
        return nw_gguf_types[layout->type].format;
    if (layout->encoding == NW_SCHEME)
        return nw_scheme_block_format(layout);
    return (nw_block_format){.block = layout->group,
                             .group = layout->group,
                             .scale_type = layout->dtype,
                             .positive_scale = true,
                             .least_code = -(1 << (layout->bits - 1)),
                             .most_code = (1 << (layout->bits - 1)) - 1,
                             .least_step = 1,
                             .most_step = 1,
                             .step_unit = 1};
}

void nw_put_block(nw_tensor *result, int64_t row, int64_t first, const nw_block_scales *scales,
                  const int8_t *codes)
{
    const nw_layout *layout = &result->layout;
    if (layout->encoding == NW_INTEGER) {
        nw_put_integer_group(result, row, first, scales->scale, codes);
        return;
    }
    if (layout->encoding == NW_SCHEME) {
        nw_put_scheme_block(result, row, first, scales, codes);
        return;
    }
    const nw_gguf_type_row *type = &nw_gguf_types[layout->type];
    nw_gguf_pack(layout->type, scales, codes,
                 result->codes + row * nw_gguf_row_bytes(layout) + first / type->format.block * type->bytes);
}

void nw_put_f16_row(nw_tensor *result, int64_t row, const float *values)
{
    nw_narrow(NW_F16, values, result->layout.columns,
              result->codes + row * nw_gguf_row_bytes(&result->layout));
}

void nw_block_weights(int count, const double *importances, float *weights)
{
    const double least = 1e-9; /* so that an input that calibration never saw is still rounded sensibly */
    double largest = 0;
    for (int j = 0; j < count; j++)
        largest = fmax(largest, importances[j]);
    for (int j = 0; j < count; j++)
        weights[j] = largest > 0 ? (float)fmax(importances[j] / largest, least) : 1;
}

typedef struct {
    const nw_problem *problem;
    nw_tensor *result;
    nw_block_format format;
    nw_range own;
    double *importances; /* [columns] */
    float *weights;      /* [columns] */
    float *peaks;        /* [own rows]: the largest magnitude */
} rounding_rows;

static rounding_rows set_up(nw_pool *pool, int64_t own_rows, int64_t columns)
{
    return (rounding_rows){.importances = NW_NEW(pool, double, columns),
                           .weights = NW_NEW(pool, float, columns),
                           .peaks = NW_NEW(pool, float, own_rows)};
}

/* h, kept from falling far below a typical column's, since other text may use what this text did not. */
static void weigh_columns(const rounding_rows *work)
{
    const int64_t columns = work->result->layout.columns;
    const double *squares = work->problem->squares;
    const double least_share = 0.01;
    double log_total = 0, live = 0;
    for (int64_t j = 0; j < columns; j++) {
        log_total += squares[j] > 0 ? log(squares[j]) : 0;
        live += squares[j] > 0;
    }
    const double least = (least_share + work->problem->even_share) * (live > 0 ? exp(log_total / live) : 1);
    for (int64_t j = 0; j < columns; j++)
        work->importances[j] = squares[nw_column_at(&work->result->layout, j)] + least;
    for (int64_t first = 0; first < columns; first += work->format.block)
        nw_block_weights(work->format.block, work->importances + first, work->weights + first);
}

float nw_largest_magnitude(int64_t count, const float *values)
{
    uint32_t largest = 0; /* the bits order as the magnitudes do, and their loop vectorizes */
    for (int64_t j = 0; j < count; j++) {
        uint32_t bits = nw_float_bits(values[j]) & 0x7FFFFFFFU;
        largest = bits > largest ? bits : largest;
    }
    return nw_bits_float(largest);
}

/* `values` is [count, columns]. */
static void round_rows(const rounding_rows *work, int64_t first_row, int64_t count, float *values)
{
    const int64_t columns = work->result->layout.columns, block = work->format.block;
    nw_block_scales scales[NW_ROUNDING_ROWS];
    int8_t codes[NW_ROUNDING_ROWS * NW_MAX_BLOCK];
    for (int64_t first = 0; first < columns; first += block) {
        float given[NW_ROUNDING_ROWS];
        const nw_rounding rounding = {
            .format = &work->format,
            .weights = work->weights + first,
            .given = nw_given_scales(work->result, (nw_range){first_row, count}, first, given)};
        nw_round_blocks(&rounding, count, values + first, columns, scales, codes);
        for (int64_t row = 0; row < count; row++)
            nw_put_block(work->result, first_row + row, first, &scales[row], codes + row * block);
    }
}

static void widen_in_stored_order(const rounding_rows *work, int64_t row, float *out)
{
    const nw_layout *layout = &work->result->layout;
    if (layout->encoding == NW_TILED_GGUF)
        nw_widen_places(work->problem->weights, layout, row, 0, layout->columns, out);
    else
        nw_widen_row(work->problem->weights, row, out);
}

static void round_band(void *context, nw_range band, float *scratch)
{
    const rounding_rows *work = context;
    const int64_t columns = work->result->layout.columns, first_row = work->own.first + band.first;
    for (int64_t row = 0; row < band.count; row++) {
        widen_in_stored_order(work, first_row + row, scratch + row * columns);
        work->peaks[band.first + row] = nw_largest_magnitude(columns, scratch + row * columns);
        if (nw_is_f16_type(&work->result->layout))
            nw_put_f16_row(work->result, first_row + row, scratch + row * columns);
    }
    if (!nw_is_f16_type(&work->result->layout))
        round_rows(work, first_row, band.count, scratch);
}

static nw_banding banding_of(int64_t own_rows, int64_t columns)
{
    return (nw_banding){.rows = own_rows, .tallest = NW_ROUNDING_ROWS, .scratch_per_row = columns};
}

static nw_status run(nw_cluster *cluster, const nw_problem *problem, nw_tensor *result,
                     __attribute__((unused)) nw_outcome *outcome, nw_pool *pool)
{
    const nw_layout *layout = &result->layout;
    const nw_range own = nw_own_rows(cluster, layout->rows);
    rounding_rows work = set_up(pool, own.count, layout->columns);
    work.problem = problem;
    work.result = result;
    work.format = nw_block_format_of(layout);
    work.own = own;
    if (layout->columns % work.format.block != 0)
        return nw_fail(NW_BAD_INPUT, "--group %d does not divide the %lld columns of %s", work.format.block,
                       (long long)layout->columns, problem->name);
    NW_TRY(nw_agree_to_go_on(cluster, pool));
    weigh_columns(&work);
    NW_TRY(nw_choose_shared_scales(cluster, problem, work.importances, result));
    NW_TRY(nw_run_bands(cluster, banding_of(own.count, layout->columns), round_band, &work));
    double peak = nw_largest_magnitude(own.count, work.peaks);
    nw_cluster_max(cluster, &peak, 1);
    if (peak > nw_block_reach(&work.format))
        return nw_fail(
            NW_BAD_INPUT,
            "tensor %s holds a weight of magnitude %g, and %s reaches only %g; check the model, or "
            "leave this tensor dense",
            problem->name, peak, nw_encoding_of(layout)->describe(layout).text, nw_block_reach(&work.format));
    return NW_OK;
}

static int64_t peak_bytes(const nw_workload *load)
{
    nw_pool pool = NW_COUNTING_POOL;
    (void)set_up(&pool, load->own_rows, load->layout.columns);
    return pool.bytes +
           nw_max(nw_shared_scales_bytes(load),
                  nw_run_bands_bytes(banding_of(load->own_rows, load->layout.columns), load->threads));
}

static void add_work(const nw_layout *layout, __attribute__((unused)) const nw_settings *settings,
                     nw_method_work *work)
{
    work->weights += nw_rounding_passes(layout) * (double)layout->rows * (double)layout->columns;
}

double nw_rounding_passes(const nw_layout *layout)
{
    const nw_block_format format = nw_block_format_of(layout);
    return nw_is_f16_type(layout)                                   ? 1
           : format.grid                                            ? 8
           : format.levels && format.scale_kind == NW_FITTED_SCALES ? 4
                                                                    : 3;
}

static nw_status check_gguf(const nw_settings *settings)
{
    if (settings->type == NW_NO_TYPE)
        return nw_fail(NW_BAD_INPUT,
                       "--method gguf needs --mix, such as --mix Q4_K_M, or --type, such as --type Q4_K");
    return NW_OK;
}

static void lay_out_gguf(const nw_settings *settings, nw_layout *layout)
{
    layout->type = nw_gguf_type_for_width(settings->type, layout->columns);
    /* An export can move whole blocks, but no less without rounding a second time. */
    if (settings->tiling.run % nw_gguf_types[layout->type].format.block != 0) {
        layout->encoding = NW_TILED_GGUF;
        layout->tiling = settings->tiling;
    }
}

static nw_status check_integer(const nw_settings *settings)
{
    if (settings->bits != 4 && settings->bits != 8)
        return nw_fail(NW_BAD_INPUT, "--method int takes --bits 4 or 8, not %g", settings->bits);
    if (settings->group < 1 || settings->group > NW_MAX_BLOCK)
        return nw_fail(NW_BAD_INPUT, "--group must be from 1 to %d", NW_MAX_BLOCK);
    return NW_OK;
}

static void lay_out_integer(const nw_settings *settings, nw_layout *layout)
{
    layout->bits = (int32_t)settings->bits;
    layout->group = (int32_t)settings->group;
}

const nw_method_row nw_gguf_method = {
    .name = "gguf",
    .encoding = NW_GGUF,
    .keys = {"refine", "type"},
    .check = check_gguf,
    .lay_out = lay_out_gguf,
    .run = run,
    .bytes = peak_bytes,
    .add_work = add_work,
    .refine = &nw_blocks_refine_step,
};

const nw_method_row nw_integer_method = {
    .name = "int",
    .encoding = NW_INTEGER,
    .keys = {"refine", "bits", "group"},
    .check = check_integer,
    .lay_out = lay_out_integer,
    .run = run,
    .bytes = peak_bytes,
    .add_work = add_work,
    .refine = &nw_blocks_refine_step,
};

const nw_method_row nw_scheme_method = {
    .name = "scheme",
    .encoding = NW_SCHEME,
    .keys = {"refine", "scheme", "group"},
    .check = nw_check_scheme,
    .lay_out = nw_lay_out_scheme,
    .run = run,
    .bytes = peak_bytes,
    .add_work = add_work,
    .refine = &nw_blocks_refine_step,
};
