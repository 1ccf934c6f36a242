#include "recipe/schemes.h"

#include "encoding/encoding.h"
#include "encoding/scheme.h"

static bool divides_every_width(const nw_recipe *recipe, nw_scheme_id scheme, int64_t group)
{
    const nw_model *model = recipe->model;
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (int matrix = 0; matrix < shape->matrix_count; matrix++) {
            const nw_layout *layout = &recipe->blocks[shape->index][matrix].layout;
            if (layout->encoding == NW_SCHEME && layout->scheme == scheme && layout->columns % group != 0)
                return false;
        }
    return !nw_schemes[scheme].is_mlx || model->config.hidden % group == 0;
}

static const char *remedy_for(const nw_recipe *recipe, nw_scheme_id scheme)
{
    if (nw_schemes[scheme].is_mlx)
        return divides_every_width(recipe, scheme, 64)   ? "--group 64"
               : divides_every_width(recipe, scheme, 32) ? "--group 32"
                                                         : "--mix Q4_K_M, for llama.cpp,";
    return nw_schemes[scheme].bits == 4 &&
                   divides_every_width(recipe, scheme, nw_schemes[NW_SCHEME_NVFP4A16].group)
               ? "--scheme NVFP4A16"
               : "--scheme FP8_DYNAMIC";
}

static nw_status check_width(const nw_recipe *recipe, const nw_slot *slot, const nw_layout *layout)
{
    if (layout->encoding != NW_SCHEME || layout->columns % layout->group == 0)
        return NW_OK;
    return nw_fail(
        NW_BAD_INPUT,
        "%s: --scheme %s has groups of %d columns, which do not divide the %lld of tensor %s; %s would work",
        recipe->model->path, nw_scheme_names[layout->scheme], layout->group, (long long)layout->columns,
        slot->name, remedy_for(recipe, layout->scheme));
}

/* Servers join the matrices that read one input in a layer, and so do our passes. */
static nw_status check_inputs(const nw_recipe *recipe, const nw_block_shape *shape, int matrix)
{
    const int first = nw_site_of(shape, matrix)->first_matrix;
    const nw_layout *own = &recipe->blocks[shape->index][matrix].layout,
                    *other = &recipe->blocks[shape->index][first].layout;
    if (nw_inputs_of(own) == nw_inputs_of(other) &&
        (nw_inputs_of(own) == NW_EXACT_INPUTS || own->scheme == other->scheme))
        return NW_OK;
    return nw_fail(NW_BAD_INPUT,
                   "%s: tensors %s (%s) and %s (%s) read one input, which their schemes would round "
                   "differently; give them the same",
                   recipe->model->path, shape->slots[first].name, nw_encoding_of(other)->describe(other).text,
                   shape->slots[matrix].name, nw_encoding_of(own)->describe(own).text);
}

nw_status nw_check_schemes(const nw_recipe *recipe)
{
    const nw_model *model = recipe->model;
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (int matrix = 0; matrix < shape->matrix_count; matrix++) {
            NW_TRY(check_width(recipe, &shape->slots[matrix], &recipe->blocks[shape->index][matrix].layout));
            NW_TRY(check_inputs(recipe, shape, matrix));
        }
    for (nw_outer table = 0; table < NW_OUTERS; table++)
        NW_TRY(check_width(recipe, &model->outer[table], &recipe->outer[table].layout));
    return NW_OK;
}

bool nw_needs_input_peaks(const nw_recipe *recipe)
{
    const nw_model *model = recipe->model;
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (int matrix = 0; matrix < shape->matrix_count; matrix++)
            if (nw_inputs_of(&recipe->blocks[shape->index][matrix].layout) == NW_E2M1_INPUTS)
                return true;
    return false;
}

void nw_follow_scheme(nw_settings *settings, bool has_group)
{
    const nw_scheme_row *scheme = &nw_schemes[settings->scheme];
    settings->method = scheme->encoding == NW_INTEGER ? NW_METHOD_INTEGER : NW_METHOD_SCHEME;
    settings->bits = scheme->bits;
    if (!has_group || !scheme->takes_group)
        settings->group = scheme->takes_group ? scheme->group : nw_settings_default().group;
}
