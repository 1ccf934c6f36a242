#include "commands/convert/gguf/tensors.h"

#include "commands/convert/gguf/architecture.h"

static nw_status add(nw_gguf_tensors *tensors, nw_tensor_name name, const nw_slot *slot, nw_layout stored,
                     int dtype)
{
    static const int numbers[NW_DTYPES] = {
        [NW_F32] = NW_GGUF_TENSOR_F32, [NW_F16] = NW_GGUF_TENSOR_F16, [NW_BF16] = NW_GGUF_TENSOR_BF16};
    if (stored.rows == 0)
        return NW_OK;
    /* llama.cpp adds and multiplies by vectors only in f32. */
    const nw_layout dense = {.dtype = stored.is_vector ? NW_F32
                                      : dtype < 0      ? stored.dtype
                                                       : (nw_dtype)dtype,
                             .rows = stored.rows,
                             .columns = stored.columns,
                             .is_vector = stored.is_vector};
    const bool has_blocks = stored.encoding == NW_GGUF;
    const nw_layout written = has_blocks ? stored : dense;
    const nw_gguf_shape shape = {.type =
                                     has_blocks ? nw_gguf_types[stored.type].number : numbers[dense.dtype],
                                 .rank = stored.is_vector ? 1 : 2,
                                 .sides = {stored.columns, stored.rows},
                                 .bytes = nw_layout_bytes(&written)};
    NW_TRY(NW_RESERVE(tensors, items, tensors->count + 1));
    tensors->items[tensors->count++] = (nw_gguf_tensor){name, slot, stored, written, shape};
    return NW_OK;
}

static nw_status add_outers(const nw_model *model, const nw_layout outer[NW_OUTERS], int dtype,
                            nw_gguf_tensors *tensors)
{
    const nw_layout divisors = {.rows = 1, .columns = model->config.head_dim / 2, .is_vector = true};
    if (nw_gguf_has_rope_divisors(&model->config))
        NW_TRY(add(tensors, (nw_tensor_name){"rope_freqs.weight"}, NULL, divisors, NW_F32));
    for (nw_outer table = 0; table < NW_OUTERS; table++) {
        const nw_slot *slot = &model->outer[table];
        /* llama-quantize expects the positions in f32. */
        if (table != NW_HEAD || !nw_head_is_embedding(model))
            NW_TRY(add(tensors, nw_gguf_name(slot, -1), slot, outer ? outer[table] : slot->layout,
                       table == NW_POSITIONS ? NW_F32 : dtype));
    }
    return NW_OK;
}

nw_status nw_gguf_tensors_list(const nw_model *model, const nw_layout *const *block_layouts,
                               const nw_layout outer[NW_OUTERS], int dtype, nw_gguf_tensors *tensors)
{
    NW_TRY(add_outers(model, outer, dtype, tensors));
    for (int64_t block = 0; block < model->config.blocks; block++) {
        const nw_block_shape *shape = &model->blocks[block];
        for (int index = 0; index < shape->slot_count; index++) {
            const nw_slot *slot = &shape->slots[index];
            const bool is_given = block_layouts && index < shape->matrix_count;
            NW_TRY(add(tensors, nw_gguf_name(slot, block), slot,
                       is_given ? block_layouts[block][index] : slot->layout, dtype));
        }
    }
    return NW_OK;
}
