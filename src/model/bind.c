#include "model/bind.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/numbers.h"
#include "model/config/family.h"
#include "model/lookups.h"
#include "model/weights.h"
#include "store/huggingface/packing.h"

static const nw_tensor_names *names_of(const nw_model *model)
{
    return nw_family_of(&model->config)->names;
}

const char *nw_head_name(const nw_config *config)
{
    const char *own = nw_family_of(config)->names->head;
    return own ? own : "lm_head.weight";
}

static void rename_slot(nw_slot *slot, const char *name)
{
    (void)snprintf(slot->name, sizeof slot->name, "%s", name);
}

void nw_keep_packed(const nw_model *model, const nw_layout *packed, nw_slot *matrix)
{
    const nw_layout dense = matrix->layout;
    if (dense.transposed)
        return;
    matrix->layout = *packed;
    matrix->layout.dtype = model->config.dtype;
    matrix->layout.rows = dense.rows;
    matrix->layout.columns = dense.columns;
}

static const nw_entry *find_under(const nw_entries *entries, const char *prefix, const char *name)
{
    nw_tensor_name prefixed;
    (void)snprintf(prefixed.text, sizeof prefixed.text, "%.27s%.100s", prefix, name);
    return nw_entries_find(entries, prefixed.text);
}

const nw_entry *nw_find_weight(const nw_config *config, const nw_entries *entries, const char *name)
{
    static const char *const others[] = {"language_model.model.",
                                         "model.language_model.",
                                         "model.language_model.model.",
                                         "language_model.",
                                         "model.",
                                         NULL};
    const nw_tensor_names *names = nw_family_of(config)->names;
    if (strncmp(name, names->prefix, strlen(names->prefix)) == 0)
        name += strlen(names->prefix);
    const nw_entry *entry = find_under(entries, names->prefix, name);
    entry = entry ? entry : nw_entries_find(entries, name);
    for (const char *const *prefix = others; !entry && *prefix; prefix++)
        entry = find_under(entries, *prefix, name);
    return entry;
}

static const nw_entry *find(const nw_model *model, const char *name)
{
    return nw_find_weight(&model->config, nw_source_entries(model->source), name);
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

/* The one that shares the most with `name` at its two ends. */
static const char *nearest_name(const nw_model *model, const char *name)
{
    const char *nearest = "none";
    int64_t most = -1;
    for (int64_t i = 0, length = (int64_t)strlen(name); i < nw_source_count(model->source); i++) {
        const char *other = nw_source_entry(model->source, i)->name;
        const int64_t other_length = (int64_t)strlen(other), shorter = nw_min(length, other_length);
        int64_t start = 0, end = 0;
        while (start < shorter && name[start] == other[start])
            start++;
        while (start + end < shorter && name[length - 1 - end] == other[other_length - 1 - end])
            end++;
        if (start + end > most) {
            most = start + end;
            nearest = other;
        }
    }
    return nearest;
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
                   "%s: tensor %s is missing, though config.json calls for it, and the nearest name there is "
                   "%s; check that the weights "
                   "and the config are of one model",
                   nw_source_path(model->source), name, nearest_name(model, name));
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

/* Whether an entry is the slot's tensor with another rank, as integers or quantized. If so, the slot now
 * stands for it. */
static bool convert(const nw_entry *entry, nw_slot *slot)
{
    const bool is_integer = entry->element->name[0] == 'I' && entry->element->bits >= 32;
    const bool is_quantized = nw_entry_is_quantized(entry);
    nw_dtype dtype = NW_F32;
    while (!is_integer && !is_quantized && dtype <= NW_BF16 && nw_element_of(dtype) != entry->element)
        dtype++;
    if ((entry->is_weight && !is_quantized) || dtype > NW_BF16 ||
        entry->elements != slot->layout.rows * slot->layout.columns ||
        (!slot->layout.is_vector && entry->shape[0] != slot->layout.rows))
        return false;
    rename_slot(slot, entry->name);
    slot->layout.dtype = dtype;
    slot->is_converted = true;
    return true;
}

/* Gives a slot the name and the layout of its tensor in the source. */
static nw_status bind(const nw_model *model, nw_slot *slot, bool may_be_packed)
{
    const nw_entry *entry = find(model, slot->name);
    if (!entry)
        return refuse_missing(model, slot->name);
    if (nw_stays_exact(slot) && convert(entry, slot))
        return NW_OK;
    bool turns = slot->layout.transposed && !entry->layout.transposed;
    NW_TRY(check(model, entry, turns ? turned(slot->layout) : slot->layout, may_be_packed && !turns));
    rename_slot(slot, entry->name);
    slot->layout = turns ? turned(entry->layout) : entry->layout;
    return NW_OK;
}

/* The large tables are read a range of rows at a time. */
static bool may_be_packed_table(const nw_model *model, const nw_slot *table)
{
    const nw_entry *entry = find(model, table->name);
    return entry && nw_layout_has_even_rows(&entry->layout);
}

static nw_status compare_entries(const nw_model *model, const nw_entry *one, const nw_entry *other,
                                 bool *are_equal)
{
    enum { SLICE = 1 << 20 };
    const int64_t bytes = nw_entry_bytes(one);
    *are_equal = nw_entry_is_plain(one) && nw_entry_is_plain(other) && one->element == other->element &&
                 one->layout.rows == other->layout.rows && bytes == nw_entry_bytes(other);
    char *slices = nw_alloc(2, SLICE);
    nw_status status = slices ? NW_OK : NW_FAILED;
    for (int64_t at = 0; *are_equal && at < bytes && status == NW_OK; at += SLICE) {
        const int64_t size = nw_min(SLICE, bytes - at);
        status = nw_source_read_bytes(model->source, one, at, size, slices);
        if (status == NW_OK)
            status = nw_source_read_bytes(model->source, other, at, size, slices + SLICE);
        *are_equal = status == NW_OK && memcmp(slices, slices + SLICE, (size_t)size) == 0;
    }
    nw_free(slices);
    return status;
}

/* A reward model or a classifier has another head, and a model saved as its base class has none. A store of
 * one still opens, since its dense export is whole. */
static nw_status check_class(const nw_model *model)
{
    const char *name = model->config.other_class;
    const bool has_other_head = strstr(name, "For") != NULL;
    if (has_other_head && !nw_source_manifest(model->source))
        return nw_fail(NW_BAD_INPUT,
                       "%s is a %s, and not a causal language model, which is all that nowag compresses",
                       model->path, name);
    if (name[0])
        nw_warn("%s is a %s, and not a causal language model; it is run and scored as one, and only a dense "
                "export keeps "
                "a head of its own",
                model->path, name);
    return NW_OK;
}

static nw_status bind_outers(nw_model *model)
{
    nw_slot *outer = model->outer;
    const char *head_name = nw_head_name(&model->config);
    const nw_entry *head = find(model, head_name), *table = find(model, outer[NW_EMBEDDING].name);
    /* A tied checkpoint may keep either of the two. Where it has both and they differ, transformers uses
     * both. */
    bool is_copy = false;
    NW_TRY(head && table && model->config.tied_head ? compare_entries(model, head, table, &is_copy) : NW_OK);
    model->spare_head = is_copy ? head : NULL;
    const bool has_head = head && !is_copy;
    if (has_head)
        rename_slot(&outer[NW_HEAD], head_name);
    if (has_head && model->config.tied_head && !table)
        rename_slot(&outer[NW_EMBEDDING], head_name);
    for (nw_outer which = 0; which < NW_OUTERS; which++) {
        if (which == NW_HEAD && !has_head && !model->config.tied_head)
            return nw_fail(NW_BAD_INPUT,
                           "%s: tensor %s is missing; if the output head is the embedding "
                           "table, set tie_word_embeddings to true in config.json",
                           nw_source_path(model->source), head_name);
        if (outer[which].layout.rows)
            NW_TRY(bind(model, &outer[which],
                        (which == NW_EMBEDDING || which == NW_HEAD) &&
                            may_be_packed_table(model, &outer[which])));
    }
    for (nw_slot *part = model->lookups; part < model->lookups + model->lookup_count; part++)
        NW_TRY(bind(model, part, may_be_packed_table(model, part)));
    return nw_check_hashes(model, find);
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
        if (entry && entry->packing && nw_entry_is_plain(entry))
            nw_keep_packed(model, &entry->packing->layout, slot);
    }
    /* Fine-tuning may add a bias, which is then named like its matrix. */
    for (const nw_slot *matrix = shape->slots; matrix < shape->slots + shape->matrix_count; matrix++)
        if (!shape->slots[matrix->bias].layout.rows)
            rename_slot(&shape->slots[matrix->bias], sibling_name(matrix->name, "bias").text);
    return NW_OK;
}

/* One of the block that follows the last, under the name that it has there. */
static const nw_entry *find_past_blocks(const nw_model *model, const char *ending)
{
    nw_tensor_name name;
    (void)snprintf(name.text, sizeof name.text, "%.24s.%lld.%.80s", names_of(model)->blocks,
                   (long long)model->config.blocks, ending);
    return find(model, name.text);
}

bool nw_has_prediction_block(const nw_model *model)
{
    return model->source && find_past_blocks(model, "eh_proj.weight");
}

static void warn_of_more_blocks(const nw_model *model)
{
    const nw_block_shape *last = &model->blocks[model->config.blocks - 1];
    char number[48];
    (void)snprintf(number, sizeof number, "%.24s.%lld.", names_of(model)->blocks, (long long)last->index);
    for (const nw_slot *slot = last->slots;
         slot < last->slots + last->slot_count && !nw_has_prediction_block(model); slot++) {
        const char *within = strstr(slot->name, number);
        const nw_entry *further = within ? find_past_blocks(model, within + strlen(number)) : NULL;
        if (!further)
            continue;
        nw_warn("%s: config.json has %lld blocks, but there are weights for more, such as %s; those are "
                "never run, "
                "and are carried along uncompressed",
                model->path, (long long)model->config.blocks, further->name);
        return;
    }
}

nw_status nw_model_bind(nw_model *model)
{
    NW_TRY(check_class(model));
    NW_TRY(bind_outers(model));
    for (int64_t index = 0; index < model->config.blocks; index++)
        NW_TRY(bind_block(model, &model->blocks[index]));
    warn_of_more_blocks(model);
    return NW_OK;
}
