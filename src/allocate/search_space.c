#include "allocate/search_space.h"

#include <math.h>

#include "export/gguf/architecture.h"
#include "method/compress.h"
#include "store/huggingface/experts.h"

/* A GGUF stacks a unit's experts, as MLX does, so one that is `pinned` takes the rest along. Returns how many
 * there are. */
static int list_candidates(nw_settings base, int64_t columns, const nw_choice *pinned,
                           nw_settings *candidates)
{
    if (!pinned || (base.method != NW_METHOD_GGUF && base.method != NW_METHOD_SCHEME))
        return nw_candidates_of(base.method)->list(base, columns, candidates);
    if (base.method == NW_METHOD_SCHEME) {
        base = pinned->settings;
    } else {
        base.method = pinned->layout.encoding == NW_GGUF ? NW_METHOD_GGUF : NW_METHOD_DENSE;
        base.type = pinned->layout.type;
    }
    base.refine &= base.method != NW_METHOD_DENSE;
    candidates[0] = base;
    return 1;
}

/* All the candidates that would keep the source's blocks become one. Returns how many are left. */
static int merge_spared(const nw_layout *source, nw_settings *candidates, int count)
{
    int left = 0, spared = 0;
    for (int at = 0; at < count; at++)
        if (!nw_spare_source_blocks(source, &candidates[at]) || spared++ == 0)
            candidates[left++] = candidates[at];
    return left;
}

static nw_choice *choice_of(const nw_search_space *space, int64_t block, int matrix)
{
    return block < 0 ? &space->recipe->outer[matrix] : &space->recipe->blocks[block][matrix];
}

/* The matrix of the same unit that follows, or -1. */
static int next_in_unit(const nw_search_space *space, int64_t block, int matrix)
{
    const nw_block_shape *shape = block < 0 ? NULL : &space->recipe->model->blocks[block];
    const int next = matrix + nw_expert_matrix_count(&space->recipe->model->config);
    return shape && shape->slots[matrix].expert && next < shape->matrix_count && shape->slots[next].expert
               ? next
               : -1;
}

static int64_t cost_of(const nw_search_space *space, const nw_tensor_group *group, const nw_layout *layout)
{
    return group->members * (space->counts_weights ? layout->kept : group->copies * nw_layout_bytes(layout));
}

static void add_group(nw_search_space *space, int64_t block, int matrix, const nw_slot *slot)
{
    nw_tensor_group group = {.block = block, .slot = slot, .copies = 1};
    const nw_choice *pinned = NULL;
    for (int member = matrix; member >= 0; member = next_in_unit(space, block, member))
        if (!choice_of(space, block, member)->is_free)
            pinned = choice_of(space, block, member);
        else if (group.members++ == 0)
            group.matrix = member;
    if (group.members == 0)
        return;
    const nw_model *model = space->recipe->model;
    if (block < 0 && space->recipe->options->settings.method == NW_METHOD_GGUF && nw_head_is_embedding(model))
        group.copies += nw_gguf_needs_head(&model->config);
    nw_settings listed[NW_MOST_CANDIDATES];
    const nw_settings base = choice_of(space, block, group.matrix)->settings;
    int count = list_candidates(base, slot->layout.columns, pinned, listed);
    if (block >= 0)
        count = merge_spared(&slot->layout, listed, count);
    group.settings = nw_pool_copy(&space->pool, listed, (size_t)count * sizeof *listed);
    nw_item item = {NW_NEW(&space->pool, nw_candidate, count), count, 0};
    for (int candidate = 0; item.candidates && candidate < count; candidate++) {
        const nw_layout layout = nw_compressed_layout(&slot->layout, &listed[candidate]);
        item.candidates[candidate].cost = cost_of(space, &group, &layout);
    }
    space->groups[space->count] = group;
    space->items[space->count++] = item;
}

nw_status nw_search_space_create(nw_recipe *recipe, nw_search_space *space)
{
    const nw_model *model = recipe->model;
    const int64_t most = nw_sensitivity_create(model, &NW_COUNTING_POOL).count;
    *space = (nw_search_space){.recipe = recipe, .counts_weights = nw_keeps_mean_sparsity(recipe->options)};
    space->groups = NW_NEW(&space->pool, nw_tensor_group, most);
    space->items = NW_NEW(&space->pool, nw_item, most);
    NW_TRY(nw_pool_status(&space->pool));
    for (nw_outer table = 0; table < NW_OUTERS; table++)
        add_group(space, -1, table, &model->outer[table]);
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (int matrix = 0; matrix < shape->matrix_count; matrix++) {
            if (shape->slots[matrix].expert <= 1)
                add_group(space, shape->index, matrix, &shape->slots[matrix]);
        }
    return nw_pool_status(&space->pool);
}

/* Of one matrix, which bears an even share of its unit's. */
static double loss_of(const nw_search_space *space, const nw_sensitivity *sensitivity, int64_t block,
                      int matrix, const nw_settings *settings)
{
    const nw_model *model = space->recipe->model;
    const nw_slot *slot = block < 0 ? &model->outer[matrix] : &model->blocks[block].slots[matrix];
    const nw_layout layout = nw_compressed_layout(&slot->layout, settings);
    const double loss =
        nw_candidates_of(settings->method)
            ->loss(nw_unit_of(sensitivity, block, matrix)->trials[settings->refine], settings, &layout);
    return fmin(loss, NW_IMPOSSIBLE_LOSS) / (double)(slot->expert ? model->config.mixture.routed : 1);
}

/* The trials rank matrices only roughly for pruning, so a sparsity stays nearer the mean than they would have
 * it. */
static double pull_to_mean(const nw_search_space *space, const nw_settings *settings)
{
    return space->counts_weights ? pow((1 - space->recipe->options->settings.sparsity.fraction) /
                                           (1 - settings->sparsity.fraction),
                                       2)
                                 : 1;
}

void nw_search_space_price(nw_search_space *space, const nw_sensitivity *sensitivity)
{
    const nw_model *model = space->recipe->model;
    for (int64_t at = 0; at < space->count; at++) {
        const nw_tensor_group *group = &space->groups[at];
        for (int candidate = 0; candidate < space->items[at].count; candidate++)
            space->items[at].candidates[candidate].loss =
                (double)group->members * pull_to_mean(space, &group->settings[candidate]) *
                loss_of(space, sensitivity, group->block, group->matrix, &group->settings[candidate]);
    }
    space->pinned_loss = 0;
    for (int64_t block = -1; block < model->config.blocks; block++)
        for (int matrix = 0; matrix < (block < 0 ? NW_OUTERS : model->blocks[block].matrix_count); matrix++)
            if (!choice_of(space, block, matrix)->is_free)
                space->pinned_loss +=
                    loss_of(space, sensitivity, block, matrix, &choice_of(space, block, matrix)->settings);
}

int64_t nw_search_space_recipe_cost(const nw_search_space *space)
{
    int64_t cost = 0;
    for (const nw_tensor_group *group = space->groups; group < space->groups + space->count; group++)
        cost += cost_of(space, group, &choice_of(space, group->block, group->matrix)->layout);
    return cost;
}

static nw_choice chosen(const nw_search_space *space, int64_t group)
{
    const nw_settings *settings = &space->groups[group].settings[space->items[group].chosen];
    return (nw_choice){*settings, nw_compressed_layout(&space->groups[group].slot->layout, settings), true};
}

int64_t nw_search_space_bytes(const nw_search_space *space)
{
    int64_t bytes = 0;
    for (int64_t at = 0; at < space->count; at++) {
        const nw_choice choice = chosen(space, at);
        bytes += space->groups[at].members * space->groups[at].copies * nw_layout_bytes(&choice.layout);
    }
    return bytes;
}

void nw_search_space_apply(const nw_search_space *space)
{
    const nw_model *model = space->recipe->model;
    for (int64_t at = 0; at < space->count; at++) {
        const int64_t block = space->groups[at].block;
        for (int member = space->groups[at].matrix; member >= 0;
             member = next_in_unit(space, block, member)) {
            nw_choice *choice = choice_of(space, block, member);
            const nw_slot *slot = block < 0 ? &model->outer[member] : &model->blocks[block].slots[member];
            if (!choice->is_free)
                continue;
            choice->settings = chosen(space, at).settings;
            choice->layout = nw_compressed_layout(&slot->layout, &choice->settings);
        }
    }
}

/* A shell pattern for the name, with any expert's number in it. */
static json_t *pattern_of(const nw_slot *slot)
{
    const nw_expert_number number = nw_experts_find_number(slot->name);
    char pattern[2 * NW_NAME_BYTES], *end = pattern;
    for (int at = 0; slot->name[at]; at++) {
        if (at >= number.start && at < number.end) {
            end += at == number.start ? sprintf(end, "*") : 0;
            continue;
        }
        end += sprintf(end, strchr("*?[\\", slot->name[at]) ? "\\%c" : "%c", slot->name[at]);
    }
    return json_string(pattern);
}

json_t *nw_search_space_entry(const nw_search_space *space, int64_t group, int candidate)
{
    const nw_tensor_group *own = &space->groups[group];
    const nw_settings *settings = &own->settings[candidate];
    if (own->block < 0)
        return json_pack("{ss ss}", "table", own->matrix == NW_HEAD ? "head" : "embeddings", "type",
                         nw_gguf_type_names[settings->type]);
    json_t *entry = json_pack("{so}", "match", pattern_of(own->slot));
    return nw_add_settings(entry, settings, nw_candidates_of(settings->method)->chosen_keys);
}
