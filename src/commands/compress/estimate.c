#include "commands/compress/estimate.h"

#include <math.h>

#include "base/numbers.h"
#include "commands/compress/calibrate.h"
#include "method/compress.h"

/* Assumed, not measured: a rank's link to the others, as of 40 Gbit/s InfiniBand. */
#define NETWORK_BYTES_A_SECOND 5e9

/* The next four are rough estimates. tests/bench/bench_7b.py and bench_70b.py compare the total that they
 * give with a real run, and docs/performance.md has the outcome. The first two are in units of writing a byte
 * to fresh memory: reading and checking a byte of the model, and zstd and the file for a byte of the store.
 */
#define READ_COST_A_BYTE 3.0
#define WRITE_COST_A_BYTE 8.0
/* These are in nearest-centroid searches of one thread: K-means++ seeding, and one iteration's tree. */
#define SEEDING_COST_A_CENTROID 50.0
#define TREE_COST_A_CENTROID 1.0

enum {
    ALL_REDUCE_TRAFFIC = 4,    /* a rank sends twice the array's size, and receives as much */
    FOLD_BYTES_A_FLOAT = 2 * 4 /* a term of the moments is sent once and received once */
};

nw_estimator nw_estimator_create(const nw_recipe *recipe, const nw_extent *extent, nw_pool *pool)
{
    const nw_model *model = recipe->model;
    return (nw_estimator){.recipe = recipe,
                          .extent = extent,
                          .rates = nw_rates_typical(extent->threads),
                          .work = NW_NEW(pool, nw_matrix_work, model->most_matrices),
                          .site_seconds = NW_NEW(pool, double, model->most_sites),
                          .matrix_seconds = NW_NEW(pool, double, model->most_matrices)};
}

/* Adds what the coordinator sends or receives to *sent_bytes. */
static nw_matrix_work matrix_work(const nw_slot *matrix, const nw_choice *choice, const nw_extent *extent,
                                  const nw_rates *rates, int64_t *sent_bytes)
{
    const nw_method_work work = nw_compress_matrix_work(&matrix->layout, &choice->settings);
    const double repeated_searches = SEEDING_COST_A_CENTROID * work.seeded_centroids +
                                     TREE_COST_A_CENTROID * work.tree_centroids / sqrt(extent->threads);
    if (work.weights > 0)
        *sent_bytes += nw_layout_memory_bytes(&choice->layout) + work.sent_bytes;
    /* Once the compressed model is followed, every rank needs each result, and holds a part of the moments.
     */
    return (nw_matrix_work){.waits = true,
                            .suits_team = work.meets_often && extent->windows[NW_FOLLOWED_STREAM] == 0,
                            .divided = work.flops / rates->product_flops + work.weights / rates->weights +
                                       work.searches / rates->subvectors,
                            .repeated = repeated_searches * extent->threads / rates->subvectors};
}

nw_matrix_work *nw_work_of_block(const nw_estimator *estimator, int64_t block)
{
    const nw_recipe *recipe = estimator->recipe;
    nw_rates typical = nw_rates_typical(estimator->extent->threads);
    int64_t sent_bytes = 0;
    for (int matrix = 0; matrix < recipe->model->blocks[block].matrix_count; matrix++)
        estimator->work[matrix] =
            matrix_work(&recipe->model->blocks[block].slots[matrix], &recipe->blocks[block][matrix],
                        estimator->extent, &typical, &sent_bytes);
    return estimator->work;
}

static void cost_compression(const nw_estimator *estimator, const nw_block_shape *shape, nw_block_cost *cost)
{
    const nw_choice *choices = estimator->recipe->blocks[shape->index];
    nw_matrix_work *typical = nw_work_of_block(estimator, shape->index);
    for (nw_wave wave;
         (wave = nw_next_wave(typical, shape->matrix_count, estimator->extent->ranks, true)).count > 0;) {
        double seconds = 0;
        for (int team = 0; team < wave.count; team++) {
            nw_matrix_work here =
                matrix_work(&shape->slots[wave.matrices[team]], &choices[wave.matrices[team]],
                            estimator->extent, &estimator->rates, &cost->sent_bytes);
            seconds = fmax(seconds, nw_work_seconds(&here, wave.ranks[team]));
        }
        for (int team = 0; team < wave.count; team++)
            estimator->matrix_seconds[wave.matrices[team]] = seconds / wave.count;
        cost->compress += seconds;
    }
}

static void cost_calibration(const nw_estimator *estimator, const nw_block_shape *shape, nw_block_cost *cost)
{
    const nw_extent *extent = estimator->extent;
    const nw_model *model = estimator->recipe->model;
    int64_t followed = extent->windows[NW_FOLLOWED_STREAM];
    double flops = estimator->rates.flops, followed_rounds = (double)nw_ceil_div(followed, extent->ranks);
    double rounds =
        followed_rounds + (double)nw_ceil_div(extent->windows[NW_DENSE_STREAM] - followed, extent->ranks);
    for (int site = 0; site < shape->site_count; site++) {
        bool ends_model = site + 1 == shape->site_count && shape->index + 1 == model->config.blocks &&
                          !nw_recipe_compresses(estimator->recipe, NW_HEAD);
        bool passes_through = shape->sites[site].feeds_stream && (followed || !ends_model);
        double reaching = nw_flops_to_site(&model->config, shape, site, extent->length);
        double forward = reaching + (passes_through ? nw_flops_at_site(shape, site, extent->length) : 0);
        /* Elements of the moments: half a Hessian for every window, and the aims for a followed one. */
        double width = (double)shape->sites[site].width;
        double elements = followed ? width * (rounds * (width + NW_MOMENT_PANEL) / 2 +
                                              followed_rounds * (double)model->config.hidden)
                                   : 0;
        estimator->site_seconds[site] =
            (rounds * forward + followed_rounds * reaching + 2 * elements * (double)extent->length) / flops;
        cost->follow += followed_rounds * forward / flops;
        cost->calibrate += estimator->site_seconds[site] + followed_rounds * forward / flops;
        cost->replay += (rounds + followed_rounds) * forward / flops;
        cost->sent_bytes += (int64_t)(FOLD_BYTES_A_FLOAT * elements);
    }
    cost->sent_bytes += rounds > 0 ? ALL_REDUCE_TRAFFIC * nw_statistics_bytes(model) : 0;
}

nw_block_cost nw_cost_of_block(const nw_estimator *estimator, int64_t block)
{
    const nw_block_shape *shape = &estimator->recipe->model->blocks[block];
    const nw_extent *extent = estimator->extent;
    nw_block_cost cost = {.sites = estimator->site_seconds, .matrices = estimator->matrix_seconds};
    cost_calibration(estimator, shape, &cost);
    cost_compression(estimator, shape, &cost);
    int64_t input_bytes = 0;
    for (int slot = 0; slot < shape->slot_count; slot++) {
        const nw_layout *dense = &shape->slots[slot].layout;
        input_bytes += nw_layout_bytes(dense);
        cost.output_bytes += nw_layout_bytes(
            slot < shape->matrix_count ? &estimator->recipe->blocks[block][slot].layout : dense);
    }
    cost.sent_bytes = extent->ranks > 1 ? cost.sent_bytes + input_bytes : 0;
    /* The files take cycles from the coordinator's threads, and one thread's time if that is more. */
    double byte_rate = estimator->rates.sweep_bytes;
    double files =
        (READ_COST_A_BYTE * (double)input_bytes + WRITE_COST_A_BYTE * (double)cost.output_bytes) / byte_rate;
    double serial = (double)(input_bytes + cost.output_bytes) * extent->threads / byte_rate;
    cost.transfer = fmax(files, serial - cost.calibrate - cost.compress) +
                    (double)cost.sent_bytes / NETWORK_BYTES_A_SECOND;
    cost.replay += cost.transfer / 2;
    cost.total = cost.transfer + cost.calibrate + cost.compress;
    return cost;
}

nw_block_cost nw_cost_of_outers(const nw_estimator *estimator)
{
    const nw_model *model = estimator->recipe->model;
    nw_block_cost cost = {0};
    int64_t input_bytes = 0;
    for (nw_outer table = 0; table < NW_OUTERS; table++) {
        const nw_choice *choice = &estimator->recipe->outer[table];
        if (table == NW_EMBEDDING && nw_head_is_embedding(model))
            continue;
        nw_matrix_work work =
            matrix_work(&model->outer[table], choice, estimator->extent, &estimator->rates, &cost.sent_bytes);
        cost.compress += nw_work_seconds(&work, estimator->extent->ranks);
        cost.output_bytes += nw_layout_bytes(&choice->layout);
        input_bytes += nw_layout_bytes(&model->outer[table].layout);
    }
    cost.sent_bytes = estimator->extent->ranks > 1 ? cost.sent_bytes : 0;
    cost.transfer =
        (2 * READ_COST_A_BYTE * (double)input_bytes + WRITE_COST_A_BYTE * (double)cost.output_bytes) /
        estimator->rates.sweep_bytes;
    cost.total = cost.transfer + cost.compress;
    return cost;
}
