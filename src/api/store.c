#include "api/handles.h"
#include "base/memory.h"
#include "model/model.h"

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

int nowag_store_load(nowag_store *store, const char *name, nowag_matrix **matrix)
{
    if (matrix)
        *matrix = NULL;
    if (!store || !name || !matrix)
        return nw_fail(NW_BAD_INPUT, "nowag_store_load: an argument is NULL");
    const nw_model *model = &store->model;
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (int slot = 0; slot < shape->matrix_count; slot++)
            if (strcmp(shape->slots[slot].name, name) == 0) {
                nw_tensor tensor;
                nw_status status = nw_model_read(model, &shape->slots[slot], &tensor);
                if (status == NW_OK)
                    status = nw_api_wrap(&tensor, matrix);
                nw_tensor_free(&tensor);
                return status;
            }
    return nw_fail(NW_BAD_INPUT, "%s has no linear layer %.200s; nowag_store_name lists them",
                   nw_source_path(model->source), name);
}

void nowag_store_close(nowag_store *store)
{
    if (store)
        nw_model_close(&store->model);
    nw_free(store);
}
