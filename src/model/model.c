#include "model/model.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/file.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "model/architecture.h"

typedef struct {
    char text[96];
} tensor_name;

static const nw_tensor_names *names_of(const nw_model *model)
{
    return nw_architectures[model->config.architecture].names;
}

static tensor_name join(const char *prefix, const char *module, const char *kind)
{
    tensor_name name;
    (void)snprintf(name.text, sizeof name.text, "%.16s%.60s.%.16s", prefix, module, kind);
    return name;
}

static const nw_entry *find(const nw_model *model, const char *module, const char *kind)
{
    const nw_entry *entry = nw_source_find(model->source, join(names_of(model)->prefix, module, kind).text);
    return entry ? entry : nw_source_find(model->source, join("", module, kind).text);
}

static tensor_name shape_text(nw_layout layout)
{
    tensor_name shape;
    if (layout.is_vector)
        (void)snprintf(shape.text, sizeof shape.text, "[%lld]", (long long)layout.columns);
    else
        (void)snprintf(shape.text, sizeof shape.text, "[%lld, %lld]", (long long)layout.rows,
                       (long long)layout.columns);
    return shape;
}

static nw_layout turned(nw_layout layout)
{
    int64_t rows = layout.rows;
    layout.rows = layout.columns;
    layout.columns = rows;
    layout.transposed = !layout.transposed;
    return layout;
}

static bool needs_turning(const nw_model *model, const nw_entry *entry, int slot)
{
    return slot < NW_MATRICES && names_of(model)->transposed && !entry->layout.transposed;
}

static nw_status refuse_quantized(const nw_model *model, const nw_entry *entry)
{
    return nw_fail(NW_BAD_INPUT,
                   "%s: tensor %s is not a vector or matrix of f32, f16 or bf16, so the model seems "
                   "already quantized; start from its unquantized weights",
                   nw_source_path(model->source), entry->name);
}

static nw_status refuse_missing(const nw_model *model, const char *module, const char *kind)
{
    static const char *const packed_kinds[] = {"qweight", "codes", "weight_packed"};
    for (size_t i = 0; i < NW_COUNT(packed_kinds); i++) {
        const nw_entry *packed = find(model, module, packed_kinds[i]);
        if (packed)
            return refuse_quantized(model, packed);
    }
    return nw_fail(NW_BAD_INPUT,
                   "%s: tensor %s is missing, though config.json calls for it; check that the weights "
                   "and the config are of one model",
                   nw_source_path(model->source), join(names_of(model)->prefix, module, kind).text);
}

static nw_status check(const nw_model *model, const nw_entry *entry, nw_layout wanted, bool may_be_packed)
{
    const nw_layout *found = &entry->layout;
    const char *path = nw_source_path(model->source);
    if (!entry->is_weight)
        return refuse_quantized(model, entry);
    if (found->rows != wanted.rows || found->columns != wanted.columns ||
        !found->is_vector != !wanted.is_vector)
        return nw_fail(NW_BAD_INPUT,
                       "%s: tensor %s has shape %s, but config.json calls for %s; check that the "
                       "weights and the config are of one model",
                       path, entry->name, shape_text(*found).text, shape_text(wanted).text);
    if ((found->encoding != NW_DENSE && !may_be_packed) || !found->transposed != !wanted.transposed)
        return nw_fail(
            NW_BAD_INPUT, "%s: tensor %s is %s%s, which this model cannot use there; make the store again",
            path, entry->name, nw_encoding_name(found->encoding), found->transposed ? " and transposed" : "");
    return NW_OK;
}

static nw_status bind_outer(nw_model *model, nw_outer outer, const char *module, const char *kind,
                            int64_t rows)
{
    const nw_entry *entry = model->outer[outer] ? model->outer[outer] : find(model, module, kind);
    if (!entry)
        return refuse_missing(model, module, kind);
    model->outer[outer] = entry;
    nw_layout wanted = {.rows = rows ? rows : 1, .columns = model->config.hidden, .is_vector = rows == 0};
    return check(model, entry, wanted, false);
}

static nw_status bind_outers(nw_model *model)
{
    const nw_config *config = &model->config;
    const nw_tensor_names *names = names_of(model);
    /* A tied checkpoint may keep either of the two. Where it has both, transformers uses both. */
    const nw_entry *embedding = find(model, names->embedding, "weight"),
                   *head = find(model, "lm_head", "weight");
    model->outer[NW_EMBEDDING] = embedding || !config->tied_head ? embedding : head;
    model->outer[NW_HEAD] = head || !config->tied_head ? head : embedding;
    NW_TRY(bind_outer(model, NW_EMBEDDING, names->embedding, "weight", config->vocabulary));
    if (!model->outer[NW_HEAD])
        return nw_fail(NW_BAD_INPUT,
                       "%s: tensor lm_head.weight is missing; if the output head is the embedding "
                       "table, set tie_word_embeddings to true in config.json",
                       nw_source_path(model->source));
    NW_TRY(bind_outer(model, NW_HEAD, "lm_head", "weight", config->vocabulary));
    if (config->learned_positions)
        NW_TRY(bind_outer(model, NW_POSITIONS, names->positions, "weight", config->context));
    if (config->norm == NW_LAYER_NORM)
        NW_TRY(bind_outer(model, NW_FINAL_NORM_BIAS, names->final_norm, "bias", 0));
    return bind_outer(model, NW_FINAL_NORM, names->final_norm, "weight", 0);
}

static bool is_bias(int slot)
{
    return (slot >= NW_BIAS && slot < NW_BIAS + NW_MATRICES) || slot == NW_ATTENTION_NORM_BIAS ||
           slot == NW_MLP_NORM_BIAS;
}

/* NULL if the family has no such module. */
static const char *module_of(const nw_tensor_names *names, int slot)
{
    switch (slot) {
    case NW_ATTENTION_NORM:
    case NW_ATTENTION_NORM_BIAS:
        return names->attention_norm;
    case NW_MLP_NORM:
    case NW_MLP_NORM_BIAS:
        return names->mlp_norm;
    case NW_Q_NORM:
        return names->query_norm;
    case NW_K_NORM:
        return names->key_norm;
    default:
        return names->matrices[slot % NW_MATRICES];
    }
}

static nw_status bind_slot(nw_model *model, int64_t index, int slot)
{
    const nw_tensor_names *names = names_of(model);
    if (!module_of(names, slot))
        return NW_OK;
    char module[64];
    (void)snprintf(module, sizeof module, "%s.%d.%s", names->blocks, (int)index, module_of(names, slot));
    const char *kind = is_bias(slot) ? "bias" : "weight";
    const nw_entry *entry = find(model, module, kind);
    nw_layout wanted = nw_slot_layout(&model->config, slot);
    if (wanted.rows == 0) {
        if (entry && index == 0)
            nw_warn(
                "%s: config.json has no use for tensor %s; it and its like are ignored, as in transformers",
                nw_source_path(model->source), entry->name);
        return NW_OK;
    }
    if (!entry)
        return refuse_missing(model, module, kind);
    model->slots[index][slot] = entry;
    bool turning = needs_turning(model, entry, slot);
    wanted.transposed = slot < NW_MATRICES && names->transposed;
    return check(model, entry, turning ? turned(wanted) : wanted, slot < NW_MATRICES && !turning);
}

static nw_status open_config(const char *path, nw_config *config)
{
    char *bytes = NULL;
    int64_t size = 0;
    NW_TRY(nw_read_side_file(path, "config.json", &bytes, &size));
    if (!bytes)
        return NW_OK;
    char *origin = nw_format("%s/config.json", path);
    nw_status status = origin ? nw_config_parse(bytes, size, origin, config) : NW_FAILED;
    free(origin);
    free(bytes);
    return status;
}

static nw_status open_model(const char *path, nw_model *model)
{
    /* A model that we cannot run is refused for that, before any fault of its weights. The source in turn has
     * more to say than a missing config about a folder that is no model. */
    NW_TRY(open_config(path, &model->config));
    NW_TRY(nw_source_open(path, &model->source));
    if (model->config.blocks == 0)
        return nw_fail(NW_BAD_INPUT, "%s has no config.json; download it from the model's repository", path);
    model->slots = nw_alloc(model->config.blocks, sizeof *model->slots);
    if (!model->slots)
        return NW_FAILED;
    NW_TRY(bind_outers(model));
    for (int64_t index = 0; index < model->config.blocks; index++)
        for (int slot = 0; slot < NW_SLOTS; slot++)
            NW_TRY(bind_slot(model, index, slot));
    return NW_OK;
}

nw_status nw_model_open(const char *path, nw_model *model)
{
    memset(model, 0, sizeof *model);
    nw_status status = open_model(path, model);
    if (status != NW_OK)
        nw_model_close(model);
    return status;
}

void nw_model_close(nw_model *model)
{
    if (model->source)
        nw_source_close(model->source);
    nw_free((void *)model->slots);
    memset(model, 0, sizeof *model);
}

nw_status nw_model_read_block(const nw_model *model, int64_t index, nw_block *block)
{
    *block = (nw_block){.index = index};
    nw_status status = NW_OK;
    for (int slot = 0; slot < NW_SLOTS && status == NW_OK; slot++) {
        const nw_entry *entry = model->slots[index][slot];
        if (!entry)
            continue;
        status = nw_source_read(model->source, entry, &block->tensors[slot]);
        if (status == NW_OK && needs_turning(model, entry, slot))
            status = nw_tensor_transpose(&block->tensors[slot]);
    }
    if (status != NW_OK)
        nw_block_free(block);
    return status;
}

nw_layout nw_model_layout(const nw_model *model, int64_t index, int slot)
{
    const nw_entry *entry = model->slots[index][slot];
    if (!entry)
        return (nw_layout){0};
    return needs_turning(model, entry, slot) ? turned(entry->layout) : entry->layout;
}
