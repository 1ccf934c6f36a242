#include "recipe/as_gguf.h"

#include "export/gguf/export.h"
#include "export/gguf/tensors.h"

nw_status nw_check_as_gguf(const nw_recipe_options *options, const nw_model *model)
{
    return options->settings.method == NW_METHOD_GGUF ? nw_gguf_check(model) : NW_OK;
}

static nw_status measure(const nw_recipe *recipe, nw_pool *pool, int64_t *bytes)
{
    const nw_model *model = recipe->model;
    const nw_layout **blocks = NW_NEW(pool, const nw_layout *, model->config.blocks);
    nw_layout *layouts = NW_NEW(pool, nw_layout, model->config.blocks * model->most_matrices);
    NW_TRY(nw_pool_status(pool));
    for (int64_t block = 0; block < model->config.blocks; block++) {
        blocks[block] = layouts;
        for (int matrix = 0; matrix < model->blocks[block].matrix_count; matrix++)
            *layouts++ = recipe->blocks[block][matrix].layout;
    }
    nw_layout outer[NW_OUTERS];
    for (nw_outer table = 0; table < NW_OUTERS; table++) {
        const nw_outer chosen = table == NW_EMBEDDING && nw_head_is_embedding(model) ? NW_HEAD : table;
        outer[table] =
            nw_recipe_compresses(recipe, chosen) ? recipe->outer[chosen].layout : model->outer[table].layout;
    }
    return nw_gguf_size(model, blocks, outer, bytes);
}

nw_status nw_bytes_as_gguf(const nw_recipe *recipe, int64_t *bytes)
{
    nw_pool pool = {0};
    *bytes = 0;
    const nw_status status = measure(recipe, &pool, bytes);
    nw_pool_free(&pool);
    return status == NW_BAD_INPUT ? NW_OK : status;
}

nw_status nw_check_expert_types(const nw_recipe *recipe)
{
    const nw_model *model = recipe->model;
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++) {
        const nw_choice *choices = recipe->blocks[shape->index];
        for (int matrix = shape->non_expert_matrices; matrix < shape->matrix_count; matrix++) {
            const int before = matrix - shape->expert_matrices;
            if (shape->slots[matrix].expert > 1)
                NW_TRY(nw_gguf_check_stacked(&shape->slots[before], &choices[before].layout,
                                             &shape->slots[matrix], &choices[matrix].layout));
        }
    }
    return NW_OK;
}
