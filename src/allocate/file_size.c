#include "allocate/file_size.h"

#include <stdlib.h>

#include "model/weights.h"
#include "recipe/as_export.h"
#include "store/store.h"

/* Bounds on text: a compressed tensor's notes and its entry in the allocation, a step of K-means' history,
 * which experts do not keep, and the settings besides the recipe with the allocation's curve and the
 * provenance. */
enum { NOTES_BYTES = 400, HISTORY_STEP_BYTES = 48, SETTINGS_BYTES = 3072 };

static int64_t slot_bytes(const nw_model *model, const nw_slot *slot, const nw_choice *choice, bool of_expert)
{
    if (!slot->layout.rows)
        return 0;
    const nw_entry dense = nw_entry_from_layout(slot->name, &slot->layout);
    const int64_t counted = model->source ? nw_store_entry_bytes(nw_model_entry(model, slot)) : 0;
    if (!choice)
        return nw_store_entry_bytes(&dense) - counted;
    const nw_entry packed = nw_entry_from_layout(slot->name, &choice->layout);
    return nw_store_entry_bytes(&packed) - counted + NOTES_BYTES + (int64_t)strlen(slot->name) +
           (choice->layout.encoding == NW_VQ && !of_expert ? NW_HISTORY_STEPS * HISTORY_STEP_BYTES : 0);
}

static nw_status add_side_files(nw_source *source, int64_t *bytes)
{
    nw_names names;
    nw_status status = nw_source_side_files(source, &names);
    for (int64_t i = 0; status == NW_OK && i < names.count; i++) {
        char *text = NULL;
        int64_t size = 0;
        status = nw_source_read_side_file(source, names.items[i], &text, &size);
        *bytes += nw_store_side_file_bytes(names.items[i], size);
        free(text);
    }
    nw_names_free(&names);
    return status;
}

/* Every tensor of the source as it is there, and its side files. */
static nw_status add_source(nw_source *source, int64_t *bytes)
{
    for (int64_t i = 0; i < nw_source_count(source); i++)
        *bytes += nw_store_entry_bytes(nw_source_entry(source, i));
    return add_side_files(source, bytes);
}

static bool is_second_name(const nw_model *model, nw_outer table)
{
    return table == NW_EMBEDDING && nw_head_is_embedding(model);
}

nw_status nw_store_bytes(const nw_recipe *recipe, int64_t *bytes)
{
    const nw_model *model = recipe->model;
    json_t *settings = nw_recipe_json(recipe->options);
    *bytes = SETTINGS_BYTES + (int64_t)json_dumpb(settings, NULL, 0, JSON_ENSURE_ASCII) +
             (model->config.blocks + 1) * NW_SHARD_OVERHEAD;
    json_decref(settings);
    for (nw_outer table = 0; table < NW_OUTERS; table++)
        if (!is_second_name(model, table))
            *bytes += slot_bytes(model, &model->outer[table],
                                 nw_recipe_compresses(recipe, table) ? &recipe->outer[table] : NULL, false);
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (int slot = 0; slot < shape->slot_count; slot++)
            *bytes += slot_bytes(model, &shape->slots[slot],
                                 slot < shape->matrix_count ? &recipe->blocks[shape->index][slot] : NULL,
                                 slot < shape->matrix_count && nw_is_expert_matrix(shape, slot));
    for (int part = 0; part < model->lookup_count; part++)
        *bytes += slot_bytes(model, &model->lookups[part], &recipe->lookups[part], false);
    if (model->spare_head)
        *bytes -= nw_store_entry_bytes(model->spare_head);
    return model->source ? add_source(model->source, bytes) : NW_OK;
}

static int64_t trained_slot_bytes(const nw_model *model, const nw_slot *slot, bool gains_bias)
{
    const nw_choice kept = {.layout = slot->layout};
    const nw_layout bias = {
        .rows = 1, .columns = slot->layout.rows, .dtype = slot->layout.dtype, .is_vector = true};
    const nw_entry entry = nw_entry_from_layout(slot->name, &bias);
    return slot_bytes(model, slot, slot->layout.encoding == NW_DENSE ? NULL : &kept, false) +
           (gains_bias ? nw_store_entry_bytes(&entry) : 0);
}

nw_status nw_trained_store_bytes(const nw_model *model, nw_source *side_files, bool adds_biases,
                                 int64_t *bytes)
{
    *bytes = 2 * (int64_t)SETTINGS_BYTES + (model->config.blocks + 1) * NW_SHARD_OVERHEAD;
    for (nw_outer table = 0; table < NW_OUTERS; table++)
        *bytes += is_second_name(model, table) ? 0 : trained_slot_bytes(model, &model->outer[table], false);
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (const nw_slot *slot = shape->slots; slot < shape->slots + shape->slot_count; slot++)
            *bytes += trained_slot_bytes(model, slot,
                                         adds_biases && slot < shape->slots + shape->matrix_count &&
                                             !shape->slots[slot->bias].layout.rows);
    for (int part = 0; part < model->lookup_count; part++)
        *bytes += trained_slot_bytes(model, &model->lookups[part], false);
    if (model->source)
        return add_source(model->source, bytes);
    return side_files ? add_side_files(side_files, bytes) : NW_OK;
}

int64_t nw_outer_bytes(const nw_model *model)
{
    int64_t bytes = 0;
    for (nw_outer table = 0; table < NW_OUTERS; table++)
        bytes += is_second_name(model, table) ? 0 : nw_layout_bytes(&model->outer[table].layout);
    for (int part = 0; part < model->lookup_count; part++)
        bytes += nw_layout_bytes(&model->lookups[part].layout);
    return bytes;
}

int64_t nw_weights_bytes(const nw_model *model)
{
    int64_t bytes = nw_outer_bytes(model);
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (const nw_slot *slot = shape->slots; slot < shape->slots + shape->slot_count; slot++)
            bytes += nw_layout_bytes(&slot->layout);
    return bytes;
}

nw_status nw_file_bytes(const nw_recipe *recipe, int64_t *bytes)
{
    if (recipe->options->settings.method != NW_METHOD_GGUF)
        return nw_store_bytes(recipe, bytes);
    NW_TRY(nw_bytes_as_gguf(recipe, bytes));
    return *bytes > 0 ? NW_OK : NW_BAD_INPUT;
}

int64_t nw_parameter_count(const nw_model *model)
{
    int64_t count = 0;
    for (nw_outer table = 0; table < NW_OUTERS; table++)
        count += is_second_name(model, table)
                     ? 0
                     : model->outer[table].layout.rows * model->outer[table].layout.columns;
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (const nw_slot *slot = shape->slots; slot < shape->slots + shape->slot_count; slot++)
            count += slot->layout.rows * slot->layout.columns;
    for (const nw_slot *part = model->lookups; part < model->lookups + model->lookup_count; part++)
        count += part->layout.rows * part->layout.columns;
    return count;
}
