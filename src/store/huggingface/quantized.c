#include "store/huggingface/quantized.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/file.h"
#include "base/numbers.h"
#include "parse/bounded_json.h"
#include "parse/python_json.h"
#include "store/huggingface/folder.h"

#define QUANTIZATION_KEY "quantization_config"

enum { PIECE_WEIGHTS = 1 << 18 };

/* What a quantization_config says of every matrix. */
typedef struct {
    nw_layout layout; /* the encoding and its keys */
    int32_t block_rows;
} settings;

typedef struct {
    const char *method;         /* the config's quant_method */
    const char *element;        /* of the tensor M.weight, where that holds codes */
    const char *const *endings; /* of the other tensors that then belong to the module M, up to a NULL */
    nw_status (*read_settings)(const json_t *quantization, const char *folder, settings *found);
    /* Completes a packing that has the layout of the settings. */
    nw_status (*find_arrays)(const settings *given, const nw_entries *entries, const nw_entry *codes,
                             const char *folder, nw_packing *packing);
} quantization;

#define FP8_SCALES "_scale_inv"

static nw_status read_fp8_settings(const json_t *object, const char *folder, settings *found)
{
    enum { USUAL_SIDE = 128 };
    const json_t *sides = json_object_get(object, "weight_block_size");
    const int64_t rows = sides ? nw_json_count(json_array_get(sides, 0)) : USUAL_SIDE;
    const int64_t columns = sides ? nw_json_count(json_array_get(sides, 1)) : USUAL_SIDE;
    if (nw_min(rows, columns) < 1 || nw_max(rows, columns) > NW_MAX_WEIGHT_SIDE || json_array_size(sides) > 2)
        return nw_fail(NW_BAD_INPUT,
                       "%s: weight_block_size in " NW_CONFIG_NAME " must be two positive numbers, since only "
                       "FP8 with block scales can be read",
                       folder);
    *found = (settings){{.encoding = NW_FP8, .group = (int32_t)columns}, (int32_t)rows};
    return NW_OK;
}

static nw_status find_fp8_arrays(const settings *given, const nw_entries *entries, const nw_entry *codes,
                                 const char *folder, nw_packing *packing)
{
    nw_entry_name name;
    (void)snprintf(name.text, sizeof name.text, "%s" FP8_SCALES, codes->name);
    const nw_entry *scales = nw_entries_find(entries, name.text);
    const int64_t rows = nw_ceil_div(codes->shape[0], given->block_rows);
    const int64_t columns = nw_ceil_div(codes->shape[1], given->layout.group);
    if (!scales)
        return nw_fail(NW_BAD_INPUT, "%s: tensor %s is missing, and only FP8 with block scales can be read",
                       folder, name.text);
    if (!scales->is_weight || scales->layout.rows != rows || scales->layout.columns != columns)
        return nw_fail(NW_BAD_INPUT,
                       "%s: tensor %s must be [%" PRId64 ", %" PRId64 "] of f32, f16 or bf16, to go with "
                       "weight_block_size in " NW_CONFIG_NAME,
                       folder, name.text, rows, columns);
    packing->layout.rows = codes->shape[0];
    packing->layout.columns = codes->shape[1];
    packing->places[0] = (nw_array_place){codes->file, codes->offset, NW_BYTES, 1};
    packing->places[1] =
        (nw_array_place){scales->file, scales->offset, (int32_t)scales->layout.dtype, given->block_rows};
    return NW_OK;
}

static const char *const fp8_endings[] = {"*.weight" FP8_SCALES, "*.input_scale", "*.activation_scale", NULL};

static const quantization quantizations[] = {
    {"fp8", "F8_E4M3", fp8_endings, read_fp8_settings, find_fp8_arrays},
};

/* NULL unless the config calls for one, and then *config is the caller's. A faulty config is left for the
 * model to refuse. */
static const quantization *quantization_of(const char *bytes, int64_t size, json_t **config)
{
    if (!bytes || !strstr(bytes, QUANTIZATION_KEY) ||
        nw_json_parse_model_file(bytes, size, NW_MAX_HEADER_VALUES, NW_CONFIG_NAME, config) != NW_OK)
        return NULL;
    for (const quantization *row = quantizations; row < quantizations + NW_COUNT(quantizations); row++)
        if (nw_field_is(json_object_get(*config, QUANTIZATION_KEY), "quant_method", row->method))
            return row;
    json_decref(*config);
    return NULL;
}

nw_status nw_quantized_clear_config(char **bytes, int64_t *size)
{
    json_t *config = NULL;
    if (!quantization_of(*bytes, *size, &config))
        return NW_OK;
    json_object_del(config, QUANTIZATION_KEY);
    char *text = nw_json_dump(config);
    json_decref(config);
    free(*bytes);
    *bytes = text;
    *size = *bytes ? (int64_t)strlen(*bytes) : 0;
    return *bytes ? NW_OK : nw_fail(NW_FAILED, "out of memory");
}

/* Leaves *row NULL and *found zeroed for a model that is not quantized. */
static nw_status read_settings(const char *bytes, int64_t size, const char *folder, const quantization **row,
                               settings *found)
{
    json_t *config = NULL;
    *found = (settings){0};
    *row = quantization_of(bytes, size, &config);
    if (!*row)
        return NW_OK;
    const nw_status status = (*row)->read_settings(json_object_get(config, QUANTIZATION_KEY), folder, found);
    json_decref(config);
    return status;
}

nw_status nw_quantized_layout(const char *config, int64_t size, const char *folder, nw_layout *layout)
{
    const quantization *row = NULL;
    settings found;
    NW_TRY(read_settings(config, size, folder, &row, &found));
    *layout = found.layout;
    return NW_OK;
}

static bool holds_codes(const quantization *row, const nw_entry *entry)
{
    return entry && strcmp(entry->element->name, row->element) == 0 && entry->rank == 2 &&
           entry->elements > 0 && nw_max(entry->shape[0], entry->shape[1]) <= NW_MAX_WEIGHT_SIDE;
}

static bool belongs_to_codes(const quantization *row, const nw_entries *entries, const char *name)
{
    if (!nw_name_matches(name, row->endings))
        return false;
    nw_entry_name matrix;
    (void)snprintf(matrix.text, sizeof matrix.text, "%.*s.weight", (int)(strrchr(name, '.') - name), name);
    return holds_codes(row, nw_entries_find(entries, matrix.text));
}

static nw_status list_shown(const quantization *row, const settings *given, const nw_entries *entries,
                            const char *folder, nw_pool *pool, nw_entries *shown)
{
    int64_t matrices = 0;
    for (int64_t i = 0; i < entries->count; i++)
        matrices += holds_codes(row, &entries->items[i]);
    nw_packing *packing = NW_NEW(pool, nw_packing, matrices + 1);
    NW_TRY(nw_pool_status(pool));
    for (int64_t i = 0; i < entries->count; i++) {
        nw_entry entry = entries->items[i];
        if (belongs_to_codes(row, entries, entry.name))
            continue;
        if (holds_codes(row, &entry)) {
            packing->layout = given->layout;
            NW_TRY(row->find_arrays(given, entries, &entry, folder, packing));
            const nw_layout kept = nw_layout_as_kept(&packing->layout);
            entry = nw_entry_from_layout(entry.name, &kept);
            entry.file = packing->places[0].file;
            entry.offset = packing->places[0].offset;
            entry.packing = packing++;
        }
        NW_TRY(nw_entries_add(shown, &entry, folder));
    }
    return NW_OK;
}

nw_status nw_quantized_attach(const char *folder, nw_entries *entries, nw_pool *pool)
{
    char *bytes = NULL;
    int64_t size = 0;
    NW_TRY(nw_folder_read_side_file(folder, NW_CONFIG_NAME, &bytes, &size));
    const quantization *row = NULL;
    settings given;
    nw_status status = read_settings(bytes, size, folder, &row, &given);
    free(bytes);
    if (status != NW_OK || !row)
        return status;
    nw_entries shown = {0};
    status = list_shown(row, &given, entries, folder, pool, &shown);
    nw_entries_free(entries);
    *entries = shown;
    return status;
}

/* Floats are f32 in memory, where every row has its own. */
static nw_status read_floats(const nw_array_place *place, nw_file_reader reader, int64_t first,
                             const nw_tensor_array *array, float *floats)
{
    const nw_dtype type = (nw_dtype)place->type;
    const int64_t row_bytes = array->columns * nw_dtype_bytes(type), start = first / place->rows_sharing;
    const int64_t count = nw_ceil_div(first + array->rows, place->rows_sharing) - start;
    char *stored = nw_alloc(count, (size_t)row_bytes);
    const nw_status status = stored
                                 ? reader.read(reader.context, place->file, place->offset + start * row_bytes,
                                               count * row_bytes, stored)
                                 : NW_FAILED;
    for (int64_t row = 0; status == NW_OK && row < array->rows; row++)
        nw_widen(type, stored + ((first + row) / place->rows_sharing - start) * row_bytes, array->columns,
                 floats + row * array->columns);
    nw_free(stored);
    return status;
}

nw_status nw_quantized_read_rows(const nw_packing *packing, nw_file_reader reader, int64_t first,
                                 nw_tensor *rows)
{
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    for (int i = 0, count = nw_layout_arrays(&rows->layout, arrays); i < count; i++) {
        const nw_array_place *place = &packing->places[i];
        void *data = nw_array_data(rows, &arrays[i]);
        NW_TRY(place->type == NW_BYTES
                   ? reader.read(reader.context, place->file, place->offset + first * arrays[i].columns,
                                 nw_array_elements(&arrays[i]), data)
                   : read_floats(place, reader, first, &arrays[i], data));
    }
    return NW_OK;
}

nw_status nw_quantized_read_bytes(const nw_packing *packing, nw_file_reader reader, int64_t offset,
                                  int64_t size, uint8_t *bytes)
{
    if (size == 0)
        return NW_OK;
    const int64_t columns = packing->layout.columns, row_bytes = columns * (int64_t)sizeof(float);
    const int64_t end = offset + size, end_row = nw_ceil_div(end, row_bytes);
    nw_layout layout = packing->layout;
    layout.rows = nw_min(end_row - offset / row_bytes, nw_ceil_div(PIECE_WEIGHTS, columns));
    nw_tensor piece = {0};
    float *values = nw_alloc(layout.rows * columns, sizeof *values);
    nw_status status = values ? nw_tensor_alloc(&piece, &layout) : NW_FAILED;
    for (int64_t row = offset / row_bytes; status == NW_OK && row < end_row; row += layout.rows) {
        nw_tensor rows = nw_tensor_rows(&piece, 0, nw_min(layout.rows, end_row - row));
        status = nw_quantized_read_rows(packing, reader, row, &rows);
        nw_tensor_widen_rows(&rows, 0, rows.layout.rows, values);
        const int64_t from = nw_max(offset, row * row_bytes),
                      to = nw_min(end, (row + layout.rows) * row_bytes);
        memcpy(bytes + (from - offset), (const uint8_t *)values + (from - row * row_bytes),
               (size_t)(to - from));
    }
    nw_tensor_free(&piece);
    nw_free(values);
    return status;
}
