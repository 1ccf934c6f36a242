#include "commands/compress/recipe.h"

#include <fnmatch.h>
#include <stdlib.h>

#include "base/log.h"
#include "method/compress.h"

static nw_settings settings_for(const nw_job *job, const char *name)
{
    int64_t rule = job->rule_count - 1;
    while (rule >= 0 && fnmatch(job->rules[rule].pattern, name, 0) != 0)
        rule--;
    nw_settings settings = rule >= 0 ? job->rules[rule].settings : job->settings;
    settings.refine &= settings.method != NW_METHOD_DENSE;
    return settings;
}

static nw_status check_pattern(const nw_job *job, const char *pattern, const nw_model *model)
{
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (int matrix = 0; matrix < shape->matrix_count; matrix++)
            if (fnmatch(pattern, shape->slots[matrix].name, 0) == 0)
                return NW_OK;
    return nw_fail(NW_BAD_INPUT,
                   "the pattern '%s' matches no matrix of %s; it must match a whole name, such as %s",
                   pattern, job->model, model->blocks->slots[model->blocks->matrix_count - 1].name);
}

static double bits_of(const nw_layout *layout)
{
    return 8 * (double)nw_layout_bytes(layout);
}

/* True if it warned. */
static bool warn_of_codebook(const char *name, const nw_layout *packed)
{
    if (packed->encoding != NW_VQ ||
        2 * packed->centroids * packed->dim <= packed->rows * nw_index_row_bytes(packed))
        return false;
    nw_warn(
        "the codebook of %s outweighs its indices, so it takes %.2f bits per weight; a smaller --dim suits "
        "matrices this small",
        name, bits_of(packed) / (double)(packed->rows * packed->columns));
    return true;
}

static nw_status resolve_block(const nw_job *job, const nw_block_shape *shape, nw_recipe *recipe,
                               bool *warned)
{
    nw_choice *choices = recipe->blocks[shape->index] = NW_NEW(&recipe->pool, nw_choice, shape->matrix_count);
    NW_TRY(nw_pool_status(&recipe->pool));
    for (int matrix = 0; matrix < shape->matrix_count; matrix++) {
        const nw_slot *slot = &shape->slots[matrix];
        nw_choice *choice = &choices[matrix];
        if (slot->layout.encoding != NW_DENSE)
            return nw_fail(NW_BAD_INPUT, "%s: tensor %s is compressed already; give the dense model",
                           job->model, slot->name);
        choice->settings = settings_for(job, slot->name);
        choice->layout = nw_compressed_layout(&slot->layout, &choice->settings);
        recipe->refines |= choice->settings.refine;
        *warned = *warned || warn_of_codebook(slot->name, &choice->layout);
    }
    return NW_OK;
}

nw_status nw_recipe_resolve(const nw_job *job, const nw_model *model, nw_recipe *recipe)
{
    *recipe = (nw_recipe){.model = model};
    NW_TRY(nw_settings_check(&job->settings));
    for (int64_t rule = 0; rule < job->rule_count; rule++) {
        NW_TRY(nw_settings_check(&job->rules[rule].settings));
        NW_TRY(check_pattern(job, job->rules[rule].pattern, model));
    }
    recipe->blocks = NW_NEW(&recipe->pool, nw_choice *, model->config.blocks);
    NW_TRY(nw_pool_status(&recipe->pool));
    bool warned = false;
    for (int64_t block = 0; block < model->config.blocks; block++)
        NW_TRY(resolve_block(job, &model->blocks[block], recipe, &warned));
    if (job->stats && job->calib.count > 0)
        return nw_fail(NW_BAD_INPUT, "give either --calib or --stats, not both");
    if (job->stats && recipe->refines)
        return nw_fail(NW_BAD_INPUT,
                       "--refine needs the full covariance, which --stats does not hold; give --calib");
    return NW_OK;
}

void nw_recipe_free(nw_recipe *recipe)
{
    nw_pool_free(&recipe->pool);
    *recipe = (nw_recipe){0};
}

double nw_recipe_bits_per_weight(const nw_recipe *recipe)
{
    double bits[2] = {0}, weights[2] = {0}; /* of the matrices left dense, and of the others */
    for (int64_t block = 0; block < recipe->model->config.blocks; block++)
        for (int matrix = 0; matrix < recipe->model->blocks[block].matrix_count; matrix++) {
            const nw_layout *packed = &recipe->blocks[block][matrix].layout;
            bits[packed->encoding != NW_DENSE] += bits_of(packed);
            weights[packed->encoding != NW_DENSE] += (double)(packed->rows * packed->columns);
        }
    return bits[weights[1] > 0] / weights[weights[1] > 0];
}

static json_t *settings_json(const nw_settings *settings)
{
    const char *method = nw_method_names[settings->method],
               *normalize = nw_normalize_names[settings->normalize];
    const nw_sparsity *sparsity = &settings->sparsity;
    if (settings->method == NW_METHOD_DENSE)
        return json_pack("{ss}", "method", method);
    if (settings->method == NW_METHOD_VQ)
        return json_pack("{ss ss sb sf sI sI ss ss}", "method", method, "normalize", normalize, "refine",
                         settings->refine, "bits", settings->bits, "dim", (json_int_t)settings->dim,
                         "iterations", (json_int_t)settings->iterations, "init",
                         nw_init_names[settings->init], "schedule", nw_schedule_names[settings->schedule]);
    json_t *amount = sparsity->group ? json_sprintf("%d:%d", sparsity->keep, sparsity->group)
                                     : json_real(sparsity->fraction);
    return json_pack("{ss ss* sb so}", "method", method, "normalize",
                     settings->method == NW_METHOD_PRUNE ? normalize : NULL, "refine", settings->refine,
                     "sparsity", amount);
}

json_t *nw_recipe_json(const nw_job *job)
{
    json_t *recipe = settings_json(&job->settings), *rules = json_array();
    int failed = 0;
    for (int64_t rule = 0; rule < job->rule_count; rule++) {
        json_t *entry = settings_json(&job->rules[rule].settings);
        failed |= json_object_set_new(entry, "match", json_string(job->rules[rule].pattern));
        failed |= json_array_append_new(rules, entry);
    }
    if (job->rule_count > 0) {
        char *text = json_dumps(rules, JSON_SORT_KEYS);
        failed |= json_object_set_new(recipe, "matrices", text ? json_string(text) : NULL);
        free(text);
    }
    json_decref(rules);
    if (failed)
        json_decref(recipe);
    return failed ? NULL : recipe;
}
