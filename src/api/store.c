#include "api/handles.h"
#include "base/memory.h"
#include "model/model.h"
#include "model/weights.h"

struct nowag_store {
    nw_model model;
};

int nowag_store_open(const char *path, nowag_store **store)
{
    if (store)
        *store = NULL;
    if (!path || !store)
        return nw_fail(NW_BAD_INPUT, "nowag_store_open: an argument is NULL");
    nowag_store *opened = nw_alloc(1, sizeof *opened);
    nw_status status = opened ? nw_model_open(path, &opened->model) : NW_FAILED;
    if (status == NW_OK)
        *store = opened;
    else
        nw_free(opened);
    return status;
}

const char *nowag_store_name(const nowag_store *store, int64_t layer)
{
    for (int64_t block = 0; store && layer >= 0 && block < store->model.config.blocks; block++) {
        const nw_block_shape *shape = &store->model.blocks[block];
        if (layer < shape->matrix_count)
            return shape->slots[layer].name;
        layer -= shape->matrix_count;
    }
    return NULL;
}

static const nw_slot *find_matrix(const nw_model *model, const char *name)
{
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (int slot = 0; slot < shape->matrix_count; slot++)
            if (strcmp(shape->slots[slot].name, name) == 0)
                return &shape->slots[slot];
    const nw_slot *head = &model->outer[NW_HEAD], *embedding = &model->outer[NW_EMBEDDING];
    if (strcmp(head->name, name) == 0)
        return head;
    return strcmp(embedding->name, name) == 0 ? embedding : NULL;
}

int nowag_store_load(nowag_store *store, const char *name, nowag_matrix **matrix)
{
    if (matrix)
        *matrix = NULL;
    if (!store || !name || !matrix)
        return nw_fail(NW_BAD_INPUT, "nowag_store_load: an argument is NULL");
    const nw_slot *slot = find_matrix(&store->model, name);
    if (!slot)
        return nw_fail(NW_BAD_INPUT, "%s has no linear layer %.200s; nowag_store_name lists them",
                       nw_source_path(store->model.source), name);
    nw_tensor tensor;
    NW_TRY(nw_model_read(&store->model, slot, &tensor));
    return nw_api_wrap(&tensor, matrix);
}

void nowag_store_close(nowag_store *store)
{
    if (store)
        nw_model_close(&store->model);
    nw_free(store);
}
