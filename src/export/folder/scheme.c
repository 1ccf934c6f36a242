#include "export/folder/scheme.h"

#include "export/folder/vllm.h"
#include "model/weights.h"
#include "store/huggingface/experts.h"

#define PACKED_FORMAT "pack-quantized"

static nw_status check_matrix(const char *path, const nw_slot *matrix, const nw_layout *layout)
{
    if (nw_layout_widened(layout).encoding != NW_DENSE && layout->encoding != NW_INTEGER)
        return nw_fail(
            NW_BAD_INPUT,
            "%s: tensor %s has the encoding %s, which a compressed-tensors checkpoint cannot hold; "
            "compress with --method int, or export %s",
            path, matrix->name, nw_encoding_name(layout->encoding),
            nw_has_gguf_type(layout) ? "to a name that ends in .gguf" : "with --format nowag");
    if (layout->encoding == NW_INTEGER && layout->transposed)
        return nw_fail(
            NW_BAD_INPUT,
            "%s: tensor %s belongs to one of GPT-2's Conv1D layers, which compressed-tensors cannot "
            "load packed; export with --format nowag, or compress with --method gguf",
            path, matrix->name);
    return NW_OK;
}

/* The parts of a fused layer are consecutive slots. */
static nw_status check_fused(const nw_export_subject *subject, const nw_block_shape *shape, int matrix)
{
    nw_stack_place place;
    if (!nw_experts_find_stack(nw_model_type(&subject->model->config), shape->slots[matrix].name, &place) ||
        place.position == 0)
        return NW_OK;
    const nw_layout *own = nw_subject_layout(subject, shape->index, matrix),
                    *before = nw_subject_layout(subject, shape->index, matrix - 1);
    if ((own->encoding != NW_INTEGER && before->encoding != NW_INTEGER) ||
        (own->encoding == before->encoding && own->bits == before->bits && own->group == before->group))
        return NW_OK;
    return nw_fail(NW_BAD_INPUT,
                   "%s: tensors %s and %s are one layer in a checkpoint, so they need the same settings",
                   subject->model->path, shape->slots[matrix - 1].name, shape->slots[matrix].name);
}

static nw_status check_matrices(const nw_export_subject *subject)
{
    const nw_model *model = subject->model;
    const char *path = model->path;
    bool any = false;
    if (model->config.mixture.routed)
        return nw_fail(
            NW_BAD_INPUT,
            "%s is a mixture of experts (%s), for which we write no compressed-tensors checkpoint; "
            "export with --format nowag, or compress with --method gguf",
            path, nw_model_type(&model->config));
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (int matrix = 0; matrix < shape->matrix_count; matrix++) {
            const nw_layout *layout = nw_subject_layout(subject, shape->index, matrix);
            NW_TRY(check_matrix(path, &shape->slots[matrix], layout));
            NW_TRY(check_fused(subject, shape, matrix));
            any |= layout->encoding == NW_INTEGER;
        }
    if (!any)
        return nw_fail(
            NW_BAD_INPUT,
            "%s has no integer matrices for a compressed-tensors checkpoint; compress with --method "
            "int first, or export without --format",
            path);
    return NW_OK;
}

/* The list of a layout's config group, which is added if it is new. NULL when out of memory. */
static json_t *targets_of(json_t *groups, const nw_layout *layout)
{
    char name[32];
    (void)snprintf(name, sizeof name, "int%d_group%d", layout->bits, layout->group);
    if (!json_object_get(groups, name))
        json_object_set_new(groups, name,
                            json_pack("{s[] ss s{si ss sb ss si sb} sn sn}", "targets", "format",
                                      PACKED_FORMAT, "weights", "num_bits", layout->bits, "type", "int",
                                      "symmetric", true, "strategy", "group", "group_size", layout->group,
                                      "dynamic", false, "input_activations", "output_activations"));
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

/* The loaders match the names of their modules, which are those of `usual` even where a checkpoint leaves out
 * their prefix. False when out of memory. */
static bool list_modules(const nw_model *model, const nw_model *usual, json_t *groups, json_t *ignored)
{
    for (int64_t block = 0; block < model->config.blocks; block++)
        for (int matrix = 0; matrix < model->blocks[block].matrix_count; matrix++) {
            const nw_layout *layout = &model->blocks[block].slots[matrix].layout;
            const char *name = usual->blocks[block].slots[matrix].name;
            nw_stack_place place;
            const bool is_fused = nw_experts_find_stack(nw_model_type(&model->config), name, &place);
            if (is_fused && place.position > 0)
                continue;
            name = is_fused ? place.name.text : name;
            json_t *list = layout->encoding == NW_INTEGER ? targets_of(groups, layout) : ignored;
            if (json_array_append_new(list, module_target(model, name)) != 0)
                return false;
        }
    /* Beside other groups, vLLM would give its fused layers to "Linear" before it looked at their names. */
    if (json_object_size(groups) > 1 || has_other_layers(model))
        return true;
    json_t *only = json_object_iter_value(json_object_iter(groups));
    return json_object_set_new(only, "targets", json_pack("[s]", "Linear")) == 0;
}

/* "Linear" would also take in the layers of a vision tower, which are carried along dense. */
static bool ignore_vision(const nw_model *model, json_t *ignored)
{
    for (int64_t i = 0; i < nw_source_count(model->source); i++)
        if (strstr(nw_source_entry(model->source, i)->name, "vision_tower."))
            return json_array_append_new(ignored, json_string("re:.*vision_tower.*")) == 0;
    return true;
}

static nw_status describe_scheme(const nw_model *model, json_t **quantization)
{
    *quantization = json_pack("{ss ss ss s{} s[s] sn}", "quant_method", "compressed-tensors", "format",
                              PACKED_FORMAT, "quantization_status", "compressed", "config_groups", "ignore",
                              "lm_head", "kv_cache_scheme");
    nw_model usual;
    nw_status status = nw_model_describe(&model->config, &usual);
    if (status == NW_OK && !list_modules(model, &usual, json_object_get(*quantization, "config_groups"),
                                         json_object_get(*quantization, "ignore")))
        status = nw_fail(NW_FAILED, "out of memory");
    if (status == NW_OK && !ignore_vision(model, json_object_get(*quantization, "ignore")))
        status = nw_fail(NW_FAILED, "out of memory");
    nw_model_close(&usual);
    return status;
}

static void log_widening(const nw_export_subject *subject, nw_outer table)
{
    const nw_layout *layout = nw_subject_layout(subject, -1, table);
    if (layout->encoding != NW_DENSE)
        nw_log("%s is %s in the store, and is written dense: the checkpoint packs only the blocks' linear "
               "layers",
               subject->model->outer[table].name, nw_encoding_of(layout)->describe(layout).text);
}

nw_status nw_scheme_check(const nw_export_subject *subject)
{
    NW_TRY(check_matrices(subject));
    log_widening(subject, NW_EMBEDDING);
    if (!nw_head_is_embedding(subject->model))
        log_widening(subject, NW_HEAD);
    nw_tell_of_vllm(subject);
    return NW_OK;
}

nw_status nw_scheme_make(const nw_model *model, nw_scheme *scheme)
{
    *scheme = (nw_scheme){.is_packed = nw_alloc(nw_source_count(model->source), sizeof *scheme->is_packed)};
    if (!scheme->is_packed)
        return NW_FAILED;
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (const nw_slot *matrix = shape->slots; matrix < shape->slots + shape->matrix_count; matrix++)
            scheme->is_packed[nw_model_entry(model, matrix) - nw_source_entry(model->source, 0)] =
                matrix->layout.encoding == NW_INTEGER;
    const nw_status status = describe_scheme(model, &scheme->quantization);
    if (status != NW_OK)
        nw_scheme_free(scheme);
    return status;
}

void nw_scheme_free(nw_scheme *scheme)
{
    nw_free(scheme->is_packed);
    json_decref(scheme->quantization);
    *scheme = (nw_scheme){0};
}
