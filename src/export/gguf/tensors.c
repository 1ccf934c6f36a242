#include "export/gguf/tensors.h"

#include <stdio.h>

#include "export/gguf/architecture.h"
#include "export/gguf/order.h"

static nw_status add(nw_gguf_tensors *tensors, nw_tensor_name name, const nw_slot *slot, nw_layout stored,
                     int dtype)
{
    static const int numbers[NW_DTYPES] = {
        [NW_F32] = NW_GGUF_TENSOR_F32, [NW_F16] = NW_GGUF_TENSOR_F16, [NW_BF16] = NW_GGUF_TENSOR_BF16};
    if (stored.rows == 0)
        return NW_OK;
    stored = nw_layout_as_kept(&stored);
    /* llama.cpp adds and multiplies by vectors only in f32, and routers stay exact. */
    const nw_layout dense = {.dtype = stored.is_vector || (slot && nw_stays_exact(slot)) ? NW_F32
                                      : dtype < 0                                        ? stored.dtype
                                                                                         : (nw_dtype)dtype,
                             .rows = stored.rows,
                             .columns = stored.columns,
                             .is_vector = stored.is_vector};
    const bool has_blocks = nw_has_gguf_blocks(&stored);
    const int type = stored.encoding == NW_MXFP4 ? NW_GGUF_TENSOR_MXFP4
                     : has_blocks                ? nw_gguf_types[stored.type].number
                                                 : numbers[dense.dtype];
    const nw_layout written = has_blocks ? stored : dense;
    const nw_gguf_shape shape = {.type = type,
                                 .rank = stored.is_vector ? 1 : 2,
                                 .sides = {stored.columns, stored.rows},
                                 .bytes = nw_layout_bytes(&written)};
    NW_TRY(NW_RESERVE(tensors, items, tensors->count + 1));
    tensors->items[tensors->count++] =
        (nw_gguf_tensor){name, slot, 1, stored, written, shape, NW_GGUF_WHOLE_SLOT};
    return NW_OK;
}

static nw_status add_rope(const nw_config *config, nw_tensor_name name, nw_gguf_content content,
                          nw_gguf_tensors *tensors)
{
    NW_TRY(add(tensors, name, NULL,
               (nw_layout){.rows = 1, .columns = config->rope_dim / 2, .is_vector = true}, NW_F32));
    tensors->items[tensors->count - 1].content = content;
    return NW_OK;
}

static nw_status add_outers(const nw_export_subject *subject, int dtype, nw_gguf_tensors *tensors)
{
    const nw_model *model = subject->model;
    const nw_config *config = &model->config;
    if (nw_gguf_has_rope_divisors(config))
        NW_TRY(add_rope(config, (nw_tensor_name){"rope_freqs.weight"}, NW_GGUF_ROPE_DIVISORS, tensors));
    if (config->rope_scaling == NW_ROPE_LONG) {
        NW_TRY(add_rope(config, (nw_tensor_name){"rope_factors_long.weight"}, NW_GGUF_ROPE_LONG_FACTORS,
                        tensors));
        NW_TRY(add_rope(config, (nw_tensor_name){"rope_factors_short.weight"}, NW_GGUF_ROPE_SHORT_FACTORS,
                        tensors));
    }
    for (nw_outer table = 0; table < NW_OUTERS; table++) {
        const nw_slot *slot = &model->outer[table];
        /* llama-quantize expects the positions in f32. */
        if (table != NW_HEAD || !nw_head_is_embedding(model) || nw_gguf_needs_head(&model->config))
            NW_TRY(add(tensors, nw_gguf_name(slot, -1), slot, *nw_subject_layout(subject, -1, table),
                       table == NW_POSITIONS ? NW_F32 : dtype));
    }
    for (int part = 0; part < model->lookup_count; part++)
        NW_TRY(add(tensors, nw_gguf_name(&model->lookups[part], -1), &model->lookups[part],
                   *nw_subject_layout(subject, -1, NW_OUTERS + part), dtype));
    return NW_OK;
}

static void repeat(nw_gguf_tensor *tensor, int64_t matrices)
{
    tensor->matrices = matrices;
    tensor->shape.sides[tensor->shape.rank++] = matrices;
    tensor->shape.bytes *= matrices;
}

/* Blocks cannot be transposed, so the keys are dense. llama.cpp reads them for every token, so those that
 * have been rounded already are no wider than the config's type. */
static nw_status add_latent(const nw_config *config, const nw_slot *slot, int64_t block,
                            const nw_layout *stored, int dtype, nw_gguf_tensors *tensors)
{
    const bool narrows = stored->encoding != NW_DENSE && stored->dtype == NW_F32;
    const nw_layout keys = {.dtype = narrows ? config->dtype : stored->dtype,
                            .rows = stored->columns,
                            .columns = config->head_dim - config->rope_dim};
    nw_layout values = nw_has_gguf_blocks(stored)
                           ? *stored
                           : (nw_layout){.dtype = stored->dtype, .columns = stored->columns};
    values.rows = config->value_dim;
    for (nw_gguf_content half = NW_GGUF_LATENT_KEYS; half <= NW_GGUF_LATENT_VALUES; half++) {
        const bool is_keys = half == NW_GGUF_LATENT_KEYS;
        nw_tensor_name name;
        (void)snprintf(name.text, sizeof name.text, "blk.%lld.attn_%c_b.weight", (long long)block,
                       is_keys ? 'k' : 'v');
        NW_TRY(add(tensors, name, slot, is_keys ? keys : values, dtype));
        tensors->items[tensors->count - 1].content = half;
        repeat(&tensors->items[tensors->count - 1], config->heads);
    }
    return NW_OK;
}

static const char *type_name(const nw_layout *layout)
{
    return nw_has_gguf_type(layout) ? nw_gguf_type_names[layout->type] : nw_encoding_name(layout->encoding);
}

static nw_status check_stacked(const nw_slot *one, const nw_layout *its_layout, const nw_slot *other,
                               const nw_layout *others_layout)
{
    if ((!nw_has_gguf_blocks(its_layout) && !nw_has_gguf_blocks(others_layout)) ||
        (its_layout->encoding == others_layout->encoding && its_layout->type == others_layout->type))
        return NW_OK;
    return nw_fail(NW_BAD_INPUT,
                   "%s is %s and %s is %s, but a GGUF stacks a block's experts in one tensor of one type; "
                   "let a pattern in the job's matrices match all of them or none",
                   one->name, type_name(its_layout), other->name, type_name(others_layout));
}

/* Makes the first expert's tensor that of all. */
static nw_status stack(const nw_export_subject *subject, const nw_block_shape *shape, nw_gguf_tensor *tensor)
{
    const nw_model *model = subject->model;
    repeat(tensor, model->config.mixture.routed);
    for (int64_t expert = 1; expert < tensor->matrices; expert++) {
        const nw_slot *slot = tensor->slot + expert * nw_expert_matrix_count(&model->config);
        NW_TRY(check_stacked(tensor->slot, &tensor->stored, slot,
                             nw_subject_layout(subject, shape->index, (int)(slot - shape->slots))));
    }
    return NW_OK;
}

static nw_status check_order(const nw_config *config, const nw_slot *matrix, const nw_layout *stored)
{
    const nw_tiling wanted = nw_gguf_tiling(config, matrix);
    if (stored->encoding == NW_TILED_GGUF
            ? stored->tiling.run == wanted.run && stored->tiling.ways == wanted.ways
            : stored->encoding != NW_GGUF || wanted.run % nw_gguf_types[stored->type].format.block == 0)
        return NW_OK;
    return nw_fail(
        NW_BAD_INPUT,
        "the blocks of %s do not have its columns in the order that llama.cpp takes for this config; "
        "compress the model again",
        matrix->name);
}

/* llama.cpp takes Mamba's rates and skips with a row for each head, and its norm with one for each group. */
static void fold_mamba_vector(const nw_scan_shape *scan, nw_gguf_tensor *tensor)
{
    const char *kind = tensor->slot->kind;
    const int64_t rows = strcmp(kind, "ssm_norm") == 0                              ? scan->key_heads
                         : strcmp(kind, "ssm_a") == 0 || strcmp(kind, "ssm_d") == 0 ? scan->heads
                                                                                    : 0;
    if (scan->corrects || rows == 0)
        return;
    tensor->shape.rank = 2;
    tensor->shape.sides[0] /= rows;
    tensor->shape.sides[1] = rows;
}

/* Build 9222 wants an indexer in every block, so one that reuses a choice gets the indexer that made it. */
static nw_status add_reused_indexer(const nw_model *model, int64_t block, nw_gguf_tensors *tensors)
{
    const nw_block_shape *maker = &model->blocks[block];
    while (model->config.of_block[maker->index].reuses_choice)
        maker--;
    for (const nw_slot *slot = maker->slots; slot < maker->slots + maker->slot_count; slot++)
        if (nw_gguf_is_of_indexer(slot))
            NW_TRY(add(tensors, nw_gguf_name(slot, block), slot, slot->layout, NW_F32));
    return NW_OK;
}

static nw_status add_block(const nw_export_subject *subject, const nw_block_shape *shape, int dtype,
                           nw_gguf_tensors *tensors)
{
    const nw_config *config = &subject->model->config;
    for (int index = 0; index < shape->slot_count; index++) {
        const nw_slot *slot = &shape->slots[index];
        const bool is_matrix = index < shape->matrix_count;
        const nw_layout *stored = nw_subject_layout(subject, shape->index, index);
        if (slot->expert > 1 || stored->rows == 0)
            continue;
        NW_TRY(check_order(config, slot, stored));
        if (is_matrix && strcmp(slot->kind, "attn_kv_b") == 0)
            NW_TRY(add_latent(config, slot, shape->index, stored, dtype, tensors));
        else
            NW_TRY(add(tensors, nw_gguf_tensor_name(config, slot, shape->index), slot, *stored, dtype));
        fold_mamba_vector(&config->recurrence.scan, &tensors->items[tensors->count - 1]);
        if (slot->expert)
            NW_TRY(stack(subject, shape, &tensors->items[tensors->count - 1]));
    }
    return config->of_block[shape->index].reuses_choice
               ? add_reused_indexer(subject->model, shape->index, tensors)
               : NW_OK;
}

nw_status nw_gguf_tensors_list(const nw_export_subject *subject, int dtype, nw_gguf_tensors *tensors)
{
    NW_TRY(add_outers(subject, dtype, tensors));
    for (int64_t block = 0; block < subject->model->config.blocks; block++)
        NW_TRY(add_block(subject, &subject->model->blocks[block], dtype, tensors));
    return NW_OK;
}
