/* A checkpoint in the format of compressed-tensors: which matrices it packs, and how its config.json says so.
 */
#include "base/numbers.h"
#include "encoding/encoding.h"
#include "encoding/scheme.h"
#include "export/folder/export.h"
#include "export/folder/vllm.h"
#include "model/weights.h"
#include "parse/fields.h"
#include "store/huggingface/experts.h"

static bool is_packed(const nw_layout *layout)
{
    return layout->encoding == NW_INTEGER || (nw_scheme_of(layout) && !nw_scheme_of(layout)->is_mlx);
}

static bool is_routed(const nw_slot *slot)
{
    return nw_experts_find_number(slot->name).end > 0;
}

static nw_status check_matrix(const char *path, const nw_slot *matrix, const nw_layout *layout)
{
    if (nw_layout_widened(layout).encoding != NW_DENSE && !is_packed(layout))
        return nw_fail(
            NW_BAD_INPUT,
            "%s: tensor %s has the encoding %s, which a compressed-tensors checkpoint cannot hold; "
            "compress with --method int or a --scheme, or export %s",
            path, matrix->name,
            nw_scheme_of(layout) ? nw_scheme_names[layout->scheme] : nw_encoding_name(layout->encoding),
            nw_has_gguf_type(layout) ? "to a name that ends in .gguf"
            : nw_scheme_of(layout)   ? "with --format mlx"
                                     : "without --format");
    if (is_packed(layout) && layout->transposed)
        return nw_fail(
            NW_BAD_INPUT,
            "%s: tensor %s belongs to one of GPT-2's Conv1D layers, which compressed-tensors cannot "
            "load packed; export without --format, or compress with --method gguf",
            path, matrix->name);
    return NW_OK;
}

/* The fused layer that a slot is a part of. Routed experts are never fused, since loaders take them one by
 * one. */
static bool find_fused(const nw_model *model, const nw_slot *slot, nw_stack_place *place)
{
    return !is_routed(slot) && nw_experts_find_stack(nw_model_type(&model->config), slot->name, place);
}

/* The parts of a fused layer are consecutive slots, and so are the routed experts, which a server runs as one
 * layer. */
static nw_status check_joined(const nw_export_subject *subject, const nw_block_shape *shape, int matrix)
{
    nw_stack_place place;
    const bool is_fused = find_fused(subject->model, &shape->slots[matrix], &place) && place.position > 0;
    if (!is_fused &&
        !(matrix > 0 && is_routed(&shape->slots[matrix]) && is_routed(&shape->slots[matrix - 1])))
        return NW_OK;
    nw_layout own = *nw_subject_layout(subject, shape->index, matrix),
              before = *nw_subject_layout(subject, shape->index, matrix - 1);
    const nw_scheme_row *scheme = nw_scheme_of(&own);
    if (scheme && !scheme->group)
        own.group = before.group;
    if ((is_packed(&own) || is_packed(&before)) && !nw_pack_alike(&own, &before))
        return nw_fail(NW_BAD_INPUT,
                       "%s: tensors %s and %s are one layer in a checkpoint, so they need the same settings",
                       subject->model->path, shape->slots[matrix - 1].name, shape->slots[matrix].name);
    if (is_fused && scheme && scheme->scale_rows && before.rows % scheme->scale_rows != 0)
        return nw_fail(NW_BAD_INPUT,
                       "%s: tensors %s and %s are one layer in a checkpoint, and meet within a block of %d "
                       "rows; --scheme FP8_DYNAMIC would work",
                       subject->model->path, shape->slots[matrix - 1].name, shape->slots[matrix].name,
                       scheme->scale_rows);
    return NW_OK;
}

/* The first families' loaders want a block's experts in one tensor, for which the format has no packed form.
 */
static nw_status check_family(const nw_model *model, const nw_slot *slot, const nw_layout *layout)
{
    static const char *const stacking[] = {"granite*", "gpt_oss", "gemma4*", NULL}, *const unknown[] = {
                                                                                        "qwen4_moe*",
                                                                                        "deepseek_v4", NULL};
    const char *type = nw_model_type(&model->config);
    if (is_packed(layout) && is_routed(slot) && nw_name_matches(type, stacking))
        return nw_fail(NW_BAD_INPUT,
                       "%s: loaders take no packed experts of %s from a compressed-tensors checkpoint; "
                       "--scheme MLX4 or --mix Q4_K_M would work, "
                       "or method: dense for '*.experts.*' in a job file",
                       model->path, type);
    if (nw_name_matches(type, unknown))
        return nw_fail(NW_BAD_INPUT,
                       "%s: loaders take no compressed-tensors checkpoint of %s and its experts; --method "
                       "int would work, with export --format nowag",
                       model->path, type);
    return NW_OK;
}

static nw_status check_matrices(const nw_export_subject *subject)
{
    const nw_model *model = subject->model;
    bool any = false;
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (int matrix = 0; matrix < shape->matrix_count; matrix++) {
            const nw_layout *layout = nw_subject_layout(subject, shape->index, matrix);
            NW_TRY(check_matrix(model->path, &shape->slots[matrix], layout));
            NW_TRY(check_family(model, &shape->slots[matrix], layout));
            NW_TRY(check_joined(subject, shape, matrix));
            any |= is_packed(layout);
        }
    if (!any)
        return nw_fail(NW_BAD_INPUT,
                       "%s has no integer matrices for a compressed-tensors checkpoint, and none of its "
                       "other schemes; compress with --method "
                       "int or a --scheme first, or export without --format",
                       model->path);
    return NW_OK;
}

static const char *format_name(const nw_scheme_row *scheme)
{
    if (!scheme)
        return "pack-quantized";
    if (scheme->codes == NW_E2M1_CODES)
        return scheme->scales == NW_E4M3_SCALES ? "nvfp4-pack-quantized" : "mxfp4-pack-quantized";
    return scheme->codes == NW_E4M3_CODES ? "float-quantized" : "int-quantized";
}

/* How a layout's weights, or else its inputs, are quantized. */
static json_t *arguments_of(const nw_layout *layout, bool of_inputs)
{
    const nw_scheme_row *scheme = nw_scheme_of(layout);
    if (of_inputs && nw_inputs_of(layout) == NW_EXACT_INPUTS)
        return json_null();
    const bool is_float = scheme && scheme->codes != NW_SIGNED_CODES, is_by_row = scheme && !scheme->group,
               is_by_block = scheme && scheme->scale_rows && !of_inputs,
               is_nested = nw_has_global_scales(layout);
    const char *strategy = is_by_row     ? (of_inputs ? "token" : "channel")
                           : is_by_block ? "block"
                           : is_nested   ? "tensor_group"
                                         : "group";
    return json_pack("{si ss sb ss so* so* so ss*}", "num_bits", scheme ? scheme->bits : layout->bits, "type",
                     is_float ? "float" : "int", "symmetric", true, "strategy", strategy, "group_size",
                     is_by_row || is_by_block ? NULL : json_integer(layout->group), "block_structure",
                     is_by_block ? json_pack("[ii]", scheme->scale_rows, layout->group) : NULL, "dynamic",
                     of_inputs && is_nested ? json_string("local") : json_boolean(of_inputs), "scale_dtype",
                     is_nested                                    ? "torch.float8_e4m3fn"
                     : scheme && scheme->scales == NW_E8M0_SCALES ? "torch.uint8"
                                                                  : NULL);
}

/* The list of a layout's config group, which is added if it is new. NULL when out of memory. */
static json_t *targets_of(json_t *groups, const nw_layout *layout)
{
    char name[32];
    if (nw_scheme_of(layout))
        (void)snprintf(name, sizeof name, "%s", nw_scheme_names[layout->scheme]);
    else
        (void)snprintf(name, sizeof name, "int%d_group%d", layout->bits, layout->group);
    if (!json_object_get(groups, name))
        json_object_set_new(groups, name,
                            json_pack("{s[] ss so so sn}", "targets", "format",
                                      format_name(nw_scheme_of(layout)), "weights",
                                      arguments_of(layout, false), "input_activations",
                                      arguments_of(layout, true), "output_activations"));
    return json_object_get(json_object_get(groups, name), "targets");
}

/* Loaders put a multimodal model's text layers under prefixes of their own, so those are matched by the rest.
 */
static json_t *module_target(const nw_model *model, const char *name)
{
    const char *end = strrchr(name, '.'), *rest = strchr(name, '.');
    const char *first = model->blocks->slots->name, *blocks = strstr(name, ".layers.");
    /* These prefixes may be gone altogether once the model is loaded. */
    if (blocks && nw_name_matches(first, (const char *const[]){"model.language_model.*", "backbone.*", NULL}))
        return json_sprintf("re:^(?!.*(vis|audio|mtp)).*%.*s$", (int)(end - blocks), blocks);
    if (strstr(first, "language_model."))
        return json_sprintf("re:.*language_model.*%.*s$", (int)(end - rest), rest);
    /* vLLM has another name than transformers for Granite's Mamba layers. */
    const char *mamba = strstr(name, ".mamba.");
    if (mamba)
        return json_sprintf("re:%.*s\\.(mamba|mixer)%.*s$", (int)(mamba - name), name,
                            (int)(end - mamba - strlen(".mamba")), mamba + strlen(".mamba"));
    return json_stringn(name, (size_t)(end - name));
}

/* Whether "Linear" may take in layers that the checkpoint leaves dense without naming them: small exact ones
 * in the blocks, or those around them. */
static bool has_other_layers(const nw_model *model)
{
    static const char *const covered[] = {"*vision_tower.*", "*lm_head.weight", NULL}, *const weights[] = {
                                                                                           "*.weight", NULL};
    int64_t layers = 0;
    for (int64_t i = 0; i < nw_source_count(model->source); i++) {
        const nw_entry *entry = nw_source_entry(model->source, i);
        layers += entry->is_weight && entry->rank == 2 && nw_name_matches(entry->name, weights) &&
                  !nw_name_matches(entry->name, covered) &&
                  entry != nw_model_entry(model, &model->outer[NW_EMBEDDING]) &&
                  entry != nw_model_entry(model, &model->outer[NW_POSITIONS]);
    }
    for (int64_t block = 0; block < model->config.blocks; block++)
        layers -= model->blocks[block].matrix_count;
    return layers > 0;
}

/* Loaders name a block's experts, and the module around them, each in their own way. */
static json_t *experts_target(int64_t block)
{
    return json_sprintf("re:^(?!.*mtp).*layers\\.%d\\.(.*\\.)?experts(\\..*)?$", (int)block);
}

static bool is_exact_layer(const nw_slot *slot)
{
    return nw_stays_exact(slot) && !slot->is_bias && !slot->layout.is_vector && slot->layout.rows &&
           !strstr(slot->name, "conv1d") &&
           nw_name_matches(slot->name, (const char *const[]){"*.weight", NULL});
}

/* Where keys serve as values too, vLLM still joins q, k and v, and takes a scheme only if all three have it.
 * False when out of memory. */
static bool list_absent_values(const nw_model *model, const nw_block_shape *shape, const char *name,
                               json_t *targets)
{
    if (!nw_name_matches(name, (const char *const[]){"*.k_proj.weight", NULL}))
        return true;
    nw_path values;
    (void)snprintf(values.text, sizeof values.text, "%s", name);
    values.text[strlen(name) - strlen("k_proj.weight")] = 'v';
    for (int index = 0; index < shape->matrix_count; index++)
        if (strcmp(shape->slots[index].name, values.text) == 0)
            return true;
    return json_array_append_new(targets, module_target(model, values.text)) == 0;
}

/* The loaders match the names of their modules, which are those of `usual` even where a checkpoint leaves out
 * their prefix. False when out of memory. */
static bool list_modules(const nw_model *model, const nw_model *usual, json_t *groups, json_t *ignored)
{
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (int index = 0; index < shape->slot_count; index++) {
            const nw_slot *slot = &shape->slots[index];
            const bool is_matrix = index < shape->matrix_count;
            nw_stack_place place;
            const nw_slot *named = is_matrix ? &usual->blocks[shape->index].slots[index] : slot;
            const bool is_fused = find_fused(model, named, &place);
            if (is_matrix ? (is_fused && place.position > 0) ||
                                (is_routed(slot) && index > shape->non_expert_matrices)
                          : !is_exact_layer(slot))
                continue;
            json_t *target = is_routed(slot) ? experts_target(shape->index)
                                             : module_target(model, is_fused ? place.name.text : named->name);
            json_t *targets = is_packed(&slot->layout) ? targets_of(groups, &slot->layout) : ignored;
            if (json_array_append_new(targets, target) != 0 ||
                !list_absent_values(model, &usual->blocks[shape->index], named->name, targets))
                return false;
        }
    /* Beside other groups, vLLM would give its fused layers to "Linear" before it looked at their names. */
    if (json_object_size(groups) > 1 || has_other_layers(model))
        return true;
    json_t *only = json_object_iter_value(json_object_iter(groups));
    return json_object_set_new(only, "targets", json_pack("[s]", "Linear")) == 0;
}

/* Towers and prediction blocks are carried along dense. */
static bool ignore_others(const nw_model *model, json_t *ignored)
{
    char past_last[32];
    (void)snprintf(past_last, sizeof past_last, "model.layers.%d.", (int)model->config.blocks);
    const char *const parts[] = {"vision_tower.", "visual.",      "audio_tower.", "projector.",
                                 "embed_vision.", "embed_audio.", "mtp.",         past_last};
    for (size_t part = 0; part < NW_COUNT(parts); part++) {
        bool is_there = false;
        for (int64_t i = 0; i < nw_source_count(model->source) && !is_there; i++)
            is_there = strstr(nw_source_entry(model->source, i)->name, parts[part]) != NULL;
        const char *form = parts[part] == past_last ? "\\..*" : ".*";
        if (is_there &&
            json_array_append_new(
                ignored, json_sprintf("re:.*%.*s%s", (int)strlen(parts[part]) - 1, parts[part], form)) != 0)
            return false;
    }
    return true;
}

static const char *common_format(json_t *groups)
{
    const char *common = nw_field_string(json_object_iter_value(json_object_iter(groups)), "format");
    for (void *at = json_object_iter(groups); at; at = json_object_iter_next(groups, at))
        if (!nw_field_is(json_object_iter_value(at), "format", common))
            return "mixed-precision";
    return common;
}

static nw_status describe(const nw_model *model, json_t **config)
{
    json_t *groups = json_object(), *ignored = json_pack("[s]", "lm_head");
    nw_model usual;
    const nw_status status = nw_model_describe(&model->config, &usual);
    if (status == NW_OK && list_modules(model, &usual, groups, ignored) && ignore_others(model, ignored))
        *config = json_pack("{s{ss ss ss sO sO sn}}", "quantization_config", "quant_method",
                            "compressed-tensors", "format", common_format(groups), "quantization_status",
                            "compressed", "config_groups", groups, "ignore", ignored, "kv_cache_scheme");
    nw_model_close(&usual);
    json_decref(groups);
    json_decref(ignored);
    return status != NW_OK || *config ? status : nw_fail(NW_FAILED, "out of memory");
}

static void log_widening(const nw_export_subject *subject, nw_outer table)
{
    const nw_layout *layout = nw_subject_layout(subject, -1, table);
    if (layout->encoding != NW_DENSE)
        nw_log("%s is %s in the store, and is written dense: the checkpoint packs only the blocks' linear "
               "layers",
               subject->model->outer[table].name, nw_encoding_of(layout)->describe(layout).text);
}

/* It also logs what will be widened, and tells what vLLM makes of the checkpoint. */
static nw_status check(const nw_export_subject *subject)
{
    NW_TRY(check_matrices(subject));
    log_widening(subject, NW_EMBEDDING);
    if (!nw_head_is_embedding(subject->model))
        log_widening(subject, NW_HEAD);
    nw_tell_of_vllm(subject);
    return NW_OK;
}

static nw_status make_packing(const nw_model *model, nw_folder_packing *packing)
{
    NW_TRY(check(&(nw_export_subject){.model = model}));
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (const nw_slot *matrix = shape->slots; matrix < shape->slots + shape->matrix_count; matrix++) {
            nw_stack_place place;
            if (!find_fused(model, matrix, &place))
                (void)snprintf(place.name.text, sizeof place.name.text, "%s", matrix->name);
            place.name.text[strlen(place.name.text) - strlen(".weight")] = '\0';
            if (is_packed(&matrix->layout))
                NW_TRY(nw_modules_add(&packing->modules, model->source, place.name.text,
                                      nw_model_entry(model, matrix), false));
        }
    nw_modules_sort(&packing->modules);
    return describe(model, &packing->config);
}

static nw_status write_checkpoint(const nw_export_request *request, const nw_model *model, const char *card,
                                  json_t **result)
{
    nw_folder_packing packing = {0};
    return nw_write_folder(make_packing(model, &packing), &packing, request, model, card, result);
}

static nw_status size(const nw_export_subject *subject, int64_t *bytes)
{
    *bytes = nw_folder_bytes(subject, is_packed);
    return NW_OK;
}

const nw_export_format nw_compressed_tensors_format = {
    .name = "compressed-tensors",
    .title = "a compressed-tensors checkpoint",
    .tag = "compressed-tensors",
    .packs = NW_INTEGER,
    .check = check,
    .size = size,
    .write = write_checkpoint,
};
