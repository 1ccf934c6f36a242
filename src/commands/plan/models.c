#include "commands/plan/models.h"

#include <stdlib.h>

#include "base/file.h"
#include "commands/distill/student.h"
#include "encoding/gains.h"
#include "export/served.h"
#include "store/gguf/model_files.h"
#include "store/huggingface/folder.h"

enum { LARGEST_CONFIG = 16 << 20 };

/* Of any kind, usable or not. A cache's folder keeps them in snapshots. */
static nw_status look_for_weights(const char *path, bool *found)
{
    static const char *const patterns[] = {"*.safetensors", "*.bin",         "*.pth",     "*.pt",
                                           "*.gguf",        "manifest.json", "snapshots", NULL};
    nw_names names = {0};
    NW_TRY(nw_list_folder(path, &names));
    for (int64_t i = 0; i < names.count; i++)
        *found |= nw_name_matches(names.items[i], patterns);
    nw_names_free(&names);
    return NW_OK;
}

nw_status nw_open_planned_model(const char *path, nw_model *model)
{
    bool is_folder = false, has_weights = false;
    NW_TRY(nw_path_is_folder(path, &is_folder));
    NW_TRY(is_folder ? look_for_weights(path, &has_weights) : NW_OK);
    if (has_weights)
        return nw_model_open(path, model);
    char *json = NULL;
    int64_t size = 0;
    NW_TRY(is_folder ? nw_folder_read_side_file(path, NW_CONFIG_NAME, &json, &size)
                     : nw_read_file(path, LARGEST_CONFIG, &json, &size));
    if (!json)
        return nw_fail(NW_BAD_INPUT, "%s has no config.json; give a model's folder, a store or a config file",
                       path);
    const nw_status status = nw_model_from_config(json, size, path, model);
    free(json);
    return status;
}

nw_status nw_open_scored_model(const nw_job *job, nw_model *model)
{
    bool is_folder = false, has_weights = false;
    NW_TRY(nw_path_is_folder(job->model, &is_folder));
    NW_TRY(is_folder ? look_for_weights(job->model, &has_weights) : nw_is_gguf(job->model, &has_weights));
    return has_weights ? nw_model_open_served(job->model, job->eval.against, model)
                       : nw_open_planned_model(job->model, model);
}

nw_status nw_pair_models(const nw_model *given, const nw_job *job, nw_model_pair *pair)
{
    nw_model *other = &pair->other;
    NW_TRY(nw_model_describe(&given->config, other));
    const bool is_store = nw_can_be_distilled(given);
    pair->dense = is_store ? other : given;
    pair->compressed = is_store ? given : other;
    if (is_store)
        return NW_OK;
    NW_TRY(nw_recipe_resolve(&job->recipe, given, &pair->recipe));
    for (int64_t block = 0; block < given->config.blocks; block++)
        for (int matrix = 0; matrix < other->blocks[block].matrix_count; matrix++)
            other->blocks[block].slots[matrix].layout = pair->recipe.blocks[block][matrix].layout;
    for (nw_outer table = 0; table < NW_OUTERS; table++)
        other->outer[table].layout = nw_is_table(table) && nw_recipe_compresses(&pair->recipe, table)
                                         ? pair->recipe.outer[table].layout
                                         : given->outer[table].layout;
    if (!nw_can_be_distilled(other))
        return nw_fail(NW_BAD_INPUT, "these options compress no matrix, so there would be nothing to train");
    return NW_OK;
}

void nw_model_pair_free(nw_model_pair *pair)
{
    nw_recipe_free(&pair->recipe);
    nw_model_close(&pair->other);
}

double nw_compressed_bits_per_weight(const nw_model *model)
{
    double weights = 0, bytes = 0;
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (const nw_slot *slot = shape->slots; slot < shape->slots + shape->matrix_count; slot++)
            if (nw_lay_out_gains(&slot->layout).first[NW_GAIN_KINDS] > 0) {
                weights += (double)(slot->layout.rows * slot->layout.columns);
                bytes += (double)nw_layout_bytes(&slot->layout);
            }
    return weights > 0 ? 8 * bytes / weights : 0;
}
