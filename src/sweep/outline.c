#include "sweep/outline.h"

#include <fnmatch.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "method/compress.h"
#include "model/architecture.h"

nw_status nw_outline_of_model(const nw_model *model, nw_outline *outline)
{
    *outline = (nw_outline){.config = model->config};
    outline->blocks = nw_alloc(model->config.blocks, sizeof *outline->blocks);
    if (!outline->blocks)
        return NW_FAILED;
    for (int table = 0; table < NW_OUTERS; table++)
        if (model->outer[table])
            outline->outer[table] = model->outer[table]->layout;
    for (int64_t block = 0; block < model->config.blocks; block++)
        for (int slot = 0; slot < NW_SLOTS; slot++) {
            outline->blocks[block].layouts[slot] = nw_model_layout(model, block, slot);
            if (slot < NW_MATRICES && model->slots[block][slot])
                (void)snprintf(outline->blocks[block].names[slot], NW_NAME_BYTES, "%s",
                               model->slots[block][slot]->name);
        }
    return NW_OK;
}

nw_status nw_outline_of_config(nw_outline *outline)
{
    const nw_config *config = &outline->config;
    const nw_tensor_names *names = nw_architectures[config->architecture].names;
    outline->blocks = nw_alloc(config->blocks, sizeof *outline->blocks);
    if (!outline->blocks)
        return NW_FAILED;
    nw_layout table = {.dtype = config->dtype, .rows = config->vocabulary, .columns = config->hidden};
    outline->outer[NW_EMBEDDING] = outline->outer[NW_HEAD] = table;
    table.rows = config->learned_positions ? config->context : 0;
    outline->outer[NW_POSITIONS] = table;
    for (int64_t block = 0; block < config->blocks; block++)
        for (int slot = 0; slot < NW_SLOTS; slot++) {
            outline->blocks[block].layouts[slot] = nw_slot_layout(config, slot);
            if (slot < NW_MATRICES && outline->blocks[block].layouts[slot].rows)
                (void)snprintf(outline->blocks[block].names[slot], NW_NAME_BYTES, "%s%s.%lld.%s.weight",
                               names->prefix, names->blocks, (long long)block, names->matrices[slot]);
        }
    return NW_OK;
}

int64_t nw_resident_bytes(const nw_layout *layout)
{
    nw_span parts[NW_TENSOR_PARTS];
    int64_t bytes = 0;
    for (int part = nw_tensor_parts(&(nw_tensor){.layout = *layout}, parts); part > 0; part--)
        bytes += parts[part - 1].size;
    return bytes;
}

int64_t nw_largest_block_bytes(const nw_outline *outline)
{
    int64_t largest = 0;
    for (int64_t block = 0; block < outline->config.blocks; block++) {
        int64_t bytes = 0;
        for (int slot = 0; slot < NW_SLOTS; slot++)
            bytes += nw_resident_bytes(&outline->blocks[block].layouts[slot]);
        largest = nw_max(largest, bytes);
    }
    return largest;
}

int64_t nw_slice_rows(const nw_outline *outline, nw_outer table)
{
    enum { UNIT = 2048 };
    const nw_layout *layout = &outline->outer[table];
    int64_t rows = nw_largest_block_bytes(outline) / (layout->columns * nw_dtype_bytes(layout->dtype));
    return nw_max(rows / UNIT, 1) * UNIT;
}

const nw_settings *nw_matrix_settings(const nw_job *job, const char *name)
{
    for (int64_t rule = job->rule_count - 1; rule >= 0; rule--)
        if (fnmatch(job->rules[rule].pattern, name, 0) == 0)
            return &job->rules[rule].settings;
    return &job->settings;
}

static bool matches_any(const char *pattern, const nw_outline *outline)
{
    for (int64_t block = 0; block < outline->config.blocks; block++)
        for (int matrix = 0; matrix < NW_MATRICES; matrix++)
            if (outline->blocks[block].layouts[matrix].rows &&
                fnmatch(pattern, outline->blocks[block].names[matrix], 0) == 0)
                return true;
    return false;
}

nw_status nw_check_recipe(const nw_job *job, const nw_outline *outline)
{
    NW_TRY(nw_settings_check(&job->settings));
    for (int64_t rule = 0; rule < job->rule_count; rule++) {
        NW_TRY(nw_settings_check(&job->rules[rule].settings));
        if (!matches_any(job->rules[rule].pattern, outline))
            return nw_fail(NW_BAD_INPUT,
                           "the pattern '%s' matches no matrix of %s; it must match a whole name, "
                           "such as %s",
                           job->rules[rule].pattern, job->model, outline->blocks[0].names[NW_DOWN]);
    }
    bool warned = false;
    for (int64_t block = 0; block < outline->config.blocks; block++)
        for (int matrix = 0; matrix < NW_MATRICES; matrix++) {
            const nw_layout *dense = &outline->blocks[block].layouts[matrix];
            const char *name = outline->blocks[block].names[matrix];
            if (dense->encoding != NW_DENSE)
                return nw_fail(NW_BAD_INPUT, "%s: tensor %s is compressed already; give the dense model",
                               job->model, name);
            nw_layout packed =
                dense->rows ? nw_compressed_layout(dense, nw_matrix_settings(job, name)) : *dense;
            if (!warned && packed.encoding == NW_VQ &&
                2 * packed.centroids * packed.dim > packed.rows * nw_index_row_bytes(&packed)) {
                nw_warn(
                    "the codebook of %s outweighs its indices, so it takes %.2f bits per weight; a smaller "
                    "--dim suits matrices this small",
                    name, 8.0 * (double)nw_layout_bytes(&packed) / (double)(packed.rows * packed.columns));
                warned = true;
            }
        }
    return NW_OK;
}

bool nw_recipe_refines(const nw_job *job, const nw_outline *outline)
{
    for (int64_t block = 0; block < outline->config.blocks; block++)
        for (int matrix = 0; matrix < NW_MATRICES; matrix++) {
            const nw_settings *settings = nw_matrix_settings(job, outline->blocks[block].names[matrix]);
            if (outline->blocks[block].layouts[matrix].rows && settings->refine &&
                settings->method != NW_METHOD_DENSE)
                return true;
        }
    return false;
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
