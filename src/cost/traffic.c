#include "cost/traffic.h"

#include "base/hash.h"
#include "base/numbers.h"
#include "calibrate/calibrate.h"
#include "method/compress.h"
#include "sweep/experts/experts.h"

/* Counting takes time for each rank, and past this many a rank's traffic hardly changes. */
enum { MOST_RANKS = 512 };

typedef struct {
    const nw_estimator *estimator;
    const nw_model *model;
    nw_extent extent;
    nw_cluster *counter;
    nw_traffic total;
    nw_pool pool;
} counting;

static void add(nw_traffic *total, nw_traffic more, double times)
{
    total->bytes += (int64_t)(times * (double)more.bytes);
    total->link_bytes += times * more.link_bytes;
    total->overlapped_bytes += times * more.overlapped_bytes;
    total->messages += times * more.messages;
}

/* Some of the ranks. If there is no memory for that, the pool says so. */
static nw_cluster *part_of(counting *work, int ranks, int ranks_per_node)
{
    nw_cluster *part = nw_cluster_counting(ranks, ranks_per_node, &work->pool);
    return part ? part : nw_cluster_alone();
}

/* Rounds over `windows`, in which each team fetches its window, makes a pass if there is a shape, and adds a
 * term to each sum that is not NULL. */
typedef struct {
    nw_range windows;
    const nw_block_shape *shape;
    int from, to;
    bool finishes;
    const nw_product_sum *sums[2];
    bool only_advances;
} rounds;

static void count_rounds(counting *work, rounds what)
{
    const int ranks = work->extent.ranks;
    const int64_t length = work->extent.length, end = what.windows.first + what.windows.count;
    for (int64_t first = what.windows.first; first < end;) {
        const nw_assignment assignment = nw_round_assignment(ranks, length, first, end);
        const int64_t alike = nw_max((end - first) / ranks, 1);
        if (assignment.in_teams) {
            nw_cluster *team = part_of(work, nw_role_of(ranks, assignment, 0).members, 1);
            nw_cluster_broadcast(team, NULL, 4 * length * work->model->config.hidden, 0);
            if (what.shape)
                nw_block_count_forward(team, &work->model->config, what.shape,
                                       &(nw_pass){.tokens = length, .from = what.from, .to = what.to},
                                       what.finishes, !what.only_advances);
            /* A team's ranks are on different nodes, and the others of a node use its link too. */
            nw_traffic traffic = nw_cluster_take_traffic(team);
            traffic.link_bytes *=
                ranks > work->extent.ranks_sharing_memory ? work->extent.ranks_sharing_memory : 0;
            add(&work->total, traffic, 1);
        }
        nw_cluster_count_times(work->counter, (double)alike);
        for (int sum = 0; sum < 2 && what.sums[sum]; sum++)
            nw_product_sum_count_adding(work->counter, what.sums[sum], assignment);
        nw_cluster_count_times(work->counter, 1);
        first += alike * assignment.items.count;
    }
}

static nw_moments moments_of(const counting *work, const nw_site *site)
{
    return nw_lay_out_moments(work->counter, &work->model->config, &work->extent, site, NW_COUNTING_POOL);
}

/* `dense` is the dense stream's pass. */
static void count_site(counting *work, const nw_site *site, rounds dense)
{
    const nw_moments moments = moments_of(work, site);
    const int64_t followed = work->extent.windows[NW_FOLLOWED_STREAM];
    dense.windows = (nw_range){followed, work->extent.windows[NW_DENSE_STREAM] - followed};
    dense.sums[0] = followed ? &moments.others : NULL;
    count_rounds(work, dense);
    dense.windows = (nw_range){0, followed};
    dense.sums[0] = &moments.followed;
    dense.sums[1] = &moments.cross;
    count_rounds(work, dense);
    count_rounds(work, (rounds){dense.windows, dense.shape, dense.from, dense.to, false, {0}, false});
}

static void count_matrix(nw_cluster *team, const nw_layout *dense, const nw_choice *choice,
                         const nw_moments *moments, bool everywhere)
{
    nw_compress_matrix_count(team, &(nw_problem){.settings = choice->settings,
                                                 .weights = &(nw_tensor){.layout = *dense},
                                                 .moments = moments,
                                                 .everywhere = everywhere});
}

static void count_waves(counting *work, const nw_block_shape *shape)
{
    const nw_recipe *recipe = work->estimator->recipe;
    const nw_choice *choices = recipe->blocks[shape->index];
    nw_matrix_work *list = nw_work_of_block(work->estimator, shape->index);
    for (nw_wave wave;
         (wave = nw_next_wave(list, shape->non_expert_matrices, work->extent.ranks, true)).count > 0;) {
        const int matrix = wave.matrices[0];
        const nw_moments moments = moments_of(work, nw_site_of(shape, matrix));
        nw_cluster *team =
            wave.count > 1 ? part_of(work, wave.ranks[0], work->extent.ranks_sharing_memory) : work->counter;
        count_matrix(team, &shape->slots[matrix].layout, &choices[matrix], &moments, recipe->refines);
        add(&work->total, nw_cluster_take_traffic(team), 1);
        for (int other = 1; other < wave.count; other++)
            nw_cluster_move(work->counter, NULL,
                            nw_layout_memory_bytes(&choices[wave.matrices[other]].layout), 1, 0);
    }
}

/* Leaves out what the ranks of a team send each other, where there are more ranks than experts. */
static void count_experts(counting *work, const nw_block_shape *shape, bool goes_on)
{
    const nw_config *config = &work->model->config;
    const nw_extent *extent = &work->extent;
    for (int matrix = shape->non_expert_matrices; matrix < shape->matrix_count; matrix++) {
        const int team = (matrix - shape->non_expert_matrices) / NW_EXPERT_MATRICES % extent->ranks;
        nw_cluster_move(work->counter, NULL, nw_layout_memory_bytes(&shape->slots[matrix].layout), 0, team);
        nw_cluster_move(work->counter, NULL,
                        nw_layout_memory_bytes(&work->estimator->recipe->blocks[shape->index][matrix].layout),
                        team, 0);
    }
    const int64_t followed = extent->windows[NW_FOLLOWED_STREAM] * extent->length;
    nw_count_dispatch(work->counter, config, extent->windows[NW_DENSE_STREAM] * extent->length,
                      &(nw_dispatch_request){.adds = goes_on});
    nw_count_dispatch(work->counter, config, followed, &(nw_dispatch_request){.compares = true});
    nw_count_dispatch(work->counter, config, goes_on ? followed : 0, &(nw_dispatch_request){.adds = true});
}

static void count_block(counting *work, const nw_block_shape *shape)
{
    const nw_range followed = {0, work->extent.windows[NW_FOLLOWED_STREAM]};
    const bool goes_on = shape->index + 1 < work->model->config.blocks ||
                         nw_recipe_compresses(work->estimator->recipe, NW_HEAD);
    const int last = shape->site_count - 1;
    for (int slot = 0; slot < shape->slot_count; slot++)
        if (!nw_is_expert_matrix(shape, slot))
            nw_count_loading(work->counter, &shape->slots[slot].layout);
    if (followed.count == 0)
        count_rounds(
            work, (rounds){{0, work->extent.windows[NW_DENSE_STREAM]}, shape, 0, last, goes_on, {0}, false});
    for (int site = 0; site <= last && followed.count > 0; site++) {
        const bool feeds = shape->sites[site].feeds_stream;
        rounds pass = {followed, shape, nw_sublayer_of(shape, site)->first_site, site, feeds, {0}, false};
        count_site(work, &shape->sites[site], pass);
        const nw_moments moments = moments_of(work, &shape->sites[site]);
        if (shape->sites[site].matrices == 0 || nw_recipe_refines_site(work->estimator->recipe, shape, site))
            nw_site_hessian_count(work->counter, &moments);
        pass.only_advances = true;
        if (feeds && (site < last || goes_on))
            count_rounds(work, pass);
    }
    for (int total = 0; total < (followed.count ? shape->site_count : 1); total++)
        nw_cluster_sum_exact(work->counter, NULL, work->model->most_features);
    count_waves(work, shape);
    if (shape->expert_count > 0)
        count_experts(work, shape, goes_on);
}

static void count_outers(counting *work)
{
    const nw_recipe *recipe = work->estimator->recipe;
    const nw_site site = nw_head_site(&work->model->config);
    const nw_extent *extent = &work->extent;
    nw_cluster_broadcast(work->counter, NULL, 4 * extent->windows[NW_DENSE_STREAM] * extent->length, 0);
    for (nw_outer table = NW_EMBEDDING; extent->length > 0 && table <= NW_POSITIONS; table++)
        nw_count_loading(work->counter, &work->model->outer[table].layout);
    if (nw_recipe_compresses(recipe, NW_HEAD) && extent->length > 0) {
        count_site(work, &site, (rounds){0});
        nw_cluster_sum_exact(work->counter, NULL, work->model->most_features);
    }
    nw_moments moments = moments_of(work, &site);
    moments.cross.rows = nw_head_is_embedding(work->model) ? 0 : moments.cross.rows;
    if (nw_recipe_compresses(recipe, NW_HEAD) && recipe->outer[NW_HEAD].settings.refine)
        nw_site_hessian_count(work->counter, &moments);
    for (nw_outer table = 0; table < NW_OUTERS; table++) {
        const int64_t rows = work->model->outer[table].layout.rows, step = nw_table_slice_rows(work->model);
        for (int64_t first = 0; nw_recipe_compresses(recipe, table) && first < rows; first += step) {
            nw_layout slice = work->model->outer[table].layout;
            slice.rows = nw_min(step, rows - first);
            nw_count_loading(work->counter, &slice);
            count_matrix(work->counter, &slice, &recipe->outer[table], &moments, false);
        }
    }
}

/* Blocks with the same one have the same traffic. */
static uint64_t signature_of(const counting *work, int64_t block)
{
    const nw_block_shape *shape = &work->model->blocks[block];
    uint64_t hash = block + 1 == work->model->config.blocks;
    for (int matrix = 0; matrix < shape->matrix_count; matrix++) {
        const nw_choice *choice = &work->estimator->recipe->blocks[block][matrix];
        const int64_t facts[] = {nw_layout_bytes(&shape->slots[matrix].layout),
                                 nw_layout_bytes(&choice->layout),
                                 choice->layout.columns,
                                 choice->settings.method,
                                 choice->settings.refine,
                                 choice->settings.iterations};
        hash = nw_hash(facts, sizeof facts, hash);
    }
    return hash;
}

nw_status nw_count_traffic(const nw_estimator *estimator, nw_traffic *traffic)
{
    counting work = {.estimator = estimator, .model = estimator->recipe->model, .extent = *estimator->extent};
    const int64_t blocks = work.model->config.blocks;
    *traffic = (nw_traffic){0};
    if (work.extent.ranks == 1)
        return NW_OK;
    work.extent.ranks = (int)nw_min(work.extent.ranks, MOST_RANKS);
    work.counter = nw_cluster_counting(work.extent.ranks, work.extent.ranks_sharing_memory, &work.pool);
    uint64_t *signatures = NW_NEW(&work.pool, uint64_t, blocks);
    nw_traffic *counted = NW_NEW(&work.pool, nw_traffic, blocks + 1);
    for (int64_t block = 0; block <= blocks && !work.pool.failed; block++) {
        int64_t like = block < blocks ? 0 : block;
        if (block < blocks)
            signatures[block] = signature_of(&work, block);
        while (like < block && signatures[like] != signatures[block])
            like++;
        if (like == block) {
            work.total = (nw_traffic){0};
            if (block < blocks)
                count_block(&work, &work.model->blocks[block]);
            else
                count_outers(&work);
            add(&work.total, nw_cluster_take_traffic(work.counter), 1);
            counted[block] = work.total;
        }
        add(traffic, counted[like], 1);
    }
    const nw_status status = nw_pool_status(&work.pool);
    nw_pool_free(&work.pool);
    return status;
}
