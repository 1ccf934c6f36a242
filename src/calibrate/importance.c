#include "calibrate/importance.h"

#include <float.h>
#include <stdlib.h>

#include "base/file.h"
#include "base/hash.h"
#include "base/numbers.h"
#include "calibrate/saved_statistics.h"

int64_t nw_importance_floats(const nw_model *model)
{
    return model->most_features + model->most_expert_features + model->config.mixture.routed + 1;
}

static int64_t place_of_site(const nw_model *model, const nw_block_shape *shape, int site)
{
    if (site < shape->site_count)
        return shape->sites[site].offset;
    const nw_mixture *mixture = &model->config.mixture;
    const int64_t expert = (site - shape->site_count) / 2, width = mixture->routed_ends.width;
    const int64_t inputs = mixture->routed * width + (mixture->shared_width ? mixture->shared_ends.width : 0);
    return model->most_features +
           (shape->sites[site].feeds_stream ? inputs + expert * mixture->width : expert * width);
}

static int64_t place_of_tokens(const nw_model *model, const nw_block_shape *shape)
{
    return model->most_features + shape->expert_features;
}

static bool keep(const double *squares, int64_t count, float *kept)
{
    bool fits = true;
    for (int64_t j = 0; j < count; j++) {
        fits &= squares[j] <= FLT_MAX;
        kept[j] = squares[j] <= FLT_MAX ? (float)squares[j] : FLT_MAX;
    }
    return fits;
}

bool nw_keep_site_squares(const nw_model *model, const double *squares, float *row)
{
    return keep(squares, model->most_features, row);
}

bool nw_keep_expert_squares(const nw_model *model, const nw_block_shape *shape, int expert,
                            const double *squares, int64_t tokens, float *row)
{
    const int site = nw_expert_site(shape, expert);
    const int64_t outer = shape->sites[site].width;
    row[place_of_tokens(model, shape) + expert] = (float)tokens;
    const bool input_fits = keep(squares, outer, row + place_of_site(model, shape, site));
    return keep(squares + outer, shape->sites[site + 1].width, row + place_of_site(model, shape, site + 1)) &&
           input_fits;
}

nw_status nw_list_importance(const nw_model *model, float *rows, nw_pool *pool, nw_imatrix *imatrix,
                             int64_t *matrices)
{
    const int64_t most = model->config.blocks * (model->most_matrices + 3);
    imatrix->entries = NW_NEW(pool, nw_imatrix_entry, most);
    nw_tensor_name *names = NW_NEW(pool, nw_tensor_name, most);
    NW_TRY(nw_pool_status(pool));
    for (int64_t block = 0; block < model->config.blocks; block++) {
        const nw_block_shape *shape = &model->blocks[block];
        float *row = rows + block * nw_importance_floats(model);
        const int router = nw_find_slot(shape, "ffn_gate_inp");
        for (int index = 0; index < shape->slot_count; index++) {
            const nw_slot *slot = &shape->slots[index];
            if ((index >= shape->matrix_count && index != router) || slot->expert > 1)
                continue;
            const int64_t experts = slot->expert ? model->config.mixture.routed : 0;
            names[imatrix->count] = nw_gguf_name(slot, block);
            imatrix->entries[imatrix->count] = (nw_imatrix_entry){
                names[imatrix->count].text,
                nw_max(experts, 1) * slot->layout.columns,
                row + place_of_site(model, shape, index == router ? shape->site_count - 1 : slot->site),
                (double)(imatrix->windows * imatrix->window_length),
                experts,
                row + place_of_tokens(model, shape)};
            imatrix->count++;
        }
    }
    *matrices = imatrix->count;
    return nw_add_latent_halves(&model->config, pool, imatrix);
}

static nw_path path_of_row(const char *folder, int64_t block)
{
    char name[48];
    (void)snprintf(name, sizeof name, "importance-%lld", (long long)block);
    return nw_path_join(folder, name);
}

/* The file has the row, and then its hash. */
nw_status nw_save_importance(const nw_model *model, const char *folder, int64_t block, const float *row)
{
    const int64_t bytes = nw_importance_floats(model) * (int64_t)sizeof *row;
    const uint64_t hash = nw_hash(row, (size_t)bytes, (uint64_t)block);
    nw_durable file;
    nw_status status = nw_durable_create(&file, path_of_row(folder, block).text);
    if (status == NW_OK)
        status = nw_durable_append(&file, row, bytes);
    if (status == NW_OK)
        status = nw_durable_append(&file, &hash, sizeof hash);
    return nw_durable_close(&file, status);
}

nw_status nw_load_importance(const nw_model *model, const char *folder, int64_t block, float *row,
                             bool *found)
{
    const size_t bytes = (size_t)nw_importance_floats(model) * sizeof *row;
    const int64_t whole = (int64_t)(bytes + sizeof(uint64_t));
    char *saved = NULL;
    int64_t size = 0;
    const nw_status status = nw_read_file(path_of_row(folder, block).text, whole, &saved, &size);
    *found = status == NW_OK && size == whole;
    if (*found) {
        const uint64_t hash = nw_hash(saved, bytes, (uint64_t)block);
        *found = memcmp(saved + bytes, &hash, sizeof hash) == 0;
        memcpy(row, saved, bytes);
    }
    free(saved);
    return status == NW_BAD_INPUT ? NW_OK : status;
}
