#include "model/weights.h"

#include "encoding/encoding.h"

const nw_entry *nw_model_entry(const nw_model *model, const nw_slot *slot)
{
    return slot->layout.rows ? nw_source_find(model->source, slot->name) : NULL;
}

bool nw_model_transforms(const nw_model *model, const nw_slot *slot)
{
    return model->transform.changes && slot->layout.rows && model->transform.changes(model, slot);
}

static nw_status finish(const nw_model *model, const nw_slot *slot, nw_status status, nw_tensor *tensor)
{
    if (status == NW_OK && !tensor->layout.transposed != !slot->layout.transposed)
        status = nw_tensor_transpose(tensor);
    if (status == NW_OK && nw_model_transforms(model, slot))
        model->transform.apply(model, slot, tensor);
    if (status != NW_OK)
        nw_tensor_free(tensor);
    return status;
}

/* Floats of another rank are the same bytes. Integers and quantized weights become f32, which holds them
 * exactly. */
static nw_status read_converted(const nw_model *model, const nw_slot *slot, const nw_entry *entry,
                                nw_tensor *tensor)
{
    NW_TRY(nw_tensor_alloc(tensor, &slot->layout));
    if (nw_entry_is_quantized(entry)) {
        nw_tensor packed;
        NW_TRY(nw_source_read(model->source, entry, &packed));
        nw_tensor_widen_rows(&packed, 0, packed.layout.rows, tensor->values);
        nw_tensor_free(&packed);
        return NW_OK;
    }
    if (entry->element->name[0] != 'I') {
        NW_TRY(nw_source_read_bytes(model->source, entry, 0, nw_entry_bytes(entry), tensor->values));
        return nw_tensor_check(tensor, slot->name);
    }
    char *integers = nw_alloc(nw_entry_bytes(entry), 1);
    const nw_status status =
        integers ? nw_source_read_bytes(model->source, entry, 0, nw_entry_bytes(entry), integers) : NW_FAILED;
    for (int64_t i = 0; status == NW_OK && i < entry->elements; i++)
        ((float *)tensor->values)[i] = entry->element->bits == 64 ? (float)((const int64_t *)integers)[i]
                                                                  : (float)((const int32_t *)integers)[i];
    nw_free(integers);
    return status;
}

nw_status nw_model_read_over(const nw_model *model, const nw_slot *slot, nw_tensor *tensor)
{
    const nw_entry *entry = nw_model_entry(model, slot);
    if (!entry || slot->is_converted)
        nw_tensor_free(tensor);
    if (!entry)
        return NW_OK;
    const nw_status status = slot->is_converted ? read_converted(model, slot, entry, tensor)
                             : nw_is_quantized_source(&slot->layout)
                                 ? nw_source_read_packed(model->source, entry, &slot->layout, tensor)
                                 : nw_source_read_over(model->source, entry, tensor);
    return finish(model, slot, status, tensor);
}

nw_status nw_model_read(const nw_model *model, const nw_slot *slot, nw_tensor *tensor)
{
    *tensor = (nw_tensor){0};
    return nw_model_read_over(model, slot, tensor);
}

nw_status nw_model_read_rows(const nw_model *model, const nw_slot *slot, nw_range rows, nw_tensor *tensor)
{
    const nw_entry *entry = nw_model_entry(model, slot);
    *tensor = (nw_tensor){0};
    return entry ? finish(model, slot,
                          nw_source_read_rows(model->source, entry, rows.first, rows.count, tensor), tensor)
                 : NW_OK;
}

void nw_model_expect(const nw_model *model, const nw_slot *slot)
{
    nw_source_expect(model->source, nw_model_entry(model, slot));
}

nw_status nw_model_read_block(const nw_model *model, int64_t index, nw_block *block)
{
    const nw_block_shape *shape = &model->blocks[index];
    nw_status status = nw_block_create(shape, block);
    for (int slot = 0; slot < shape->slot_count && status == NW_OK; slot++)
        if (!nw_is_expert_matrix(shape, slot))
            status = nw_model_read(model, &shape->slots[slot], &block->tensors[slot]);
    if (status != NW_OK)
        nw_block_free(block);
    return status;
}
