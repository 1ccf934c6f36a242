#include "commands/compress/estimate.h"

#include <math.h>

#include "base/numbers.h"
#include "commands/compress/calibrate.h"
#include "method/compress.h"
#include "method/refine/refine.h"

/* Assumed: a rank's link to the others. */
#define NETWORK_BYTES_A_SECOND 5e9
/* What reading and checking a byte, and packing and writing one, cost beside writing one to fresh memory. */
#define READ_COST 3.0
#define WRITE_COST 8.0

/* What every rank repeats for each centroid, in searches of one thread: seeding, and an iteration's tree. */
#define SEEDING_COST 50.0
#define TREE_COST 1.0

static double weights_of(const nw_layout *layout)
{
    return (double)layout->rows * (double)layout->columns;
}

static bool is_refined(const nw_settings *settings)
{
    return settings->refine && settings->method != NW_METHOD_DENSE;
}

static nw_matrix_work matrix_work(const nw_layout *dense, const nw_settings *settings,
                                  const nw_extent *extent, const nw_rates *rates, int64_t *sent_bytes)
{
    nw_layout packed = nw_compressed_layout(dense, settings);
    nw_matrix_work work = {.waits = true};
    if (packed.encoding == NW_DENSE)
        return work;
    *sent_bytes += nw_resident_bytes(&packed);
    nw_refine_work refining = is_refined(settings) ? nw_refine_cost(&packed) : (nw_refine_work){0};
    work.divided = refining.flops / rates->product_flops +
                   (1 + refining.selections) * weights_of(&packed) / rates->weights;
    if (packed.encoding == NW_VQ) {
        int64_t points = packed.rows * nw_subvectors_per_row(&packed);
        nw_kmeans_settings kmeans = {settings->init, settings->schedule, settings->iterations, 0};
        double passes = nw_kmeans_passes(&kmeans, points, packed.centroids) + 1 + refining.searches;
        work.divided += passes * (double)points / rates->subvectors;
        double trees = TREE_COST * (double)(settings->iterations + 1) / sqrt(extent->threads);
        work.repeated =
            (SEEDING_COST + trees) * (double)packed.centroids * extent->threads / rates->subvectors;
        /* Once the compressed model is followed, every rank needs each result, and holds a part of the
         * moments. */
        work.suits_team = extent->windows[NW_FOLLOWED_STREAM] == 0;
        /* An all-reduce sends and receives about twice its size. */
        *sent_bytes += 4 * (settings->iterations + 1) * packed.centroids * packed.dim * 16;
    }
    *sent_bytes += refining.sent_bytes;
    return work;
}

/* Returns the bytes that the coordinator sends or receives. */
static int64_t list_work(const nw_job *job, const nw_block_outline *shape, const nw_extent *extent,
                         const nw_rates *rates, nw_matrix_work work[NW_MATRICES])
{
    int64_t sent_bytes = 0;
    for (nw_matrix matrix = 0; matrix < NW_MATRICES; matrix++)
        work[matrix] =
            shape->layouts[matrix].rows
                ? matrix_work(&shape->layouts[matrix], nw_matrix_settings(job, shape->names[matrix]), extent,
                              rates, &sent_bytes)
                : (nw_matrix_work){0};
    return sent_bytes;
}

void nw_work_of_block(const nw_job *job, const nw_outline *outline, int64_t block, const nw_extent *extent,
                      nw_matrix_work work[NW_MATRICES])
{
    nw_rates rates = nw_rates_typical(extent->threads);
    list_work(job, &outline->blocks[block], extent, &rates, work);
}

static void cost_compression(const nw_job *job, const nw_outline *outline, int64_t block,
                             const nw_extent *extent, const nw_rates *rates, nw_block_cost *cost)
{
    nw_matrix_work typical[NW_MATRICES], here[NW_MATRICES];
    nw_work_of_block(job, outline, block, extent, typical);
    cost->sent_bytes += list_work(job, &outline->blocks[block], extent, rates, here);
    for (nw_wave wave; (wave = nw_next_wave(typical, extent->ranks, true)).count > 0;) {
        double seconds = 0;
        for (int team = 0; team < wave.count; team++)
            seconds = fmax(seconds, nw_work_seconds(&here[wave.matrices[team]], wave.ranks[team]));
        for (int team = 0; team < wave.count; team++)
            cost->matrices[wave.matrices[team]] = seconds / wave.count;
        cost->compress += seconds;
    }
}

/* A site's part of the forward pass: the layers that lead up to it, and at an output site its own. */
static void site_flops(const nw_outline *outline, int64_t block, int64_t length, double before[NW_SITES],
                       double own[NW_SITES])
{
    double linear = 0;
    for (nw_matrix matrix = 0; matrix < NW_MATRICES; matrix++) {
        double flops = 2 * weights_of(&outline->blocks[block].layouts[matrix]) * (double)length;
        nw_site site = nw_matrix_site(matrix);
        *(site % 2 ? &own[site] : &before[site + 1]) += flops;
        linear += flops;
    }
    before[NW_SITE_ATTENTION_OUT] += nw_block_flops(&outline->config, length) - linear;
}

static void cost_calibration(const nw_outline *outline, int64_t block, const nw_extent *extent, double flops,
                             nw_block_cost *cost)
{
    int64_t followed = extent->windows[NW_FOLLOWED_STREAM], hidden = outline->config.hidden;
    double followed_rounds = (double)nw_ceil_div(followed, extent->ranks);
    double rounds =
        followed_rounds + (double)nw_ceil_div(extent->windows[NW_DENSE_STREAM] - followed, extent->ranks);
    double before[NW_SITES] = {0}, own[NW_SITES] = {0};
    site_flops(outline, block, extent->length, before, own);
    if (!followed && block + 1 == outline->config.blocks)
        own[NW_SITE_MLP_OUT] = 0;
    for (nw_site site = 0; site < NW_SITES; site++) {
        double width = (double)nw_site_width(&outline->config, site), forward = before[site] + own[site];
        double products =
            followed ? width * (rounds * (width + NW_MOMENT_PANEL) / 2 + followed_rounds * (double)hidden)
                     : 0;
        cost->sites[site] =
            (rounds * forward + followed_rounds * before[site] + 2 * products * (double)extent->length) /
            flops;
        cost->follow += followed_rounds * forward / flops;
        cost->calibrate += cost->sites[site] + followed_rounds * forward / flops;
        cost->replay += (rounds + followed_rounds) * forward / flops;
        cost->sent_bytes += (int64_t)(2 * 4 * products);
    }
    cost->sent_bytes += rounds > 0 ? 4 * nw_statistics_bytes(&outline->config) : 0;
}

nw_block_cost nw_cost_of_block(const nw_job *job, const nw_outline *outline, int64_t block,
                               const nw_extent *extent, const nw_rates *rates)
{
    nw_block_cost cost = {0};
    cost_calibration(outline, block, extent, rates->flops, &cost);
    cost_compression(job, outline, block, extent, rates, &cost);
    int64_t input_bytes = 0;
    for (int slot = 0; slot < NW_SLOTS; slot++) {
        nw_layout layout = outline->blocks[block].layouts[slot];
        input_bytes += nw_layout_bytes(&layout);
        if (slot < NW_MATRICES && layout.rows)
            layout =
                nw_compressed_layout(&layout, nw_matrix_settings(job, outline->blocks[block].names[slot]));
        cost.output_bytes += nw_layout_bytes(&layout);
    }
    cost.sent_bytes = extent->ranks > 1 ? cost.sent_bytes + input_bytes : 0;
    /* The files take cycles from the coordinator's threads, and one thread's time if that is more. */
    double files =
        (READ_COST * (double)input_bytes + WRITE_COST * (double)cost.output_bytes) / rates->sweep_bytes;
    double serial = (double)(input_bytes + cost.output_bytes) * extent->threads / rates->sweep_bytes;
    cost.transfer = fmax(files, serial - cost.calibrate - cost.compress) +
                    (double)cost.sent_bytes / NETWORK_BYTES_A_SECOND;
    cost.replay += cost.transfer / 2;
    cost.total = cost.transfer + cost.calibrate + cost.compress;
    return cost;
}

int64_t nw_outer_bytes(const nw_outline *outline)
{
    int64_t bytes = 0;
    for (nw_outer table = 0; table < NW_OUTERS; table++)
        if (table != NW_HEAD || !outline->config.tied_head)
            bytes += nw_layout_bytes(&outline->outer[table]);
    return bytes;
}

double nw_outer_seconds(const nw_outline *outline, const nw_rates *rates)
{
    return (2 * READ_COST + WRITE_COST) * (double)nw_outer_bytes(outline) / rates->sweep_bytes;
}

double nw_forward_seconds(const nw_config *config, const nw_extent *extent)
{
    return (double)nw_ceil_div(extent->windows[0], extent->ranks) * nw_block_flops(config, extent->length) /
           nw_rates_typical(extent->threads).flops;
}

/* What a checkpoint passes through the coordinator, and the copy that turning a matrix makes. */
static int64_t passing_bytes(const nw_outline *outline, const nw_extent *extent)
{
    const nw_layout *widest = &outline->blocks[0].layouts[NW_DOWN];
    return 4 * extent->length * outline->config.hidden + (widest->transposed ? nw_resident_bytes(widest) : 0);
}

nw_needs nw_forward_needs(const nw_outline *outline, const nw_extent *extent)
{
    int64_t block = nw_largest_block_bytes(outline);
    return (nw_needs){block + nw_round_bytes(&outline->config, extent) + passing_bytes(outline, extent),
                      block, 0};
}

int64_t nw_moments_bytes(const nw_config *config, const nw_extent *extent, nw_site site)
{
    int64_t width = nw_site_width(config, site);
    int64_t covariances = 1 + (extent->windows[NW_DENSE_STREAM] > extent->windows[NW_FOLLOWED_STREAM]);
    return 4 * (covariances * nw_triangle_floats(width, NW_MOMENT_PANEL) + config->hidden * width);
}

/* Follows what the coordinator holds through a block: a dense matrix goes once it has a result and no pass
 * needs it. Returns the peak, and the size of the results. */
static int64_t block_peak(const nw_job *job, const nw_outline *outline, int64_t block,
                          const nw_extent *extent, bool teams, int64_t *results)
{
    const nw_config *config = &outline->config;
    const nw_block_outline *shape = &outline->blocks[block];
    bool staged = extent->windows[NW_FOLLOWED_STREAM] > 0;
    int64_t held = 0, spent = 0,
            round = extent->windows[NW_DENSE_STREAM] ? nw_round_bytes(config, extent) : 0;
    for (int slot = 0; slot < NW_SLOTS; slot++)
        held += nw_resident_bytes(&shape->layouts[slot]);
    int64_t peak = held + round;
    nw_matrix_work work[NW_MATRICES];
    nw_work_of_block(job, outline, block, extent, work);
    *results = 0;
    for (nw_wave wave; (wave = nw_next_wave(work, extent->ranks, teams)).count > 0;) {
        nw_site site = nw_matrix_site(wave.matrices[0]);
        int64_t width = nw_site_width(config, site), working = 0,
                moments = staged ? nw_moments_bytes(config, extent, site) / extent->ranks : 0;
        if (staged)
            peak = nw_max(peak,
                          held + round + moments +
                              4 * (extent->length * (width + config->hidden) + 2 * NW_MOMENT_PANEL * width));
        if (!staged || site % 2) {
            held -= spent;
            spent = 0;
        }
        for (int team = 0; team < wave.count; team++) {
            const nw_layout *dense = &shape->layouts[wave.matrices[team]];
            const nw_settings *settings = nw_matrix_settings(job, shape->names[wave.matrices[team]]);
            nw_layout packed = nw_compressed_layout(dense, settings);
            held += nw_resident_bytes(&packed);
            *results += nw_resident_bytes(&packed);
            spent += nw_resident_bytes(dense);
            working =
                nw_max(working, nw_compress_matrix_bytes(dense, settings, wave.ranks[team], extent->threads));
        }
        peak = nw_max(peak, held + moments + working);
    }
    return peak;
}

nw_needs nw_compress_needs(const nw_job *job, const nw_outline *outline, const nw_extent *extent)
{
    nw_needs needs = {.read_ahead = outline->config.blocks > 1 ? nw_largest_block_bytes(outline) : -1};
    for (int64_t block = 0; block < outline->config.blocks; block++) {
        int64_t results = 0;
        needs.work = nw_max(needs.work, block_peak(job, outline, block, extent, false, &results));
        needs.teams = nw_max(needs.teams, block_peak(job, outline, block, extent, true, &results));
        if (needs.read_ahead >= 0)
            needs.read_ahead = nw_max(needs.read_ahead, results);
    }
    needs.teams = nw_max(0, needs.teams - needs.work);
    needs.work += nw_statistics_bytes(&outline->config) + passing_bytes(outline, extent);
    return needs;
}
