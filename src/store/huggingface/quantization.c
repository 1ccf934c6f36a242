#include "store/huggingface/quantization.h"

#include <stdlib.h>

#include "base/numbers.h"
#include "encoding/small_floats.h"
#include "parse/bounded_json.h"
#include "parse/python_json.h"
#include "store/huggingface/folder.h"
#include "store/packed_folder.h"

static const nw_quantized_scheme
    fp8_by_tensor = {.encoding = NW_FP8, .bits = 8},
    fp8_by_channel = {.encoding = NW_FP8, .bits = 8, .rows = 1},
    nvfp4 = {.encoding = NW_NVFP4, .bits = 4, .rows = 1, .group = NW_NVFP4_GROUP},
    mxfp4_experts = {
        .encoding = NW_MXFP4, .bits = 4, .rows = 1, .group = NW_MXFP4_GROUP, .is_for_experts = true};

/* Python writes a setting that is off in any of these ways. */
static bool is_set(const json_t *value)
{
    return json_is_true(value) || json_is_number(value) || json_string_length(value) > 0 ||
           json_array_size(value) > 0 || json_object_size(value) > 0;
}

static nw_status refuse(const json_t *object, const char *key)
{
    char *value = json_dumps(json_object_get(object, key), JSON_ENCODE_ANY | JSON_COMPACT);
    nw_set_message("the quantization's %.100s is %.100s, which is not supported; start from the model's f32, "
                   "f16 or bf16 weights",
                   key, value ? value : "missing");
    free(value);
    return NW_BAD_INPUT;
}

static nw_status refuse_other_keys(const json_t *object, const char *const *known)
{
    json_t *keys = (json_t *)object;
    for (void *at = json_object_iter(keys); at; at = json_object_iter_next(keys, at))
        if (is_set(json_object_iter_value(at)) && !nw_name_matches(json_object_iter_key(at), known))
            return refuse(object, json_object_iter_key(at));
    return NW_OK;
}

/* A setting that is off passes. */
static nw_status check_choice(const json_t *object, const char *key, const char *const *choices)
{
    return !is_set(json_object_get(object, key)) || nw_name_matches(nw_field_string(object, key), choices)
               ? NW_OK
               : refuse(object, key);
}

#define LIST(...) ((const char *const[]){__VA_ARGS__, NULL})

static nw_status read_block(const json_t *object, const char *key, nw_quantized_scheme *scheme)
{
    const json_t *sides = json_object_get(object, key);
    const int64_t rows = nw_json_count(json_array_get(sides, 0)),
                  columns = nw_json_count(json_array_get(sides, 1));
    if (nw_min(rows, columns) < 1 || nw_max(rows, columns) > NW_MAX_WEIGHT_SIDE || json_array_size(sides) > 2)
        return nw_fail(NW_BAD_INPUT, "%s in " NW_CONFIG_NAME " must be two positive numbers", key);
    scheme->rows = (int32_t)rows;
    scheme->group = (int32_t)columns;
    return NW_OK;
}

static nw_status read_fp8(const json_t *settings, nw_quantization *found)
{
    enum { USUAL_SIDE = 128 };
    const json_t *sides = json_object_get(settings, "weight_block_size");
    NW_TRY(check_choice(settings, "fmt", LIST("*[Ee]4[Mm]3", "*e4m3fn")));
    NW_TRY(check_choice(settings, "scale_fmt", LIST("*e8m0*", "float*", "fp32")));
    found->ignored = json_object_get(settings, "modules_to_not_convert");
    found->ignored = found->ignored ? found->ignored : json_object_get(settings, "ignored_layers");
    if (nw_field_is(found->root, "expert_dtype", "fp4"))
        found->schemes[found->count++] = mxfp4_experts;
    nw_quantized_scheme blocks = {
        .encoding = NW_FP8, .bits = 8, .rows = USUAL_SIDE, .group = USUAL_SIDE, .rests_widened = true};
    if (!json_is_null(sides)) {
        NW_TRY(sides ? read_block(settings, "weight_block_size", &blocks) : NW_OK);
        found->schemes[found->count++] = blocks;
    }
    if (!json_is_array(sides)) {
        found->schemes[found->count++] = fp8_by_tensor;
        found->schemes[found->count++] = fp8_by_channel;
    }
    return NW_OK;
}

static nw_status read_fbgemm(const json_t *settings, nw_quantization *found)
{
    found->ignored = json_object_get(settings, "modules_to_not_convert");
    found->schemes[found->count++] = fp8_by_channel;
    return refuse_other_keys(settings, LIST("quant_method", "modules_to_not_convert", "activation_*"));
}

static nw_status read_mxfp4(const json_t *settings, nw_quantization *found)
{
    found->ignored = json_object_get(settings, "modules_to_not_convert");
    found->schemes[found->count++] = mxfp4_experts;
    return refuse_other_keys(settings, LIST("quant_method", "modules_to_not_convert", "dequantize"));
}

static nw_status read_strategy(const json_t *weights, nw_quantized_scheme *scheme)
{
    const json_t *size = json_object_get(weights, "group_size");
    const char *strategy = nw_field_string(weights, "strategy");
    if (!strategy[0])
        strategy = !json_is_integer(size) ? "tensor" : json_integer_value(size) > 0 ? "group" : "channel";
    if (strcmp(strategy, "block") == 0)
        return read_block(weights, "block_structure", scheme);
    if (!nw_name_matches(strategy, LIST("tensor", "channel", "group", "tensor_group")))
        return refuse(weights, "strategy");
    scheme->rows = strcmp(strategy, "tensor") != 0;
    if (!strstr(strategy, "group"))
        return NW_OK;
    if (nw_json_count(size) < 1 || nw_json_count(size) > NW_MAX_WEIGHT_SIDE)
        return refuse(weights, "group_size");
    scheme->group = (int32_t)nw_json_count(size);
    return NW_OK;
}

static nw_status read_weights(const json_t *weights, bool is_packed, nw_quantized_scheme *scheme)
{
    NW_TRY(refuse_other_keys(weights, LIST("num_bits", "type", "symmetric", "group_size", "strategy",
                                           "block_structure", "actorder", "observer*", "*_dtype")));
    /* The other orders scatter a group's columns, as weight_g_idx says. */
    NW_TRY(check_choice(weights, "actorder", LIST("weight", "static")));
    NW_TRY(check_choice(weights, "type", LIST("int", "float")));
    NW_TRY(read_strategy(weights, scheme));
    const int64_t bits =
        json_object_get(weights, "num_bits") ? nw_json_count(json_object_get(weights, "num_bits")) : 8;
    if (bits != 4 && bits != 8)
        return refuse(weights, "num_bits");
    scheme->bits = (int32_t)bits;
    scheme->has_zero_points = !nw_field_flag(weights, "symmetric", true);
    if (!nw_field_is(weights, "type", "float")) {
        scheme->encoding = NW_AFFINE;
        scheme->bits = is_packed ? scheme->bits : 8;
        return NW_OK;
    }
    if (scheme->has_zero_points)
        return refuse(weights, "symmetric");
    scheme->encoding = bits == 8 ? NW_FP8 : scheme->group == NW_MXFP4_GROUP ? NW_MXFP4 : NW_NVFP4;
    if (bits == 4 &&
        (scheme->rows != 1 || (scheme->group != NW_MXFP4_GROUP && scheme->group != NW_NVFP4_GROUP)))
        return refuse(weights, scheme->rows == 1 ? "group_size" : "strategy");
    return NW_OK;
}

static nw_status read_group(const json_t *settings, const json_t *group, nw_quantization *found)
{
    const json_t *with_format = is_set(json_object_get(group, "format")) ? group : settings;
    const json_t *weights = json_object_get(group, "weights");
    if (!json_is_object(group) || found->count == NW_MAX_SCHEMES)
        return refuse(settings, "config_groups");
    NW_TRY(refuse_other_keys(group, LIST("targets", "weights", "format", "*_activations")));
    if (!is_set(weights))
        return NW_OK;
    NW_TRY(check_choice(with_format, "format",
                        LIST("pack-quantized", "int-quantized", "float-quantized", "naive-quantized",
                             "nvfp4-pack-quantized", "mxfp4-pack-quantized", "mxfp8-quantized",
                             "mixed-precision")));
    nw_quantized_scheme *scheme = &found->schemes[found->count++];
    scheme->targets = json_object_get(group, "targets");
    const json_t *inputs = json_object_get(group, "input_activations");
    scheme->inputs = is_set(inputs) ? inputs : NULL;
    found->rounds_more |= is_set(json_object_get(group, "output_activations"));
    return read_weights(
        weights, !nw_name_matches(nw_field_string(with_format, "format"), LIST("int-*", "naive-*")), scheme);
}

static nw_status read_compressed_tensors(const json_t *settings, nw_quantization *found)
{
    NW_TRY(
        refuse_other_keys(settings, LIST("quant_method", "config_groups", "format", "ignore", "version",
                                         "quantization_status", "global_compression_ratio", "kv_cache_scheme",
                                         "sparsity_config", "run_compressed", "dequantize")));
    if (check_choice(json_object_get(settings, "sparsity_config"), "format", LIST("dense")) != NW_OK)
        return refuse(settings, "sparsity_config");
    found->ignored = json_object_get(settings, "ignore");
    found->rounds_more = is_set(json_object_get(settings, "kv_cache_scheme"));
    json_t *groups = json_object_get(settings, "config_groups");
    for (void *at = json_object_iter(groups); at; at = json_object_iter_next(groups, at))
        NW_TRY(read_group(settings, json_object_iter_value(at), found));
    return NW_OK;
}

#define MODELOPT_FP4 "NVFP4", "W4A16_NVFP4"
#define MODELOPT_FP8 "FP8", "FP8_PER_CHANNEL_PER_TOKEN"

static nw_status read_modelopt(const json_t *outer, nw_quantization *found)
{
    const json_t *inner = json_object_get(outer, "quantization"), *settings = inner ? inner : outer;
    const char *algorithm = nw_field_string(settings, "quant_algo");
    NW_TRY(refuse_other_keys(settings, LIST("quant_method", "quant_algo", "group_size", "exclude_modules",
                                            "ignore", "kv_cache_*", "config_groups", "producer",
                                            "quantized_layers", "quant_library")));
    if (!nw_name_matches(algorithm, LIST(MODELOPT_FP4, MODELOPT_FP8, "MIXED_PRECISION")))
        return refuse(settings, "quant_algo");
    json_t *layers = json_object_get(settings, "quantized_layers");
    for (void *at = json_object_iter(layers); at; at = json_object_iter_next(layers, at))
        NW_TRY(check_choice(json_object_iter_value(at), "quant_algo", LIST(MODELOPT_FP4, MODELOPT_FP8)));
    found->ignored =
        json_object_get(settings, json_object_get(settings, "ignore") ? "ignore" : "exclude_modules");
    const json_t *size = json_object_get(settings, "group_size");
    if (!nw_name_matches(algorithm, LIST(MODELOPT_FP8))) {
        if (is_set(size) && nw_json_count(size) != NW_NVFP4_GROUP)
            return refuse(settings, "group_size");
        found->schemes[found->count++] = nvfp4;
    }
    if (!nw_name_matches(algorithm, LIST(MODELOPT_FP4))) {
        found->schemes[found->count++] = fp8_by_tensor;
        found->schemes[found->count++] = fp8_by_channel;
    }
    return NW_OK;
}

typedef struct {
    const char *name, *shape_keys;
    nw_status (*read)(const json_t *settings, nw_quantization *found);
} method_row;

static const method_row methods[] = {
    {"fp8", "weight_block_size", read_fp8},
    {"fbgemm_fp8", "quant_method", read_fbgemm},
    {"mxfp4", "quant_method", read_mxfp4},
    {"compressed-tensors", "config_groups", read_compressed_tensors},
    {"modelopt", "quant_algo", read_modelopt},
};

static const method_row *method_named(const char *name)
{
    for (const method_row *row = methods; name && row < methods + NW_COUNT(methods); row++)
        if (strcmp(row->name, name) == 0)
            return row;
    return NULL;
}

bool nw_reads_quant_method(const char *method)
{
    return method_named(method) != NULL;
}

/* A model with towers may have a setting at either level. */
static const json_t *setting_of(const json_t *config, const char *key)
{
    const json_t *outer = json_object_get(config, key);
    return is_set(outer) ? outer : json_object_get(json_object_get(config, "text_config"), key);
}

static const char *method_of(const json_t *settings)
{
    const char *name = nw_field_string(settings, "quant_method");
    return !name[0] && nw_field_is(json_object_get(settings, "producer"), "name", "modelopt") ? "modelopt"
                                                                                              : name;
}

static nw_dtype dtype_of(const json_t *config)
{
    const json_t *given = setting_of(config, "dtype");
    const char *name = json_string_value(is_set(given) ? given : setting_of(config, "torch_dtype"));
    return !name                          ? NW_BF16
           : strcmp(name, "float32") == 0 ? NW_F32
           : strcmp(name, "float16") == 0 ? NW_F16
                                          : NW_BF16;
}

/* Puts the file's settings where the config would have them. */
static nw_status adopt_modelopt_file(const char *folder, json_t *config)
{
    char *bytes = NULL;
    int64_t size = 0;
    bool is_folder = false;
    NW_TRY(nw_path_is_folder(folder, &is_folder));
    NW_TRY(is_folder ? nw_folder_read_side_file(folder, NW_MODELOPT_NAME, &bytes, &size) : NW_OK);
    if (!bytes)
        return NW_OK;
    json_t *settings = NULL;
    const nw_status status = nw_json_parse_model_file(bytes, size, NW_MAX_HEADER_VALUES,
                                                      nw_path_join(folder, NW_MODELOPT_NAME).text, &settings);
    free(bytes);
    NW_TRY(status);
    const int failed = json_object_set_new(settings, "quant_method", json_string("modelopt"));
    return json_object_set_new(config, NW_QUANTIZATION_KEY, settings) || failed
               ? nw_fail(NW_FAILED, "out of memory")
               : NW_OK;
}

nw_status nw_quantization_read(const char *config, int64_t size, const char *path, nw_quantization *found)
{
    *found = (nw_quantization){0};
    if (!config ||
        nw_json_parse_model_file(config, size, NW_MAX_HEADER_VALUES, NW_CONFIG_NAME, &found->root) != NW_OK)
        return NW_OK;
    if (!is_set(setting_of(found->root, NW_QUANTIZATION_KEY)))
        NW_TRY(adopt_modelopt_file(path, found->root));
    const json_t *settings = setting_of(found->root, NW_QUANTIZATION_KEY);
    if (!is_set(settings))
        return NW_OK;
    found->method = method_of(settings);
    const method_row *row = method_named(found->method);
    if (!row)
        return nw_fail(NW_BAD_INPUT,
                       "%s: the model is already quantized (" NW_QUANTIZATION_KEY
                       ", method %.100s); start from its f32, f16 or bf16 weights",
                       path, found->method[0] ? found->method : "unnamed");
    found->shape_keys = row->shape_keys;
    found->dtype = dtype_of(found->root);
    const nw_status status = row->read(settings, found);
    if (status != NW_OK)
        nw_set_message("%s: %s", path, nw_message());
    return status;
}

void nw_quantization_free(nw_quantization *quantization)
{
    json_decref(quantization->root);
    *quantization = (nw_quantization){0};
}

nw_layout nw_scheme_layout(const nw_quantization *quantization, const nw_quantized_scheme *scheme,
                           int64_t rows, int64_t columns)
{
    nw_layout layout = {.encoding = scheme->rests_widened ? NW_BLOCK_FP8 : scheme->encoding,
                        .dtype = quantization->dtype,
                        .rows = rows,
                        .columns = columns};
    if (scheme->encoding == NW_FP8 || scheme->encoding == NW_AFFINE)
        layout.group = scheme->group ? scheme->group : (int32_t)columns;
    if (scheme->encoding == NW_AFFINE) {
        layout.bits = scheme->bits;
        layout.scale_type = quantization->dtype;
        layout.has_zero_points = scheme->has_zero_points;
    }
    return layout;
}

nw_status nw_quantization_clear_config(char **bytes, int64_t *size)
{
    json_t *config = NULL;
    if (!*bytes || !strstr(*bytes, NW_QUANTIZATION_KEY) ||
        nw_json_parse_model_file(*bytes, *size, NW_MAX_HEADER_VALUES, NW_CONFIG_NAME, &config) != NW_OK)
        return NW_OK;
    if (nw_reads_quant_method(method_of(setting_of(config, NW_QUANTIZATION_KEY))) ||
        nw_field_is(json_object_get(config, NW_QUANTIZATION_KEY), "quant_method", NW_PACKED_METHOD)) {
        json_object_del(config, NW_QUANTIZATION_KEY);
        json_object_del(json_object_get(config, "text_config"), NW_QUANTIZATION_KEY);
        free(*bytes);
        *bytes = nw_json_dump(config);
        *size = *bytes ? (int64_t)strlen(*bytes) : 0;
    }
    json_decref(config);
    return *bytes ? NW_OK : nw_fail(NW_FAILED, "out of memory");
}
