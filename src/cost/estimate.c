#include "cost/estimate.h"

#include <math.h>

#include "base/numbers.h"
#include "calibrate/calibrate.h"
#include "calibrate/sketch.h"
#include "method/compress.h"
#include "method/refine/damping.h"
#include "sweep/experts/spill_file.h"
#include "sweep/kept_inputs.h"

/* These are rough estimates. tests/bench/bench_7b.py and bench_70b.py compare their total with a real
 * run. The first two are in units of writing a byte
 * to fresh memory: reading and checking a byte of the model, and zstd and the file for a byte of the store.
 */
#define READ_COST_A_BYTE 3.0
#define WRITE_COST_A_BYTE 8.0
/* What one thread does while the rest wait, in its floating-point operations of GEMM: accepting a seed, the
 * first levels of a tree, and a row of a diagonal square. */
#define SERIAL_FLOPS_A_SEED 3e4
#define SERIAL_FLOPS_A_TREE_CENTROID 1.2e3
#define SERIAL_FLOPS_A_FACTORED_ROW 1.5e5
/* Of a calibration's time on one thread, as tests/bench/bench_threads.py measures it. */
#define SERIAL_SHARE_OF_CALIBRATING 5e-4

/* Each team holds a whole matrix in f32, so the ranks of one node take those above this size together. */
enum { LARGEST_FOR_TEAMS_ON_A_NODE = 8 << 20 };

nw_estimator nw_estimator_create(const nw_recipe *recipe, const nw_extent *extent, nw_pool *pool)
{
    const nw_model *model = recipe->model;
    nw_rates rates = nw_rates_typical(extent->threads);
    rates.flops *= extent->precision == NW_PRECISION_INT8 ? NW_TYPICAL_INT8_GAIN : 1;
    return (nw_estimator){.recipe = recipe,
                          .extent = extent,
                          .rates = rates,
                          .work = NW_NEW(pool, nw_matrix_work, model->most_matrices),
                          .site_seconds = NW_NEW(pool, double, model->most_sites),
                          .matrix_seconds = NW_NEW(pool, double, model->most_matrices)};
}

/* The first matrix of a site also bears the factorizations for the regression and the damping. */
static nw_matrix_work matrix_work(const nw_slot *matrix, const nw_choice *choice, bool is_first,
                                  const nw_extent *extent, const nw_rates *rates)
{
    nw_method_work work = nw_compress_matrix_work(&matrix->layout, &choice->settings);
    work.flops +=
        is_first ? pow(work.factored_rows, 3) / 3 + nw_damping_flops((int64_t)work.factored_rows) : 0;
    work.factored_rows *= is_first ? 2 : 1;
    /* A panel's owner also brings its square up to date, on all its threads. */
    const double a_row =
        SERIAL_FLOPS_A_FACTORED_ROW * extent->threads + NW_MOMENT_PANEL * (double)matrix->layout.columns;
    const double waited =
        a_row * work.factored_rows + extent->threads * (SERIAL_FLOPS_A_SEED * work.seeded_centroids +
                                                        SERIAL_FLOPS_A_TREE_CENTROID * work.tree_centroids);
    const bool fits = extent->ranks_sharing_memory <= 1 ||
                      matrix->layout.rows * matrix->layout.columns <= LARGEST_FOR_TEAMS_ON_A_NODE;
    /* Once the compressed model is followed, every rank needs each result, and holds a part of the moments.
     */
    return (nw_matrix_work){.waits = true,
                            .suits_team =
                                work.meets_often && fits && extent->windows[NW_FOLLOWED_STREAM] == 0,
                            .divided = nw_work_seconds_at(work, rates),
                            .repeated = waited / rates->product_flops};
}

nw_matrix_work *nw_work_of_block(const nw_estimator *estimator, int64_t block)
{
    const nw_recipe *recipe = estimator->recipe;
    nw_rates typical = nw_rates_typical(estimator->extent->threads);
    for (int matrix = 0; matrix < recipe->model->blocks[block].non_expert_matrices; matrix++)
        estimator->work[matrix] =
            matrix_work(&recipe->model->blocks[block].slots[matrix], &recipe->blocks[block][matrix],
                        nw_site_of(&recipe->model->blocks[block], matrix)->first_matrix == matrix,
                        estimator->extent, &typical);
    return estimator->work;
}

static void cost_compression(const nw_estimator *estimator, const nw_block_shape *shape, nw_block_cost *cost)
{
    const nw_choice *choices = estimator->recipe->blocks[shape->index];
    nw_matrix_work *typical = nw_work_of_block(estimator, shape->index);
    for (nw_wave wave;
         (wave = nw_next_wave(typical, shape->non_expert_matrices, estimator->extent->ranks, true)).count >
         0;) {
        double seconds = 0;
        for (int team = 0; team < wave.count; team++) {
            nw_matrix_work here =
                matrix_work(&shape->slots[wave.matrices[team]], &choices[wave.matrices[team]],
                            nw_site_of(shape, wave.matrices[team])->first_matrix == wave.matrices[team],
                            estimator->extent, &estimator->rates);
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
    const double flops = estimator->rates.flops / (1 + SERIAL_SHARE_OF_CALIBRATING * (extent->threads - 1));
    const double held_out_rounds = nw_rounds_of(extent, extent->held_out),
                 followed_rounds = held_out_rounds + nw_rounds_of(extent, followed - extent->held_out);
    const double rounds =
        followed_rounds +
        (estimator->reuses ? 0 : nw_rounds_of(extent, extent->windows[NW_DENSE_STREAM] - followed));
    /* The side of the squares on a Hessian's diagonal, which are worked out whole. */
    const double diagonal =
        nw_sums_in_integers(extent->precision, extent->length) ? NW_PANEL : NW_MOMENT_PANEL;
    for (int site = 0; site < shape->site_count; site++) {
        bool ends_model = site + 1 == shape->site_count && shape->index + 1 == model->config.blocks &&
                          !nw_recipe_compresses(estimator->recipe, NW_HEAD);
        bool passes_through = shape->sites[site].feeds_stream && (followed || !ends_model);
        double reaching = nw_flops_to_site(&model->config, shape, site, extent->length);
        double forward = reaching + (passes_through ? nw_flops_at_site(shape, site, extent->length) : 0);
        /* Elements of the moments: half a Hessian for every window, or less if it is sketched, and the cross
         * sum for a followed one. */
        const double width = (double)shape->sites[site].width,
                     fitted_rounds = followed_rounds - held_out_rounds,
                     other_rounds =
                         (rounds - followed_rounds) / nw_sketch_factor(extent, shape->sites[site].width);
        const double elements =
            followed ? width * ((fitted_rounds + other_rounds) * (width + diagonal) / 2 +
                                fitted_rounds * (double)nw_wanted_width(&model->config, &shape->sites[site]))
                     : 0;
        const double dense_rounds = estimator->reuses && shape->sites[site].feeds_stream ? 0 : rounds;
        estimator->site_seconds[site] =
            (dense_rounds * forward + followed_rounds * reaching + 2 * elements * (double)extent->length) /
            flops;
        cost->products += 2 * elements * (double)extent->length / flops;
        cost->calibrate += estimator->site_seconds[site];
        const int64_t to_keep = nw_kept_inputs_bytes(&model->config, shape, site, extent);
        const double kept = to_keep ? fmin(1, (double)estimator->kept_bytes / (double)to_keep) : 0;
        cost->follow += followed_rounds * (forward - kept * reaching) / flops;
        cost->replay += (dense_rounds + followed_rounds) * forward / flops;
    }
    cost->calibrate += cost->follow;
}

/* The experts are taken to be about as busy as each other. */
static void cost_experts(const nw_estimator *estimator, const nw_block_shape *shape, nw_block_cost *cost)
{
    const nw_extent *extent = estimator->extent;
    const nw_config *config = &estimator->recipe->model->config;
    const nw_mixture *mixture = &config->mixture;
    const double all = estimator->reuses ? 0 : (double)extent->windows[NW_DENSE_STREAM],
                 followed = (double)extent->windows[NW_FOLLOWED_STREAM];
    const double forward = nw_expert_flops(config, shape, extent->length), hidden = (double)config->hidden;
    const double inner = (double)(mixture->chosen * mixture->width + mixture->shared_width);
    const double inner_squares = (double)(mixture->chosen * mixture->width * mixture->width +
                                          mixture->shared_width * mixture->shared_width);
    const double moments = (double)extent->length *
                           (all * ((double)nw_routes_per_token(config) * hidden * hidden + inner_squares) +
                            followed * (inner_squares + 2 * hidden * inner));
    /* A followed token goes through the dense expert, two compressed matrices, and then all three. */
    const double calibrating = (all * forward + (followed > 0 ? followed * forward * 8 / 3 + moments : 0)) /
                               estimator->rates.flops / extent->ranks;
    const int team_size = (int)nw_max(extent->ranks / mixture->routed, 1);
    double compressing = 0;
    for (int matrix = shape->non_expert_matrices; matrix < shape->matrix_count; matrix++) {
        const nw_matrix_work work =
            matrix_work(&shape->slots[matrix], &estimator->recipe->blocks[shape->index][matrix],
                        nw_site_of(shape, matrix)->feeds_stream, extent, &estimator->rates);
        compressing += nw_work_seconds(&work, team_size) * team_size / extent->ranks;
    }
    cost->experts = calibrating + compressing;
    cost->calibrate += calibrating;
    cost->compress += compressing;
    cost->replay += (all + followed) * forward / estimator->rates.flops / extent->ranks;
}

nw_block_cost nw_cost_of_block(const nw_estimator *estimator, int64_t block)
{
    const nw_block_shape *shape = &estimator->recipe->model->blocks[block];
    const nw_extent *extent = estimator->extent;
    nw_block_cost cost = {.sites = estimator->site_seconds, .matrices = estimator->matrix_seconds};
    cost_calibration(estimator, shape, &cost);
    cost_compression(estimator, shape, &cost);
    if (shape->expert_count > 0)
        cost_experts(estimator, shape, &cost);
    int64_t input_bytes = 0, expert_bytes = 0, spilled_bytes = 0;
    for (int slot = 0; slot < shape->slot_count; slot++) {
        const nw_layout *dense = &shape->slots[slot].layout;
        input_bytes += nw_layout_bytes(dense);
        expert_bytes += nw_is_expert_matrix(shape, slot) ? nw_layout_bytes(dense) : 0;
        const int64_t output_bytes = nw_layout_bytes(
            slot < shape->matrix_count ? &estimator->recipe->blocks[block][slot].layout : dense);
        cost.output_bytes += output_bytes;
        spilled_bytes += nw_is_expert_matrix(shape, slot) ? output_bytes : 0;
    }
    /* The files take cycles from the coordinator's threads, and one thread's time if that is more. */
    double byte_rate = estimator->rates.sweep_bytes;
    const int64_t readers = estimator->serves_experts || !expert_bytes
                                ? 1
                                : nw_min(extent->ranks, estimator->recipe->model->config.mixture.routed);
    input_bytes -= expert_bytes - expert_bytes / readers;
    expert_bytes /= readers;
    if (estimator->reuses)
        input_bytes = expert_bytes = 0;
    double files =
        (READ_COST_A_BYTE * (double)input_bytes + WRITE_COST_A_BYTE * (double)cost.output_bytes) / byte_rate;
    double serial = (double)(input_bytes + cost.output_bytes) * extent->threads / byte_rate;
    cost.transfer = fmax(files, serial - cost.calibrate - cost.compress);
    cost.transfer += (double)expert_bytes * extent->threads / byte_rate; /* the ranks wait for them */
    /* And for the coordinator to put their results in scratch. */
    cost.transfer +=
        (double)spilled_bytes * extent->threads / byte_rate / (double)nw_min(extent->threads, NW_MAX_STRIPES);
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
            matrix_work(&model->outer[table], choice, true, estimator->extent, &estimator->rates);
        cost.compress += nw_work_seconds(&work, estimator->extent->ranks);
        cost.output_bytes += nw_layout_bytes(&choice->layout);
        input_bytes += nw_layout_bytes(&model->outer[table].layout);
    }
    for (int part = 0; part < model->lookup_count; part++) {
        const nw_choice *choice = &estimator->recipe->lookups[part];
        const nw_matrix_work work =
            matrix_work(&model->lookups[part], choice, true, estimator->extent, &estimator->rates);
        cost.compress += nw_work_seconds(&work, 1);
        cost.output_bytes += nw_layout_bytes(&choice->layout);
        input_bytes += nw_layout_bytes(&model->lookups[part].layout);
    }
    /* Both models' logits, of the held-out windows and as many others. */
    const nw_extent *extent = estimator->extent;
    cost.calibrate = 2 * 2 * (double)(nw_ceil_div(2 * extent->held_out, extent->ranks) * extent->length) *
                     (double)(model->config.vocabulary * model->config.hidden) / estimator->rates.flops;
    cost.transfer =
        (2 * READ_COST_A_BYTE * (double)input_bytes + WRITE_COST_A_BYTE * (double)cost.output_bytes) /
        estimator->rates.sweep_bytes;
    cost.total = cost.transfer + cost.calibrate + cost.compress;
    return cost;
}
