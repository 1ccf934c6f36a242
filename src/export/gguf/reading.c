#include "export/gguf/reading.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/numbers.h"
#include "export/gguf/architecture.h"
#include "export/gguf/order.h"
#include "export/gguf/tensors.h"
#include "store/gguf/model_files.h"

#define OTHER_MODEL "; give --against the model that the file was made from"

typedef struct {
    const char *path;
    nw_model *model;
    nw_gguf_files files;
    nw_gguf_tensors wanted;
    bool *is_used; /* [files.count] */
    nw_entries entries;
    nw_pool views;
} reading;

static const nw_gguf_stored *take(const reading *work, const char *name)
{
    const nw_gguf_stored *found = nw_gguf_files_find(&work->files, name);
    if (found)
        work->is_used[found - work->files.tensors] = true;
    return found;
}

/* `name` with `new_ending` from the last `old_ending` on, or "" if it has none. */
static nw_tensor_name with_ending(const char *name, const char *old_ending, const char *new_ending)
{
    nw_tensor_name changed = {""};
    const int stem = (int)strlen(name) - (int)strlen(old_ending);
    if (stem >= 0 && strcmp(name + stem, old_ending) == 0)
        (void)snprintf(changed.text, sizeof changed.text, "%.*s%s", stem, name, new_ending);
    return changed;
}

static nw_tensor_name shape_text(const int64_t *sides)
{
    nw_tensor_name shape = {""};
    int rank = NW_GGUF_MAX_RANK;
    while (rank > 1 && sides[rank - 1] == 1)
        rank--;
    for (int axis = 0, used = 0; axis < rank; axis++)
        used += snprintf(shape.text + used, sizeof shape.text - (size_t)used, "%s%" PRId64, axis ? " x " : "",
                         sides[axis]);
    return shape;
}

/* Finds where the first matrix of that tensor lies, as rows of the layout `one`. */
static nw_status locate(const reading *work, const char *name, const nw_gguf_shape *shape,
                        const nw_layout *one, nw_packing *packing)
{
    const nw_gguf_stored *found = take(work, name);
    if (!found)
        return nw_fail(NW_BAD_INPUT, "%s lacks tensor %s, which the model's config calls for" OTHER_MODEL,
                       work->path, name);
    int64_t sides[NW_GGUF_MAX_RANK];
    for (int axis = 0; axis < NW_GGUF_MAX_RANK; axis++)
        sides[axis] = axis < shape->rank ? shape->sides[axis] : 1;
    if (memcmp(sides, found->sides, sizeof sides) != 0)
        return nw_fail(NW_BAD_INPUT, "%s: tensor %s is %s, but the model's config calls for %s%s" OTHER_MODEL,
                       work->path, name, shape_text(found->sides).text, shape_text(sides).text,
                       strcmp(name, "token_embd.weight") == 0 ? " (its width and its vocabulary)" : "");
    nw_layout layout = found->row;
    layout.rows = one->rows;
    layout.columns = one->columns;
    layout.is_vector = one->is_vector;
    layout.transposed = one->transposed;
    layout.group = layout.group ? (int32_t)layout.columns : 0;
    if (!found->row.columns || (layout.encoding != NW_DENSE && layout.is_vector))
        return nw_fail(NW_BAD_INPUT, "%s: tensor %s has the type %" PRIu32 ", which nowag cannot read%s",
                       work->path, name, found->type, found->row.columns ? " as a vector" : "");
    const nw_element *f32 = nw_element_of(NW_F32);
    *packing = (nw_packing){.layout = layout,
                            .codes = {f32, found->file, found->offset, nw_gguf_stored_row_bytes(&layout), 1},
                            .row_step = 1};
    /* NVFP4 and FP8 have a last factor for each matrix. */
    const nw_gguf_stored *factors =
        layout.encoding == NW_FOREIGN_GGUF || layout.encoding == NW_FP8
            ? nw_gguf_files_find(&work->files, with_ending(name, ".weight", ".scale").text)
            : NULL;
    if (factors && !work->is_used[factors - work->files.tensors] && factors->type == NW_GGUF_TENSOR_F32 &&
        factors->bytes == sides[2] * (int64_t)sizeof(float)) {
        packing->extra = (nw_array_place){f32, factors->file, factors->offset, sizeof(float), sides[1]};
        work->is_used[factors - work->files.tensors] = true;
    }
    return NW_OK;
}

static nw_status add_entry(reading *work, const nw_slot *slot, const nw_tensor_view *view)
{
    const nw_tensor_view *kept = nw_pool_copy(&work->views, view, sizeof *view);
    NW_TRY(nw_pool_status(&work->views));
    const bool is_dense = view->stored.layout.encoding == NW_DENSE;
    nw_entry entry = nw_view_entry(slot->name, kept,
                                   is_dense || (slot->use == NW_SLOT_MATRIX && !slot->layout.is_vector &&
                                                slot != &work->model->outer[NW_POSITIONS]));
    if (is_dense && !view->order.ways && !view->is_rate && !view->heads)
        entry.view = NULL;
    return nw_entries_add(&work->entries, &entry, work->path);
}

/* The number of a block, or -1. */
static int64_t block_of(const char *name)
{
    return strncmp(name, "blk.", strlen("blk.")) == 0 ? strtoll(name + strlen("blk."), NULL, 10) : -1;
}

/* The converter may join the matrices that read one input, and their biases. */
static const struct {
    const char *joined, *kinds[4];
} fusions[] = {{"attn_qkv", {"attn_q", "attn_k", "attn_v"}},
               {"attn_qkv_gate", {"attn_qkv", "attn_gate"}},
               {"ssm_beta_alpha", {"ssm_beta", "ssm_alpha"}},
               {"ffn_gate_up_exps", {"ffn_gate_exps", "ffn_up_exps"}}};

/* Where a matrix's outputs lie among those of the file's tensor, or of each expert in it. */
typedef struct {
    nw_tensor_name name;
    int64_t first, all; /* `all` is 0 if it has the tensor to itself */
} share;

static share find_share(const reading *work, const nw_gguf_tensor *tensor)
{
    const int64_t block = block_of(tensor->name.text);
    const bool is_missing = block >= 0 && !nw_gguf_files_find(&work->files, tensor->name.text);
    for (size_t i = 0; is_missing && i < NW_COUNT(fusions); i++) {
        const nw_block_shape *shape = &work->model->blocks[block];
        nw_slot joined = *tensor->slot;
        (void)snprintf(joined.kind, sizeof joined.kind, "%s", fusions[i].joined);
        share found = {nw_gguf_name(&joined, block), .first = -1};
        for (const char *const *kind = fusions[i].kinds; *kind; kind++) {
            const int part = nw_find_slot(shape, *kind);
            found.first = strcmp(*kind, tensor->slot->kind) == 0 ? found.all : found.first;
            found.all += part < 0 ? 0 : shape->slots[part].layout.rows;
        }
        const nw_gguf_stored *stored = nw_gguf_files_find(&work->files, found.name.text);
        if (found.first < 0 || !stored)
            continue;
        /* A block that borrows its keys and values may yet have weights for them, after its queries'. */
        if (found.all == tensor->slot->layout.rows)
            found.all = nw_max(found.all, nw_min(stored->sides[1], NW_MAX_WEIGHT_SIDE));
        return found;
    }
    return (share){.name = tensor->name};
}

static nw_status add_matrices(reading *work, const nw_gguf_tensor *tensor)
{
    const nw_config *config = &work->model->config;
    const nw_slot *slot = tensor->slot;
    const bool is_vector = slot->layout.is_vector;
    nw_tensor_view view = {.order = nw_gguf_order_of(config, slot), .is_rate = nw_gguf_is_rate(slot)};
    const share own = find_share(work, tensor);
    nw_gguf_shape shape = tensor->shape;
    if (own.all)
        shape.sides[!is_vector] = own.all;
    NW_TRY(locate(work, own.name.text, &shape, &slot->layout, &view.stored));
    const int64_t start = view.stored.codes.offset,
                  outputs = is_vector ? slot->layout.columns : slot->layout.rows;
    for (int64_t matrix = 0; matrix < tensor->matrices; matrix++) {
        const int64_t skipped = matrix * (own.all ? own.all : outputs) + own.first;
        if (is_vector)
            view.stored.codes.offset = start + skipped * nw_dtype_bytes(view.stored.layout.dtype);
        else
            view.stored.first_row = skipped;
        NW_TRY(add_entry(work, slot + matrix * nw_expert_matrix_count(config), &view));
    }
    return NW_OK;
}

/* The values follow the keys in the list. Older files have the matrix whole, and some have it both ways. */
static nw_status add_latent(reading *work, const nw_gguf_tensor *keys)
{
    const nw_slot *slot = keys->slot;
    const nw_tensor_name whole = with_ending(keys->name.text, "attn_k_b.weight", "attn_kv_b.weight");
    nw_tensor_view view = {0};
    if (take(work, whole.text) && !nw_gguf_files_find(&work->files, keys->name.text)) {
        const nw_gguf_shape shape = {.rank = 2, .sides = {slot->layout.columns, slot->layout.rows}};
        NW_TRY(locate(work, whole.text, &shape, &slot->layout, &view.stored));
        return add_entry(work, slot, &view);
    }
    view.heads = keys->matrices;
    for (const nw_gguf_tensor *half = keys; half < keys + 2; half++) {
        const nw_layout all = {.rows = half->written.rows * view.heads, .columns = half->written.columns};
        NW_TRY(locate(work, half->name.text, &half->shape, &all, half == keys ? &view.keys : &view.stored));
    }
    return add_entry(work, slot, &view);
}

/* Fine-tuning may have added biases, and a tied head may be there again in another type. */
static void add_optional_slots(const reading *work)
{
    nw_model *model = work->model;
    nw_slot *head = &model->outer[NW_HEAD];
    if (nw_gguf_files_find(&work->files, nw_gguf_name(head, -1).text))
        (void)snprintf(head->name, sizeof head->name, "%s", nw_head_name(&model->config));
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (const nw_slot *matrix = shape->slots; matrix < shape->slots + shape->non_expert_matrices;
             matrix++) {
            nw_slot *bias = &shape->slots[matrix->bias];
            if (!bias->layout.rows &&
                nw_gguf_files_find(&work->files,
                                   nw_gguf_tensor_name(&model->config, bias, shape->index).text))
                bias->layout = (nw_layout){.rows = 1, .columns = matrix->layout.rows, .is_vector = true};
        }
}

static nw_status check_architecture(const reading *work)
{
    const nw_config *config = &work->model->config;
    const char *ours = nw_gguf_architecture_name(config);
    if (!nw_gguf_has_architecture(config))
        return nw_fail(NW_BAD_INPUT, "%s: nowag does not know how a GGUF holds the family %s", work->path,
                       nw_model_type(config));
    if (strcmp(work->files.architecture.text, ours) != 0)
        return nw_fail(NW_BAD_INPUT, "%s has the architecture \"%.60s\", but the model's is %s" OTHER_MODEL,
                       work->path, work->files.architecture.text, ours);
    if (work->files.blocks != config->blocks)
        return nw_fail(NW_BAD_INPUT, "%s has %" PRId64 " blocks, but the model has %" PRId64 OTHER_MODEL,
                       work->path, work->files.blocks, config->blocks);
    return NW_OK;
}

/* Converters copy weights that nothing reads, but llama.cpp would apply a bias or a factor. */
static nw_status judge_unused(const reading *work)
{
    static const char *const harmless[] = {"rope_*", "*.input_scale", NULL}, *const applied[] = {
                                                                                 "*.bias", "*.scale", NULL};
    const char *example = NULL;
    for (int64_t i = 0; i < work->files.count; i++) {
        const char *name = work->files.tensors[i].name;
        if (work->is_used[i] || nw_name_matches(name, harmless) ||
            block_of(name) >= work->model->config.blocks)
            continue;
        if (nw_name_matches(name, applied))
            return nw_fail(NW_BAD_INPUT, "%s has tensor %s, for which the model has no place" OTHER_MODEL,
                           work->path, name);
        example = example ? example : name;
    }
    if (example)
        nw_warn_once("%s: the model has no use for tensor %s; it and its like are ignored", work->path,
                     example);
    return NW_OK;
}

/* The list also has what llama.cpp wants twice, under a second name. */
static bool is_repeated(const nw_model *model, const nw_gguf_tensor *tensor)
{
    const int64_t block = block_of(tensor->name.text);
    return block < 0 ? tensor->slot == &model->outer[NW_HEAD] && nw_head_is_embedding(model)
                     : model->config.of_block[block].reuses_choice && nw_gguf_is_of_indexer(tensor->slot);
}

static nw_status find_entries(reading *work)
{
    NW_TRY(nw_gguf_files_read(work->path, &work->files));
    NW_TRY(check_architecture(work));
    if (!(work->is_used = nw_alloc(work->files.count, sizeof *work->is_used)))
        return NW_FAILED;
    add_optional_slots(work);
    NW_TRY(nw_gguf_tensors_list(&(nw_export_subject){.model = work->model}, -1, &work->wanted));
    const nw_gguf_tensor *tensors = work->wanted.items, *end = tensors + work->wanted.count;
    /* These come first, since Gemma has a weight whose name is that of its experts' factors. */
    for (const nw_gguf_tensor *tensor = tensors; tensor < end; tensor++)
        (void)take(work, tensor->name.text);
    for (const nw_gguf_tensor *tensor = tensors; tensor < end; tensor++) {
        if (tensor->content == NW_GGUF_LATENT_KEYS)
            NW_TRY(add_latent(work, tensor));
        else if (tensor->content == NW_GGUF_WHOLE_SLOT && !is_repeated(work->model, tensor))
            NW_TRY(add_matrices(work, tensor));
    }
    return judge_unused(work);
}

nw_status nw_gguf_source_open(const char *path, nw_model *model, nw_source **source)
{
    reading work = {.path = path, .model = model};
    nw_status status = find_entries(&work);
    if (status == NW_OK)
        status = nw_source_adopt(path, "", &work.files.paths, &work.entries, &work.views, source);
    nw_gguf_files_free(&work.files);
    free(work.wanted.items);
    nw_free(work.is_used);
    nw_entries_free(&work.entries);
    nw_pool_free(&work.views);
    return status;
}
