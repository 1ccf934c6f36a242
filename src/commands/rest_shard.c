#include "commands/rest_shard.h"

#include "model/weights.h"
#include "store/packed_folder.h"
#include "store/shard/shard.h"

/* is_elsewhere[entries of the source] */
static void mark_block_entries(const nw_model *model, bool *is_elsewhere)
{
    const nw_entry *first = nw_source_entry(model->source, 0);
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (int slot = 0; slot < shape->slot_count; slot++)
            if (shape->slots[slot].layout.rows && !shape->slots[slot].is_converted)
                is_elsewhere[nw_model_entry(model, &shape->slots[slot]) - first] = true;
}

/* A table that was compressed earlier keeps its notes. `folder_notes` is NULL unless the model is a packed
 * folder. */
static const json_t *notes_of(const nw_model *model, const json_t *folder_notes, const nw_entry *entry)
{
    if (folder_notes)
        return json_object_get(folder_notes, entry->name);
    const json_t *shards = json_object_get(nw_source_manifest(model->source), "shards");
    const json_t *rest = json_array_get(shards, json_array_size(shards) - 1);
    return json_object_get(nw_shard_find(rest, "tensors", entry->name), "notes");
}

static nw_status put_transformed(nw_shard *shard, const nw_model *model, const nw_slot *slot)
{
    nw_tensor tensor;
    NW_TRY(nw_model_read(model, slot, &tensor));
    const nw_status status = nw_shard_put(shard, slot->name, &tensor, NULL);
    nw_tensor_free(&tensor);
    return status;
}

static nw_status put_compressed(nw_shard *shard, const nw_entry *entry, const nw_replacements *replacements,
                                int part)
{
    nw_tensor packed = {0};
    json_t *notes = NULL;
    nw_status status = replacements->compress_lookups(replacements->context, part, &packed, &notes);
    if (status == NW_OK)
        status = nw_shard_put(shard, entry->name, &packed, notes);
    nw_tensor_free(&packed);
    json_decref(notes);
    return status;
}

static nw_status put_entry(nw_shard *shard, const nw_model *model, const json_t *folder_notes,
                           const nw_entry *entry, const nw_replacements *replacements)
{
    const json_t *notes = NULL;
    for (nw_outer table = 0; table < NW_OUTERS; table++) {
        if (entry != nw_model_entry(model, &model->outer[table]))
            continue;
        if (replacements->tensors[table].layout.rows)
            return nw_shard_put(shard, entry->name, &replacements->tensors[table],
                                replacements->notes[table]);
        if (nw_model_transforms(model, &model->outer[table]))
            return put_transformed(shard, model, &model->outer[table]);
        notes = notes_of(model, folder_notes, entry);
    }
    for (int part = 0; part < model->lookup_count; part++) {
        if (strcmp(entry->name, model->lookups[part].name) != 0)
            continue;
        if (replacements->compress_lookups)
            return put_compressed(shard, entry, replacements, part);
        notes = notes_of(model, folder_notes, entry);
    }
    return nw_shard_copy(shard, model->source, entry, notes);
}

nw_status nw_write_rest_shard(nw_store *store, const nw_model *model, const nw_replacements *replacements)
{
    if (nw_store_has_shard(store, NW_SHARD_REST))
        return NW_OK;
    bool *is_elsewhere = nw_alloc(nw_source_count(model->source), sizeof *is_elsewhere);
    if (!is_elsewhere)
        return NW_FAILED;
    mark_block_entries(model, is_elsewhere);
    if (model->spare_head && !replacements->keeps_spare_head)
        is_elsewhere[model->spare_head - nw_source_entry(model->source, 0)] = true;
    nw_shard *shard = NULL;
    json_t *folder_notes = NULL;
    nw_status status = nw_packed_folder_read_notes(model->source, &folder_notes);
    if (status == NW_OK)
        status = nw_shard_create(store, NW_SHARD_REST, &shard);
    if (status == NW_OK)
        status = nw_shard_copy_side_files(shard, model->source, replacements->config);
    for (int64_t i = 0; status == NW_OK && i < nw_source_count(model->source); i++)
        if (!is_elsewhere[i])
            status = put_entry(shard, model, folder_notes, nw_source_entry(model->source, i), replacements);
    json_decref(folder_notes);
    nw_free(is_elsewhere);
    return nw_shard_close(shard, status);
}
