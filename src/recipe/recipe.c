#include "recipe/recipe.h"

#include <fnmatch.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/numbers.h"
#include "encoding/scheme.h"
#include "export/gguf/mix.h"
#include "export/gguf/order.h"
#include "method/allocate/candidates.h"
#include "method/methods.h"
#include "recipe/schemes.h"

static bool prunes(const nw_settings *settings)
{
    return nw_methods[settings->method]->encoding == NW_SPARSE;
}

static bool is_for_mlx(const nw_settings *settings)
{
    return settings->method == NW_METHOD_SCHEME && settings->scheme != NW_NO_SCHEME &&
           nw_schemes[settings->scheme].is_mlx;
}

bool nw_keeps_mean_sparsity(const nw_recipe_options *options)
{
    return options->allocate && !nw_has_target(options) && prunes(&options->settings);
}

static nw_status check_allocation(const nw_recipe_options *options)
{
    const nw_settings *settings = &options->settings;
    const char *option = options->target_size       ? "--target-size"
                         : options->target_bits > 0 ? "--target-bits"
                                                    : "--allocate";
    if (options->target_size && options->target_bits > 0)
        return nw_fail(NW_BAD_INPUT, "give either --target-size or --target-bits, not both");
    if (!nw_candidates_of(settings->method)->list ||
        (settings->method == NW_METHOD_SCHEME && !is_for_mlx(settings)))
        return nw_fail(
            NW_BAD_INPUT,
            "%s works with --method gguf, vq and prune, not with %s; it also takes an MLX --scheme", option,
            settings->scheme == NW_NO_SCHEME ? nw_method_names[settings->method]
                                             : nw_scheme_names[settings->scheme]);
    if (prunes(settings) && settings->sparsity.group)
        return nw_fail(NW_BAD_INPUT,
                       "%s chooses each matrix's sparsity, which N:M fixes; give --sparsity as a fraction",
                       option);
    if (nw_has_target(options) && settings->method == NW_METHOD_GGUF &&
        (options->mix != NW_NO_MIX || settings->type != NW_NO_TYPE))
        return nw_fail(NW_BAD_INPUT,
                       "%s chooses the types, so give --method gguf in place of --type or --mix; a job "
                       "file's matrices can pin some",
                       option);
    return NW_OK;
}

nw_status nw_check_recipe_settings(const nw_recipe_options *options, const nw_settings *settings)
{
    NW_TRY(nw_allocates(options) ? check_allocation(options) : NW_OK);
    if (options->mix != NW_NO_MIX && options->settings.type != NW_NO_TYPE)
        return nw_fail(NW_BAD_INPUT,
                       "give either --type or --mix, not both; a job file's matrices can set some "
                       "types under a mix");
    bool is_left_open =
        settings->method == NW_METHOD_GGUF &&
        (options->mix != NW_NO_MIX || (nw_has_target(options) && settings == &options->settings));
    return is_left_open ? NW_OK : nw_settings_check(settings);
}

/* Without its layout. */
static nw_choice choice_for(const nw_recipe_options *options, const nw_config *config, int64_t block,
                            const nw_slot *matrix)
{
    int64_t rule = options->rule_count - 1;
    while (rule >= 0 && fnmatch(options->rules[rule].pattern, matrix->name, 0) != 0)
        rule--;
    nw_settings settings = rule >= 0 ? options->rules[rule].settings : options->settings;
    /* An MLX folder has this one dense, since mlx-lm would split it and round it again. */
    const bool is_spared = is_for_mlx(&settings) && strstr(matrix->name, ".kv_b_proj.");
    settings.method = is_spared ? NW_METHOD_DENSE : settings.method;
    settings.refine &= settings.method != NW_METHOD_DENSE;
    if (settings.method == NW_METHOD_GGUF && settings.type == NW_NO_TYPE)
        settings.type =
            options->mix == NW_NO_MIX ? NW_TYPE_F16 : nw_mix_matrix_type(options->mix, config, block, matrix);
    settings.tiling = nw_gguf_tiling(config, matrix);
    return (nw_choice){.settings = settings, .is_free = rule < 0 && !is_spared && nw_allocates(options)};
}

static nw_status check_pattern(const char *pattern, const nw_model *model)
{
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (int matrix = 0; matrix < shape->matrix_count; matrix++)
            if (fnmatch(pattern, shape->slots[matrix].name, 0) == 0)
                return NW_OK;
    return nw_fail(NW_BAD_INPUT,
                   "the pattern '%s' matches no matrix of %s; it must match a whole name, such as %s",
                   pattern, model->path, model->blocks->slots[model->blocks->matrix_count - 1].name);
}

bool nw_spare_source_blocks(const nw_layout *source, nw_settings *settings)
{
    if (source->encoding != NW_MXFP4 || settings->method != NW_METHOD_GGUF)
        return false;
    const nw_layout rounded = nw_compressed_layout(source, settings);
    if (nw_layout_bytes(&rounded) < nw_layout_bytes(source))
        return false;
    settings->method = NW_METHOD_DENSE;
    settings->refine = false;
    return true;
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

/* What is said once, after all matrices have been seen. */
typedef struct {
    bool warned_of_codebook;
    int64_t retyped; /* tensors whose width changed their type */
    const nw_slot *first_retyped;
    const nw_choice *its_choice;
    const nw_slot *undivided;        /* the first that its group does not divide */
    int64_t its_group, common_width; /* the greatest common divisor of the integer matrices' widths */
    int64_t grown;                   /* tensors that end up larger than their source */
    const nw_slot *first_grown;
    const nw_layout *its_result;
} findings;

static int64_t greatest_common_divisor(int64_t a, int64_t b)
{
    while (b > 0) {
        int64_t rest = a % b;
        a = b;
        b = rest;
    }
    return a;
}

/* Completes a choice that has its settings. */
static nw_status choose(const nw_slot *slot, nw_recipe *recipe, nw_choice *choice, findings *found)
{
    const nw_settings settings = choice->settings;
    if (nw_layout_widened(&slot->layout).encoding != NW_DENSE && slot->layout.encoding != NW_SPARSE)
        return nw_fail(
            NW_BAD_INPUT,
            "%s: tensor %s is compressed already; give the dense model, or one that is only pruned",
            recipe->model->path, slot->name);
    choice->layout = nw_compressed_layout(&slot->layout, &settings);
    recipe->refines |= settings.refine;
    if (choice->is_free)
        return NW_OK;
    found->warned_of_codebook = found->warned_of_codebook || warn_of_codebook(slot->name, &choice->layout);
    if (settings.method == NW_METHOD_GGUF && choice->layout.type != settings.type && found->retyped++ == 0) {
        found->first_retyped = slot;
        found->its_choice = choice;
    }
    /* A codebook that outgrows a dense matrix has had its warning. */
    if ((choice->layout.encoding != NW_VQ || nw_is_quantized_source(&slot->layout)) &&
        bits_of(&choice->layout) > bits_of(&slot->layout) && found->grown++ == 0) {
        found->first_grown = slot;
        found->its_result = &choice->layout;
    }
    if (settings.method == NW_METHOD_INTEGER) {
        found->common_width = greatest_common_divisor(found->common_width, slot->layout.columns);
        if (!found->undivided && slot->layout.columns % settings.group != 0) {
            found->undivided = slot;
            found->its_group = settings.group;
        }
    }
    return NW_OK;
}

static nw_status resolve_block(const nw_recipe_options *options, const nw_block_shape *shape,
                               nw_recipe *recipe, findings *found)
{
    nw_choice *choices = recipe->blocks[shape->index] = NW_NEW(&recipe->pool, nw_choice, shape->matrix_count);
    NW_TRY(nw_pool_status(&recipe->pool));
    for (int matrix = 0; matrix < shape->matrix_count; matrix++) {
        const nw_slot *slot = &shape->slots[matrix];
        choices[matrix] = choice_for(options, &recipe->model->config, shape->index, slot);
        if (!choices[matrix].is_free)
            nw_spare_source_blocks(&slot->layout, &choices[matrix].settings);
        NW_TRY(choose(slot, recipe, &choices[matrix], found));
    }
    return NW_OK;
}

static bool uses_mix(const nw_recipe_options *options)
{
    return options->mix != NW_NO_MIX && options->settings.method == NW_METHOD_GGUF;
}

static nw_gguf_type asked_type(const nw_recipe_options *options, const nw_model *model, nw_outer table)
{
    if (table == NW_HEAD)
        return options->head == NW_NO_TYPE && nw_head_is_embedding(model) ? options->embeddings
                                                                          : options->head;
    /* Some tied checkpoints hold the table twice. */
    return options->embeddings == NW_NO_TYPE && model->config.tied_head ? options->head : options->embeddings;
}

/* Whether it is one that can be compressed, which a tied embedding is only as the head. */
static bool is_table(const nw_model *model, nw_outer table)
{
    return table == NW_HEAD || (table == NW_EMBEDDING && !nw_head_is_embedding(model));
}

static nw_gguf_type table_type(const nw_recipe_options *options, const nw_model *model, nw_outer table,
                               bool *is_free)
{
    if (!is_table(model, table))
        return NW_NO_TYPE;
    const nw_gguf_type asked = asked_type(options, model, table);
    if (asked != NW_NO_TYPE || is_for_mlx(&options->settings) ||
        !(uses_mix(options) || nw_has_target(options)))
        return asked;
    *is_free = nw_allocates(options);
    if (!uses_mix(options))
        return NW_TYPE_F16;
    return table == NW_HEAD ? nw_mix_head_type(options->mix, &model->config)
                            : nw_mix_embedding_type(options->mix);
}

static nw_status resolve_outers(const nw_recipe_options *options, nw_recipe *recipe, findings *found)
{
    const nw_model *model = recipe->model;
    if (nw_head_is_embedding(model) && options->head != NW_NO_TYPE && options->embeddings != NW_NO_TYPE &&
        options->head != options->embeddings)
        nw_warn("the embedding table is also the head, so --head %s decides",
                nw_gguf_type_names[options->head]);
    for (nw_outer table = 0; table < NW_OUTERS; table++) {
        nw_settings settings = nw_settings_default();
        settings.type = table_type(options, model, table, &recipe->outer[table].is_free);
        settings.method = settings.type == NW_NO_TYPE ? NW_METHOD_DENSE : NW_METHOD_GGUF;
        if (settings.type == NW_NO_TYPE && is_table(model, table) && is_for_mlx(&options->settings))
            settings = options->settings;
        /* An embedding is looked up, so it has no input to take a Hessian of. */
        settings.refine = options->settings.refine && table == NW_HEAD && settings.method != NW_METHOD_DENSE;
        recipe->outer[table].settings = settings;
        NW_TRY(choose(&model->outer[table], recipe, &recipe->outer[table], found));
    }
    return NW_OK;
}

static void warn_of_growth(const findings *found)
{
    const nw_layout *from = &found->first_grown->layout, *to = found->its_result;
    const double weights = (double)(from->rows * from->columns);
    nw_warn("%lld tensor%s will be larger than in the source: %s goes from %.2f bits per weight (%s) to %.2f "
            "(%s)",
            (long long)found->grown, found->grown == 1 ? "" : "s", found->first_grown->name,
            bits_of(from) / weights, nw_encoding_of(from)->describe(from).text, bits_of(to) / weights,
            nw_encoding_of(to)->describe(to).text);
}

/* They are treated as the embeddings are. No sensitivity is measured for them, so a target gives them a type
 * that serves most sizes. */
static nw_status resolve_lookups(const nw_recipe_options *options, nw_recipe *recipe, findings *found)
{
    const nw_model *model = recipe->model;
    nw_settings settings = nw_settings_default();
    settings.type = options->embeddings != NW_NO_TYPE ? options->embeddings
                    : uses_mix(options)               ? nw_mix_embedding_type(options->mix)
                    : nw_has_target(options) && !is_for_mlx(&options->settings) ? NW_TYPE_Q4_K
                                                                                : NW_NO_TYPE;
    settings.method = settings.type == NW_NO_TYPE ? NW_METHOD_DENSE : NW_METHOD_GGUF;
    recipe->lookups = NW_NEW(&recipe->pool, nw_choice, model->lookup_count);
    NW_TRY(nw_pool_status(&recipe->pool));
    for (int part = 0; part < model->lookup_count; part++) {
        recipe->lookups[part].settings = settings;
        NW_TRY(choose(&model->lookups[part], recipe, &recipe->lookups[part], found));
    }
    return NW_OK;
}

static nw_status report_findings(const nw_model *model, const findings *found)
{
    if (found->undivided) {
        char groups[NW_MESSAGE_BYTES / 4] = "";
        for (int64_t group = nw_min(found->common_width, NW_MAX_BLOCK); group > 0; group--)
            if (found->common_width % group == 0)
                (void)snprintf(groups + strlen(groups), sizeof groups - strlen(groups), "%s%lld",
                               groups[0] ? ", " : "", (long long)group);
        return nw_fail(
            NW_BAD_INPUT,
            "%s: --group %lld does not divide the %lld columns of tensor %s; the groups that divide "
            "every width are %s",
            model->path, (long long)found->its_group, (long long)found->undivided->layout.columns,
            found->undivided->name, groups);
    }
    if (found->grown > 0)
        warn_of_growth(found);
    if (found->retyped > 0)
        nw_warn("%lld tensor%s a width that the blocks of the type asked for do not divide, and get%s the "
                "nearest "
                "type that fits: %s, with %lld columns, is %s instead of %s",
                (long long)found->retyped, found->retyped == 1 ? " has" : "s have",
                found->retyped == 1 ? "s" : "", found->first_retyped->name,
                (long long)found->first_retyped->layout.columns,
                nw_gguf_type_names[found->its_choice->layout.type],
                nw_gguf_type_names[found->its_choice->settings.type]);
    return NW_OK;
}

nw_status nw_recipe_resolve(const nw_recipe_options *options, const nw_model *model, nw_recipe *recipe)
{
    *recipe = (nw_recipe){.options = options, .model = model};
    NW_TRY(nw_check_recipe_settings(options, &options->settings));
    for (int64_t rule = 0; rule < options->rule_count; rule++) {
        NW_TRY(nw_check_recipe_settings(options, &options->rules[rule].settings));
        NW_TRY(check_pattern(options->rules[rule].pattern, model));
    }
    recipe->blocks = NW_NEW(&recipe->pool, nw_choice *, model->config.blocks);
    NW_TRY(nw_pool_status(&recipe->pool));
    findings found = {0};
    for (int64_t block = 0; block < model->config.blocks; block++)
        NW_TRY(resolve_block(options, &model->blocks[block], recipe, &found));
    NW_TRY(resolve_outers(options, recipe, &found));
    NW_TRY(resolve_lookups(options, recipe, &found));
    NW_TRY(nw_check_schemes(recipe));
    NW_TRY(report_findings(model, &found));
    if (options->stats && recipe->refines)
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

static const char *type_name(nw_gguf_type type)
{
    return type == NW_NO_TYPE ? NULL : nw_gguf_type_names[type];
}

json_t *nw_add_settings(json_t *object, const nw_settings *settings, const char *const *keys)
{
    const nw_sparsity *sparsity = &settings->sparsity;
    /* Only a codebook has fractions of a bit. */
    json_t *all =
        json_pack("{ss ss* ss sb ss* so sI sI sI ss ss so}", "method", nw_method_names[settings->method],
                  "scheme", settings->scheme == NW_NO_SCHEME ? NULL : nw_scheme_names[settings->scheme],
                  "normalize", nw_normalize_names[settings->normalize], "refine", settings->refine, "type",
                  type_name(settings->type), "bits",
                  settings->method == NW_METHOD_VQ ? json_real(settings->bits)
                                                   : json_integer((json_int_t)settings->bits),
                  "group", (json_int_t)settings->group, "dim", (json_int_t)settings->dim, "iterations",
                  (json_int_t)settings->iterations, "init", nw_init_names[settings->init], "schedule",
                  nw_schedule_names[settings->schedule], "sparsity",
                  sparsity->group ? json_sprintf("%d:%d", sparsity->keep, sparsity->group)
                                  : json_real(sparsity->fraction));
    int failed = !all;
    if (settings->method == NW_METHOD_SCHEME && !nw_schemes[settings->scheme].takes_group)
        json_object_del(all, "group");
    for (; *keys; keys++)
        failed |=
            json_object_get(all, *keys) ? json_object_set(object, *keys, json_object_get(all, *keys)) : 0;
    json_decref(all);
    if (failed)
        json_decref(object);
    return failed ? NULL : object;
}

static json_t *settings_json(const nw_settings *settings)
{
    return nw_add_settings(json_pack("{ss}", "method", nw_method_names[settings->method]), settings,
                           nw_methods[settings->method]->keys);
}

json_t *nw_recipe_json(const nw_recipe_options *options)
{
    json_t *recipe = settings_json(&options->settings), *rules = json_array();
    json_t *tables =
        json_pack("{ss* ss* ss* so* so* so* so* so*}", "mix",
                  options->mix == NW_NO_MIX ? NULL : nw_mix_names[options->mix], "embeddings",
                  type_name(options->embeddings), "head", type_name(options->head), "target-size",
                  options->target_size ? json_integer(options->target_size) : NULL, "target-bits",
                  options->target_bits > 0 ? json_real(options->target_bits) : NULL, "allocate",
                  options->allocate ? json_true() : NULL, "weighs-rows",
                  nw_weighs_rows(options) ? json_true() : NULL, "sensitivity-samples",
                  nw_needs_sensitivity(options) && options->sensitivity_samples
                      ? json_integer(options->sensitivity_samples)
                      : NULL);
    int failed = json_object_update(recipe, tables);
    json_decref(tables);
    for (int64_t rule = 0; rule < options->rule_count; rule++) {
        json_t *entry = settings_json(&options->rules[rule].settings);
        failed |= json_object_set_new(entry, "match", json_string(options->rules[rule].pattern));
        failed |= json_array_append_new(rules, entry);
    }
    if (options->rule_count > 0) {
        char *text = json_dumps(rules, JSON_SORT_KEYS);
        failed |= json_object_set_new(recipe, "matrices", text ? json_string(text) : NULL);
        free(text);
    }
    json_decref(rules);
    if (failed)
        json_decref(recipe);
    return failed ? NULL : recipe;
}

bool nw_recipe_refines_site(const nw_recipe *recipe, const nw_block_shape *shape, int site)
{
    bool refines = false;
    for (int matrix = 0; matrix < shape->sites[site].matrices; matrix++) {
        const nw_settings *settings =
            &recipe->blocks[shape->index][shape->sites[site].first_matrix + matrix].settings;
        refines |= settings->refine && settings->method != NW_METHOD_DENSE;
    }
    return refines;
}
