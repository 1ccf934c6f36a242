#include "store/huggingface/fp8.h"

#include <inttypes.h>
#include <math.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/file.h"
#include "base/numbers.h"
#include "parse/bounded_json.h"
#include "parse/python_json.h"
#include "store/huggingface/folder.h"

#define QUANTIZATION_KEY "quantization_config"
#define SCALES_ENDING "_scale_inv"

enum { USUAL_BLOCK_SIDE = 128 };

/* The caller's, or NULL unless it calls for FP8. A faulty config is left for the model to refuse. */
static json_t *parse_if_fp8(const char *bytes, int64_t size)
{
    json_t *config = NULL;
    if (!bytes || !strstr(bytes, QUANTIZATION_KEY) ||
        nw_json_parse_object(bytes, size, NW_MAX_HEADER_VALUES, NW_CONFIG_NAME, &config) != NW_OK)
        return NULL;
    if (nw_field_is(json_object_get(config, QUANTIZATION_KEY), "quant_method", "fp8"))
        return config;
    json_decref(config);
    return NULL;
}

nw_status nw_fp8_clear_config(char **bytes, int64_t *size)
{
    json_t *config = parse_if_fp8(*bytes, *size);
    if (!config)
        return NW_OK;
    json_object_del(config, QUANTIZATION_KEY);
    char *text = nw_json_dump(config);
    json_decref(config);
    free(*bytes);
    *bytes = text;
    *size = *bytes ? (int64_t)strlen(*bytes) : 0;
    return *bytes ? NW_OK : nw_fail(NW_FAILED, "out of memory");
}

static nw_status read_block_size(const json_t *config, const char *folder, nw_fp8 *fp8)
{
    const json_t *sides = json_object_get(json_object_get(config, QUANTIZATION_KEY), "weight_block_size");
    fp8->block_rows = sides ? nw_json_count(json_array_get(sides, 0)) : USUAL_BLOCK_SIDE;
    fp8->block_columns = sides ? nw_json_count(json_array_get(sides, 1)) : USUAL_BLOCK_SIDE;
    if (nw_min(fp8->block_rows, fp8->block_columns) < 1 ||
        nw_max(fp8->block_rows, fp8->block_columns) > NW_MAX_WEIGHT_SIDE || json_array_size(sides) > 2)
        return nw_fail(NW_BAD_INPUT,
                       "%s/" NW_CONFIG_NAME
                       ": weight_block_size must be two positive numbers, since only FP8 with "
                       "block scales can be read",
                       folder);
    return NW_OK;
}

static bool is_fp8_matrix(const nw_entry *entry)
{
    return entry && strcmp(entry->element->name, "F8_E4M3") == 0 && entry->rank == 2 && entry->elements > 0 &&
           nw_max(entry->shape[0], entry->shape[1]) <= NW_MAX_WEIGHT_SIDE;
}

/* Whether it is a scale of an FP8 matrix's weights or inputs. */
static bool is_scale(const nw_entries *entries, const char *name)
{
    static const char *const scales[] = {"*.weight" SCALES_ENDING, "*.input_scale", "*.activation_scale",
                                         NULL};
    if (!nw_name_matches(name, scales))
        return false;
    nw_entry_name matrix;
    (void)snprintf(matrix.text, sizeof matrix.text, "%.*s.weight", (int)(strrchr(name, '.') - name), name);
    return is_fp8_matrix(nw_entries_find(entries, matrix.text));
}

static nw_status attach_scales(const nw_fp8 *fp8, const char *folder, nw_entry *matrix)
{
    nw_entry_name name;
    (void)snprintf(name.text, sizeof name.text, "%s" SCALES_ENDING, matrix->name);
    const nw_entry *scales = nw_entries_find(&fp8->scales, name.text);
    const nw_layout layout = {.dtype = NW_F32, .rows = matrix->shape[0], .columns = matrix->shape[1]};
    const int64_t rows = nw_ceil_div(layout.rows, fp8->block_rows);
    const int64_t columns = nw_ceil_div(layout.columns, fp8->block_columns);
    if (!scales)
        return nw_fail(NW_BAD_INPUT, "%s: tensor %s is missing, and only FP8 with block scales can be read",
                       folder, name.text);
    if (!scales->is_weight || scales->layout.rows != rows || scales->layout.columns != columns)
        return nw_fail(NW_BAD_INPUT,
                       "%s: tensor %s must be [%" PRId64 ", %" PRId64 "] of f32, f16 or bf16, to go with "
                       "weight_block_size in " NW_CONFIG_NAME,
                       folder, name.text, rows, columns);
    nw_entry widened = nw_entry_from_layout(matrix->name, &layout);
    widened.file = matrix->file;
    widened.offset = matrix->offset;
    widened.scales = scales;
    *matrix = widened;
    return NW_OK;
}

static nw_status take_scales(const char *folder, nw_entries *entries, nw_fp8 *fp8)
{
    nw_entries others = {0};
    nw_status status = NW_OK;
    for (int64_t i = 0; status == NW_OK && i < entries->count; i++)
        status = nw_entries_add(is_scale(entries, entries->items[i].name) ? &fp8->scales : &others,
                                &entries->items[i], folder);
    nw_entries_free(entries);
    *entries = others;
    for (int64_t i = 0; status == NW_OK && i < entries->count; i++)
        if (is_fp8_matrix(&entries->items[i]))
            status = attach_scales(fp8, folder, &entries->items[i]);
    return status;
}

nw_status nw_fp8_attach(const char *folder, nw_entries *entries, nw_fp8 *fp8)
{
    char *bytes = NULL;
    int64_t size = 0;
    NW_TRY(nw_folder_read_side_file(folder, NW_CONFIG_NAME, &bytes, &size));
    json_t *config = parse_if_fp8(bytes, size);
    free(bytes);
    if (!config)
        return NW_OK;
    nw_status status = read_block_size(config, folder, fp8);
    json_decref(config);
    return status == NW_OK ? take_scales(folder, entries, fp8) : status;
}

void nw_fp8_free(nw_fp8 *fp8)
{
    nw_entries_free(&fp8->scales);
}

static float value_of_code[256];

/* A sign, four bits of exponent with bias 7, and three of mantissa. There is no infinity, and one NaN. */
static void tabulate_codes(void)
{
    for (int code = 0; code < 128; code++) {
        const int exponent = code >> 3, mantissa = code & 7;
        const float value =
            exponent ? ldexpf((float)(8 + mantissa), exponent - 10) : ldexpf((float)mantissa, -9);
        value_of_code[code] = code == 127 ? NAN : value;
        value_of_code[code + 128] = -value_of_code[code];
    }
}

void nw_fp8_widen(const nw_fp8 *fp8, const nw_entry *matrix, const float *scales, const uint8_t *codes,
                  int64_t first, int64_t count, float *values)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, tabulate_codes);
    const int64_t columns = matrix->layout.columns;
    for (int64_t at = 0; at < count;) {
        const int64_t row = (first + at) / columns, column = (first + at) % columns;
        const float scale =
            scales[row / fp8->block_rows * matrix->scales->layout.columns + column / fp8->block_columns];
        const int64_t run = nw_min(fp8->block_columns - column % fp8->block_columns, columns - column);
        for (const int64_t end = nw_min(at + run, count); at < end; at++)
            values[at] = value_of_code[codes[at]] * scale;
    }
}
