#include "model/model.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/file.h"
#include "base/log.h"
#include "base/numbers.h"
#include "encoding/encoding.h"
#include "model/config/family.h"
#include "model/weights.h"
#include "store/huggingface/quantized.h"

#define HEAD_NAME "lm_head.weight"

static const nw_tensor_names *names_of(const nw_model *model)
{
    return nw_family_of(&model->config)->names;
}

/* A vector if `rows` is 0. */
static nw_slot outer_slot(const nw_model *model, const char *module, const char *kind, int64_t rows,
                          bool is_bias)
{
    nw_slot slot = {.layout = {.dtype = model->config.dtype,
                               .rows = nw_max(rows, 1),
                               .columns = model->config.hidden,
                               .is_vector = rows == 0},
                    .bias = -1,
                    .is_bias = is_bias};
    (void)snprintf(slot.kind, sizeof slot.kind, "%s", kind);
    (void)snprintf(slot.name, sizeof slot.name, "%s%s.%s", names_of(model)->prefix, module,
                   is_bias ? "bias" : "weight");
    return slot;
}

static void rename_slot(nw_slot *slot, const char *name)
{
    (void)snprintf(slot->name, sizeof slot->name, "%s", name);
}

static void describe_outers(nw_model *model)
{
    const nw_config *config = &model->config;
    const nw_tensor_names *names = names_of(model);
    nw_slot *outer = model->outer;
    outer[NW_EMBEDDING] = outer_slot(model, names->embedding, "token_embd", config->vocabulary, false);
    outer[NW_HEAD] = outer_slot(model, names->embedding, "output", config->vocabulary, false);
    if (!config->tied_head)
        rename_slot(&outer[NW_HEAD], HEAD_NAME);
    if (config->learned_positions)
        outer[NW_POSITIONS] = outer_slot(model, names->positions, "position_embd", config->context, false);
    outer[NW_FINAL_NORM] = outer_slot(model, names->final_norm, "output_norm", 0, false);
    if (config->norm == NW_LAYER_NORM)
        outer[NW_FINAL_NORM_BIAS] = outer_slot(model, names->final_norm, "output_norm", 0, true);
}

nw_status nw_model_describe(const nw_config *config, nw_model *model)
{
    *model = (nw_model){.config = *config};
    model->blocks = NW_NEW(&model->pool, nw_block_shape, config->blocks);
    NW_TRY(nw_pool_status(&model->pool));
    for (int64_t index = 0; index < config->blocks; index++) {
        nw_block_shape *shape = &model->blocks[index];
        NW_TRY(nw_block_describe(config, index, &model->pool, shape));
        model->most_matrices = (int)nw_max(model->most_matrices, shape->matrix_count);
        model->most_sites = (int)nw_max(model->most_sites, shape->site_count);
        model->most_features = nw_max(model->most_features, shape->features);
        model->most_expert_features = nw_max(model->most_expert_features, shape->expert_features);
    }
    describe_outers(model);
    return NW_OK;
}

static const nw_entry *find_under(const nw_model *model, const char *prefix, const char *name)
{
    nw_tensor_name prefixed;
    (void)snprintf(prefixed.text, sizeof prefixed.text, "%.27s%.100s", prefix, name);
    return nw_source_find(model->source, prefixed.text);
}

/* By the name with the family's prefix, or else without it, or else with another of its prefixes. */
static const nw_entry *find(const nw_model *model, const char *name)
{
    const nw_tensor_names *names = names_of(model);
    if (strncmp(name, names->prefix, strlen(names->prefix)) == 0)
        name += strlen(names->prefix);
    const nw_entry *entry = find_under(model, names->prefix, name);
    entry = entry ? entry : nw_source_find(model->source, name);
    for (const char *const *prefix = names->other_prefixes; !entry && prefix && *prefix; prefix++)
        entry = find_under(model, *prefix, name);
    return entry;
}

/* The name of another tensor of the same module. */
static nw_tensor_name sibling_name(const char *name, const char *ending)
{
    nw_tensor_name sibling;
    (void)snprintf(sibling.text, sizeof sibling.text, "%.*s.%.24s", (int)(strrchr(name, '.') - name), name,
                   ending);
    return sibling;
}

static nw_tensor_name shape_text(nw_layout layout)
{
    nw_tensor_name shape;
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

static nw_status refuse_quantized(const nw_model *model, const nw_entry *entry)
{
    return nw_fail(NW_BAD_INPUT,
                   "%s: tensor %s is not a vector or matrix of f32, f16 or bf16, so the model seems "
                   "already quantized; start from its unquantized weights",
                   nw_source_path(model->source), entry->name);
}

static nw_status refuse_missing(const nw_model *model, const char *name)
{
    static const char *const packed_endings[] = {"qweight", "codes", "weight_packed"};
    for (size_t i = 0; i < NW_COUNT(packed_endings); i++) {
        const nw_entry *packed = find(model, sibling_name(name, packed_endings[i]).text);
        if (packed)
            return refuse_quantized(model, packed);
    }
    return nw_fail(NW_BAD_INPUT,
                   "%s: tensor %s is missing, though config.json calls for it; check that the weights "
                   "and the config are of one model",
                   nw_source_path(model->source), name);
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

/* Gives a slot the name and the layout of its tensor in the source. */
static nw_status bind(const nw_model *model, nw_slot *slot, bool may_be_packed)
{
    const nw_entry *entry = find(model, slot->name);
    if (!entry)
        return refuse_missing(model, slot->name);
    bool turns = slot->layout.transposed && !entry->layout.transposed;
    NW_TRY(check(model, entry, turns ? turned(slot->layout) : slot->layout, may_be_packed && !turns));
    rename_slot(slot, entry->name);
    slot->layout = turns ? turned(entry->layout) : entry->layout;
    return NW_OK;
}

/* The two large tables are read a range of rows at a time. */
static bool may_be_packed_table(const nw_model *model, nw_outer table)
{
    const nw_entry *entry = find(model, model->outer[table].name);
    return (table == NW_EMBEDDING || table == NW_HEAD) && entry && nw_layout_has_even_rows(&entry->layout);
}

static nw_status bind_outers(nw_model *model)
{
    nw_slot *outer = model->outer;
    bool has_head = find(model, HEAD_NAME) != NULL;
    /* A tied checkpoint may keep either of the two. Where it has both, transformers uses both. */
    if (has_head)
        rename_slot(&outer[NW_HEAD], HEAD_NAME);
    if (has_head && model->config.tied_head && !find(model, outer[NW_EMBEDDING].name))
        rename_slot(&outer[NW_EMBEDDING], HEAD_NAME);
    for (nw_outer table = 0; table < NW_OUTERS; table++) {
        if (table == NW_HEAD && !has_head && !model->config.tied_head)
            return nw_fail(NW_BAD_INPUT,
                           "%s: tensor " HEAD_NAME " is missing; if the output head is the embedding "
                           "table, set tie_word_embeddings to true in config.json",
                           nw_source_path(model->source));
        if (outer[table].layout.rows)
            NW_TRY(bind(model, &outer[table], may_be_packed_table(model, table)));
    }
    return NW_OK;
}

/* A matrix of a quantized folder travels in that encoding, unless it has to be turned. */
static void keep_packed(const nw_model *model, const nw_layout *packed, nw_slot *matrix)
{
    const nw_layout dense = matrix->layout;
    if (dense.transposed)
        return;
    matrix->layout = *packed;
    matrix->layout.dtype = model->config.dtype;
    matrix->layout.rows = dense.rows;
    matrix->layout.columns = dense.columns;
}

nw_status nw_model_from_config(const char *json, int64_t size, const char *path, nw_model *model)
{
    nw_config config;
    nw_layout packed;
    NW_TRY(nw_config_parse(json, size, path, &config));
    NW_TRY(nw_quantized_layout(json, size, path, &packed));
    NW_TRY(nw_model_describe(&config, model));
    model->path = path;
    for (int64_t block = 0; packed.encoding != NW_DENSE && block < config.blocks; block++)
        for (int matrix = 0; matrix < model->blocks[block].matrix_count; matrix++)
            keep_packed(model, &packed, &model->blocks[block].slots[matrix]);
    return NW_OK;
}

static nw_status bind_block(const nw_model *model, nw_block_shape *shape)
{
    for (int index = 0; index < shape->slot_count; index++) {
        nw_slot *slot = &shape->slots[index];
        const nw_entry *unused = slot->layout.rows || shape->index > 0 ? NULL : find(model, slot->name);
        if (unused)
            nw_warn(
                "%s: config.json has no use for tensor %s; it and its like are ignored, as in transformers",
                nw_source_path(model->source), unused->name);
        if (slot->layout.rows)
            NW_TRY(bind(model, slot, index < shape->matrix_count));
        const nw_entry *entry = index < shape->matrix_count ? nw_model_entry(model, slot) : NULL;
        if (entry && entry->packing)
            keep_packed(model, &entry->packing->layout, slot);
    }
    /* Fine-tuning may add a bias, which is then named like its matrix. */
    for (const nw_slot *matrix = shape->slots; matrix < shape->slots + shape->matrix_count; matrix++)
        if (!shape->slots[matrix->bias].layout.rows)
            rename_slot(&shape->slots[matrix->bias], sibling_name(matrix->name, "bias").text);
    return NW_OK;
}

static nw_status open_config(const char *path, nw_config *config)
{
    char *bytes = NULL;
    int64_t size = 0;
    NW_TRY(nw_read_side_file(path, "config.json", &bytes, &size));
    if (!bytes)
        return NW_OK;
    char *file = nw_format("%s/config.json", path);
    nw_status status = file ? nw_config_parse(bytes, size, file, config) : NW_FAILED;
    free(file);
    free(bytes);
    return status;
}

static nw_status open_model(const char *path, nw_model *model)
{
    /* A model that we cannot run is refused for that, before any fault of its weights. The source in turn has
     * more to say than a missing config about a folder that is no model. */
    nw_config config = {0};
    NW_TRY(open_config(path, &config));
    if (config.blocks > 0)
        NW_TRY(nw_model_describe(&config, model));
    model->path = path;
    NW_TRY(nw_source_open(path, &model->source));
    if (config.blocks == 0)
        return nw_fail(NW_BAD_INPUT, "%s has no config.json; download it from the model's repository", path);
    NW_TRY(bind_outers(model));
    for (int64_t index = 0; index < config.blocks; index++)
        NW_TRY(bind_block(model, &model->blocks[index]));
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
    nw_pool_free(&model->pool);
    memset(model, 0, sizeof *model);
}

bool nw_has_prediction_block(const nw_model *model)
{
    nw_tensor_name name;
    (void)snprintf(name.text, sizeof name.text, "%.24s.%lld.eh_proj.weight", names_of(model)->blocks,
                   (long long)model->config.blocks);
    return model->source && find(model, name.text);
}
