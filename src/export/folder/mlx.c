/* A folder for mlx-lm. It renames most of a Hugging Face folder by itself, but stacks only dense experts for
 * certain, so the packed modules have its own names. */
#include "export/folder/mlx.h"

#include <fnmatch.h>

#include "encoding/encoding.h"
#include "encoding/scheme.h"
#include "export/folder/export.h"
#include "model/weights.h"
#include "store/huggingface/experts.h"

static bool is_packed(const nw_layout *layout)
{
    return nw_scheme_of(layout) && nw_scheme_of(layout)->is_mlx;
}

static bool is_family(const nw_model *model, const char *pattern)
{
    return fnmatch(pattern, nw_model_type(&model->config), 0) == 0;
}

/* Appends to `name` the module's name within a stack of experts, from the matrix's own, such as "w1.weight".
 */
static void name_stacked(const nw_model *model, const char *own, char *name, size_t room)
{
    static const struct {
        const char *family, *ours, *theirs;
    } renamings[] = {{"*", "w1.", "gate_proj"},
                     {"*", "w3.", "up_proj"},
                     {"*", "w2.", "down_proj"},
                     {"nemotron_h", "up_proj.", "fc1"},
                     {"nemotron_h", "down_proj.", "fc2"}};
    const char *stack = is_family(model, "gpt_oss")   ? "experts"
                        : is_family(model, "gemma4*") ? "experts.switch_glu"
                                                      : "switch_mlp";
    (void)snprintf(name, room, "%s.%s", stack, own);
    for (size_t i = 0; i < NW_COUNT(renamings); i++)
        if (is_family(model, renamings[i].family) &&
            strncmp(own, renamings[i].ours, strlen(renamings[i].ours)) == 0)
            (void)snprintf(name, room, "%s.%s.%s", stack, renamings[i].theirs,
                           own + strlen(renamings[i].ours));
}

static bool is_granites_only_mlp(const nw_model *model, const nw_slot *slot)
{
    return strstr(slot->name, ".shared_mlp.") && !model->config.mixture.routed;
}

nw_entry_name nw_mlx_tensor_name(const nw_model *model, const nw_slot *slot)
{
    nw_entry_name name;
    nw_stack_place place;
    (void)snprintf(name.text, sizeof name.text, "%s", slot->name);
    const nw_expert_number number = nw_experts_find_number(slot->name);
    const char *shared = strstr(slot->name, ".shared_mlp.");
    if (number.end > 0) {
        const size_t stem = (size_t)number.start - strlen("experts.");
        name_stacked(model, slot->name + number.end + 1, name.text + stem, sizeof name.text - stem);
    } else if (shared && is_granites_only_mlp(model, slot)) {
        const char *own = shared + strlen(".shared_mlp.");
        (void)snprintf(name.text, sizeof name.text, "%.*s.mlp.%s", (int)(shared - slot->name), slot->name,
                       strcmp(own, "output_linear.weight") == 0 ? "down_proj.weight" : own);
    } else if (nw_experts_find_stack(nw_model_type(&model->config), slot->name, &place)) {
        name = place.name;
    }
    return name;
}

static nw_status refuse_encoding(const nw_model *model, const nw_slot *slot, const nw_layout *layout)
{
    if (is_packed(layout) || nw_layout_widened(layout).encoding == NW_DENSE)
        return NW_OK;
    return nw_fail(NW_BAD_INPUT,
                   "%s: tensor %s is %s, which an MLX folder cannot hold; compress with a --scheme from MLX2 "
                   "to MLX8, or export in another format",
                   model->path, slot->name, nw_encoding_of(layout)->describe(layout).text);
}

/* Matrices that mlx-lm holds in one tensor follow one another at this distance. */
static int distance_to_partner(const nw_model *model, const nw_block_shape *shape, int matrix)
{
    const nw_slot *slot = &shape->slots[matrix];
    if (nw_experts_find_number(slot->name).end > 0)
        return slot->expert > 1 ? shape->expert_matrices : 0;
    return model->config.mixture.routed && strstr(slot->name, ".shared_mlp.up_proj.") ? 1 : 0;
}

static nw_status check(const nw_export_subject *subject)
{
    const nw_model *model = subject->model;
    if (is_family(model, "gpt2") || is_family(model, "qwen4*") || is_family(model, "deepseek_v4"))
        return nw_fail(NW_BAD_INPUT, "%s: mlx-lm cannot load a packed %s; %s would work", model->path,
                       nw_model_type(&model->config),
                       is_family(model, "gpt2") ? "--mix Q4_K_M, for llama.cpp,"
                                                : "--method vq, with export --format nowag,");
    bool any = false;
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (int matrix = 0; matrix < shape->matrix_count; matrix++) {
            const int partner = matrix - distance_to_partner(model, shape, matrix);
            const nw_layout *layout = nw_subject_layout(subject, shape->index, matrix),
                            *other = nw_subject_layout(subject, shape->index, partner);
            NW_TRY(refuse_encoding(model, &shape->slots[matrix], layout));
            if ((is_packed(layout) || is_packed(other)) && !nw_pack_alike(layout, other))
                return nw_fail(
                    NW_BAD_INPUT,
                    "%s: tensors %s and %s are one tensor in an MLX folder, so they need the same settings",
                    model->path, shape->slots[partner].name, shape->slots[matrix].name);
            any |= is_packed(layout);
        }
    return any ? NW_OK
               : nw_fail(
                     NW_BAD_INPUT,
                     "%s has no matrices for an MLX folder; compress with --scheme MLX4 or the like first",
                     model->path);
}

/* mlx-lm renames either every expert and every MLP of Granite's or none, so the dense ones are modules too.
 */
static nw_status add_slot(const nw_model *model, const nw_slot *slot, nw_modules *modules)
{
    const nw_entry *entry = nw_model_entry(model, slot);
    const bool is_stacked = nw_experts_find_number(slot->name).end > 0;
    /* It would split this matrix of latent attention and round it a second time, so it is written dense. */
    if (strstr(slot->name, ".kv_b_proj."))
        return NW_OK;
    if (!entry || !(is_packed(&slot->layout) || is_stacked || is_granites_only_mlp(model, slot)))
        return NW_OK;
    nw_entry_name name = nw_mlx_tensor_name(model, slot);
    if (is_packed(&slot->layout))
        name.text[strlen(name.text) - strlen(".weight")] = '\0';
    return nw_modules_add(modules, model->source, name.text, entry, is_stacked);
}

/* A tied table is there once, as the embedding. */
static nw_status add_tables(const nw_model *model, nw_modules *modules)
{
    const nw_slot *embedding = &model->outer[NW_EMBEDDING], *head = &model->outer[NW_HEAD];
    NW_TRY(add_slot(model, embedding, modules));
    if (nw_model_entry(model, head) == nw_model_entry(model, embedding))
        return NW_OK;
    return model->config.tied_head
               ? nw_modules_add(modules, model->source, NULL, nw_model_entry(model, head), false)
               : add_slot(model, head, modules);
}

static nw_status leave_out_prediction_block(const nw_model *model, nw_modules *modules)
{
    char past_last[32];
    (void)snprintf(past_last, sizeof past_last, "model.layers.%d.", (int)model->config.blocks);
    for (int64_t i = 0; i < nw_source_count(model->source); i++)
        if (strstr(nw_source_entry(model->source, i)->name, past_last))
            NW_TRY(nw_modules_add(modules, model->source, NULL, nw_source_entry(model->source, i), false));
    return NW_OK;
}

static json_t *settings_of(const nw_layout *layout)
{
    return json_pack("{si si ss}", "group_size", layout->group, "bits", nw_scheme_of(layout)->bits, "mode",
                     "affine");
}

/* mlx-lm keeps the text model of a family with towers under this prefix. */
static json_t *path_of(const nw_model *model, const char *module)
{
    static const char wrapped[] = "model.language_model.";
    if (strncmp(module, wrapped, strlen(wrapped)) == 0)
        return json_sprintf("language_model.model.%s", module + strlen(wrapped));
    const bool is_moved =
        (is_family(model, "qwen3_5*") || strstr(model->blocks->slots->name, "language_model.")) &&
        !strstr(module, "language_model.");
    return json_sprintf("%s%s", is_moved ? "language_model." : "", module);
}

/* The first module's settings are the default, and the others' are listed where they differ. */
static nw_status describe(const nw_model *model, nw_folder_packing *packing)
{
    const nw_layout *usual = NULL;
    json_t *quantization = NULL;
    int failed = 0;
    for (const nw_module *module = packing->modules.items;
         module < packing->modules.items + packing->modules.count; module++) {
        const nw_layout *layout = &module->matrices[0]->layout;
        if (is_packed(layout) && !usual) {
            usual = layout;
            quantization = settings_of(layout);
        } else if (is_packed(layout) && !nw_pack_alike(layout, usual)) {
            json_t *path = path_of(model, module->name);
            failed |= json_object_set_new(quantization, json_string_value(path), settings_of(layout));
            json_decref(path);
        }
    }
    packing->config = json_pack("{sO so}", "quantization", quantization, "quantization_config", quantization);
    return packing->config && !failed ? NW_OK : nw_fail(NW_FAILED, "out of memory");
}

static nw_status make_packing(const nw_model *model, nw_folder_packing *packing)
{
    NW_TRY(check(&(nw_export_subject){.model = model}));
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (const nw_slot *slot = shape->slots; slot < shape->slots + shape->slot_count; slot++)
            NW_TRY(add_slot(model, slot, &packing->modules));
    NW_TRY(add_tables(model, &packing->modules));
    NW_TRY(leave_out_prediction_block(model, &packing->modules));
    NW_TRY(describe(model, packing));
    nw_modules_sort(&packing->modules);
    return NW_OK;
}

static nw_status write_mlx(const nw_export_request *request, const nw_model *model, const char *card,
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

const nw_export_format nw_mlx_format = {
    .name = "mlx",
    .title = "an MLX folder",
    .tag = "mlx",
    .usage = "```sh\npip install mlx-lm\nmlx_lm.generate --model . --prompt TEXT\n```\n",
    .packs = NW_SCHEME,
    .check = check,
    .size = size,
    .write = write_mlx,
};
