/* Anyone's MLX folder. Most tensors keep their names, and the others are found by those that we would write.
 */
#include <stdio.h>
#include <stdlib.h>

#include "export/folder/mlx.h"
#include "parse/python_json.h"
#include "store/huggingface/experts.h"
#include "store/huggingface/folder.h"
#include "store/huggingface/mlx.h"
#include "store/huggingface/quantization.h"
#include "store/huggingface/quantized.h"
#include "store/manifest.h"
#include "store/view.h"

/* Leaves *config NULL for what is no sound folder, whose faults are for the usual reader to name. */
static nw_status read_json(const char *path, nw_path *folder, json_t **config)
{
    bool is_store = false;
    *config = NULL;
    nw_status status = nw_folder_locate(path, folder);
    if (status == NW_OK)
        status = nw_detect_store(path, &is_store);
    if (status == NW_OK && !is_store)
        status = nw_folder_read_config(folder->text, config);
    return status == NW_BAD_INPUT ? NW_OK : status;
}

nw_status nw_mlx_read_config(const char *path, nw_config *config)
{
    nw_path folder;
    json_t *object = NULL;
    memset(config, 0, sizeof *config);
    NW_TRY(read_json(path, &folder, &object));
    nw_status status = NW_OK;
    if (nw_mlx_settings(object)) {
        json_object_del(object, NW_MLX_KEY);
        json_object_del(object, NW_QUANTIZATION_KEY);
        json_object_del(json_object_get(object, "text_config"), NW_QUANTIZATION_KEY);
        char *text = nw_json_dump(object);
        status = text ? nw_config_parse(text, (int64_t)strlen(text), nw_path_join(path, NW_CONFIG_NAME).text,
                                        config)
                      : nw_fail(NW_FAILED, "out of memory");
        free(text);
    }
    json_decref(object);
    return status;
}

typedef struct {
    const char *path;
    const nw_model *model;
    nw_path folder;
    nw_names files;
    nw_entries found, shown;
    bool *is_taken; /* [found.count]: it is shown under other names */
    nw_pool pool;
} reading;

static const nw_entry *take(const reading *work, const char *name)
{
    const nw_entry *entry = nw_find_weight(&work->model->config, &work->found, name);
    if (entry)
        work->is_taken[entry - work->found.items] = true;
    return entry;
}

/* Of all rows of a stack, which must be `count` tensors of the layout `one`. */
static nw_status find_rows(const reading *work, const nw_entry *stack, int64_t count, nw_layout one,
                           nw_packing *packing)
{
    nw_layout dense = {.rows = count * one.rows, .columns = one.columns};
    while (dense.dtype < NW_DTYPES && nw_element_of(dense.dtype) != stack->element)
        dense.dtype++;
    if (dense.dtype == NW_DTYPES || stack->rank != 3 - one.is_vector || stack->shape[0] != count ||
        stack->shape[stack->rank - 1] != one.columns || stack->elements != dense.rows * dense.columns)
        return nw_fail(
            NW_BAD_INPUT, "%s: tensor %s is not the %lld x %lld x %lld weights that config.json calls for",
            work->path, stack->name, (long long)count, (long long)one.rows, (long long)one.columns);
    const int64_t row_bytes = one.columns * nw_dtype_bytes(dense.dtype);
    *packing = stack->packing
                   ? *stack->packing
                   : (nw_packing){.layout = dense,
                                  .codes = {stack->element, stack->file, stack->offset, row_bytes, 1},
                                  .row_step = 1};
    return NW_OK;
}

static nw_status add_expert(reading *work, const nw_slot *slot, const nw_entry *stack)
{
    nw_packing *packing = NW_NEW(&work->pool, nw_packing, 1);
    NW_TRY(nw_pool_status(&work->pool));
    NW_TRY(find_rows(work, stack, work->model->config.mixture.routed, slot->layout, packing));
    packing->layout.rows = slot->layout.rows;
    packing->layout.is_vector = slot->layout.is_vector;
    packing->first_row = (slot->expert - 1) * slot->layout.rows;
    nw_entry entry = nw_packed_entry(slot->name, packing);
    entry.packing = stack->packing ? packing : NULL;
    return nw_entries_add(&work->shown, &entry, work->path);
}

/* mlx-lm splits kv_b as llama.cpp does. */
static nw_status add_latent(reading *work, const nw_slot *slot, int stem)
{
    const nw_config *config = &work->model->config;
    nw_entry_name names[2];
    (void)snprintf(names[0].text, sizeof names[0].text, "%.*s.embed_q.weight", stem, slot->name);
    (void)snprintf(names[1].text, sizeof names[1].text, "%.*s.unembed_out.weight", stem, slot->name);
    const nw_entry *keys = take(work, names[0].text), *values = take(work, names[1].text);
    if (!keys || !values)
        return NW_OK;
    nw_tensor_view *view = NW_NEW(&work->pool, nw_tensor_view, 1);
    NW_TRY(nw_pool_status(&work->pool));
    view->heads = config->heads;
    const int64_t rank = slot->layout.columns;
    NW_TRY(find_rows(work, keys, view->heads,
                     (nw_layout){.rows = rank, .columns = config->head_dim - config->rope_dim}, &view->keys));
    NW_TRY(find_rows(work, values, view->heads, (nw_layout){.rows = config->value_dim, .columns = rank},
                     &view->stored));
    const nw_entry entry = nw_view_entry(slot->name, view, false);
    return nw_entries_add(&work->shown, &entry, work->path);
}

/* What is missing is left for the model to refuse. */
static nw_status add_slot(reading *work, const nw_slot *slot)
{
    const char *latent = strstr(slot->name, ".kv_b_proj.weight");
    if (latent)
        return add_latent(work, slot, (int)(latent - slot->name));
    const nw_entry_name name = nw_mlx_tensor_name(work->model, slot);
    const nw_entry *theirs =
        slot->layout.rows && strcmp(name.text, slot->name) != 0 ? take(work, name.text) : NULL;
    if (!theirs)
        return NW_OK;
    if (slot->expert)
        return add_expert(work, slot, theirs);
    nw_entry renamed = *theirs;
    renamed.name = slot->name;
    return nw_entries_add(&work->shown, &renamed, work->path);
}

static nw_status find_entries(reading *work, const json_t *settings)
{
    const nw_model *model = work->model;
    NW_TRY(nw_folder_scan(work->folder.text, &work->files, &work->found));
    NW_TRY(nw_mlx_attach(work->folder.text, settings, &work->found, &work->pool));
    NW_TRY(nw_experts_unstack(work->folder.text, &work->found, &work->pool));
    work->is_taken = NW_NEW(&work->pool, bool, work->found.count + 1);
    NW_TRY(nw_pool_status(&work->pool));
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (const nw_slot *slot = shape->slots; slot < shape->slots + shape->slot_count; slot++)
            NW_TRY(add_slot(work, slot));
    for (int64_t i = 0; i < work->found.count; i++)
        NW_TRY(work->is_taken[i] ? NW_OK : nw_entries_add(&work->shown, &work->found.items[i], work->path));
    return NW_OK;
}

/* mlx-lm adds the 1 to Qwen3.5's norms as it turns the convolutions, and tells by those whether it has. */
static bool has_turned_convolution(const nw_entries *entries)
{
    for (const nw_entry *entry = entries->items; entry < entries->items + entries->count; entry++)
        if (strstr(entry->name, "linear_attn.conv1d.weight") && entry->rank == 3)
            return entry->shape[2] == 1;
    return false;
}

nw_status nw_mlx_source_open(const char *path, const nw_model *model, nw_source **source,
                             bool *has_whole_norms)
{
    reading work = {.path = path, .model = model};
    json_t *config = NULL;
    NW_TRY(read_json(path, &work.folder, &config));
    nw_status status = find_entries(&work, nw_mlx_settings(config));
    *has_whole_norms = has_turned_convolution(&work.found);
    if (status == NW_OK)
        status = nw_source_adopt(path, work.folder.text, &work.files, &work.shown, &work.pool, source);
    json_decref(config);
    nw_names_free(&work.files);
    nw_entries_free(&work.found);
    nw_entries_free(&work.shown);
    nw_pool_free(&work.pool);
    return status;
}
