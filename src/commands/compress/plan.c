/* `nowag plan`: what a compression would take, from a config and a few seconds on this CPU. */
#include <omp.h>
#include <stdlib.h>

#include "base/file.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "commands/commands.h"
#include "commands/compress/calibrate.h"
#include "commands/compress/estimate.h"
#include "kernels/tier.h"
#include "method/compress.h"
#include "sweep/embed.h"

#define MEASURING_SECONDS 2.5
enum { LARGEST_CONFIG = 16 << 20 };

/* A whole model knows its tensors' types; anything less is taken at its config's word. */
static nw_status read_outline(const char *path, nw_outline *outline)
{
    nw_model model = {0};
    nw_status status = nw_is_folder(path) ? nw_model_open(path, &model) : NW_BAD_INPUT;
    if (status == NW_OK)
        status = nw_outline_of_model(&model, outline);
    nw_model_close(&model);
    if (status != NW_BAD_INPUT)
        return status;
    char *json = NULL;
    int64_t size = 0;
    NW_TRY(nw_is_folder(path) ? nw_read_side_file(path, "config.json", &json, &size)
                              : nw_read_file(path, LARGEST_CONFIG, &json, &size));
    if (!json)
        return nw_fail(NW_BAD_INPUT, "%s has no config.json; give a model's folder, a store or a config file",
                       path);
    status = nw_config_parse(json, size, path, &outline->config);
    free(json);
    return status == NW_OK ? nw_outline_of_config(outline) : status;
}

static nw_status plan_extent(const nw_job *job, const nw_outline *outline, nw_extent *extent)
{
    /* Unless told, as many threads as the ranks would get on this machine. */
    int64_t cores = nw_cluster_fair_cores(nw_cluster_alone());
    *extent = (nw_extent){.ranks = (int)job->ranks,
                          .threads = (int)(job->threads ? job->threads : nw_max(1, cores / job->ranks))};
    /* Cores are slower side by side than alone, so the measurement loads as many as the job would. */
    omp_set_num_threads((int)nw_min((int64_t)extent->threads * extent->ranks, cores));
    if (job->stats)
        return NW_OK;
    NW_TRY(nw_window_length(job, &outline->config, &extent->length));
    extent->windows[NW_DENSE_STREAM] = job->samples ? job->samples : NW_DEFAULT_SAMPLES;
    if (nw_recipe_refines(job, outline))
        extent->windows[NW_FOLLOWED_STREAM] = nw_followed_windows(job, extent);
    return NW_OK;
}

static double bits_per_weight(const nw_job *job, const nw_outline *outline)
{
    double bits[2] = {0}, weights[2] = {0}; /* of the matrices left dense, and of the others */
    for (int64_t block = 0; block < outline->config.blocks; block++)
        for (int matrix = 0; matrix < NW_MATRICES; matrix++) {
            const nw_layout *dense = &outline->blocks[block].layouts[matrix];
            if (!dense->rows)
                continue;
            nw_layout packed =
                nw_compressed_layout(dense, nw_matrix_settings(job, outline->blocks[block].names[matrix]));
            bits[packed.encoding != NW_DENSE] += 8 * (double)nw_layout_bytes(&packed);
            weights[packed.encoding != NW_DENSE] += (double)(packed.rows * packed.columns);
        }
    return bits[weights[1] > 0] / weights[weights[1] > 0];
}

static nw_status plan(const nw_job *job, nw_outline *outline, json_t **result)
{
    nw_extent extent;
    nw_budget budget;
    nw_rates rates;
    NW_TRY(read_outline(job->model, outline));
    NW_TRY(nw_check_recipe(job, outline));
    NW_TRY(plan_extent(job, outline, &extent));
    NW_TRY(nw_budget_fit(outline, &extent, nw_compress_needs(job, outline, &extent),
                         job->memory ? job->memory : INT64_MAX, &budget));
    NW_TRY(nw_rates_measure(job, &outline->config, &extent, MEASURING_SECONDS, &rates));

    nw_block_cost sum = {.output_bytes = nw_outer_bytes(outline),
                         .transfer = nw_outer_seconds(outline, &rates)};
    int64_t largest_output = 0;
    for (int64_t block = 0; block < outline->config.blocks; block++) {
        nw_block_cost cost = nw_cost_of_block(job, outline, block, &extent, &rates);
        sum.transfer += cost.transfer;
        sum.calibrate += cost.calibrate;
        sum.compress += cost.compress;
        sum.sent_bytes += cost.sent_bytes;
        sum.output_bytes += cost.output_bytes;
        largest_output = nw_max(largest_output, cost.output_bytes);
    }
    int64_t states = (extent.windows[0] + extent.windows[1]) * extent.length * outline->config.hidden * 4;
    int64_t moments =
        extent.windows[NW_FOLLOWED_STREAM] ? nw_moments_bytes(&outline->config, &extent, NW_SITE_MLP_OUT) : 0;
    int64_t checkpoint = states + moments + largest_output;
    *result = json_pack(
        "{sI sI sI sI sI sf s{sf sf sf} sI sf si si ss s{sf sf sf}}", "peak_bytes_per_rank",
        (json_int_t)budget.peak, "minimum_bytes_per_rank", (json_int_t)budget.minimum, "output_bytes",
        (json_int_t)sum.output_bytes, "scratch_bytes", (json_int_t)budget.scratch, "checkpoint_bytes",
        (json_int_t)checkpoint, "seconds", sum.transfer + sum.calibrate + sum.compress, "phase_seconds",
        "transfer", sum.transfer, "calibrate", sum.calibrate, "compress", sum.compress, "sent_bytes",
        (json_int_t)sum.sent_bytes, "bits_per_weight", bits_per_weight(job, outline), "ranks", extent.ranks,
        "threads", extent.threads, "kernels", nw_tier_name(nw_tier_current()), "rates", "flops", rates.flops,
        "subvectors", rates.subvectors, "weights", rates.weights);
    return *result ? NW_OK : nw_fail(NW_FAILED, "out of memory");
}

nw_status nw_plan(const nw_job *job, json_t **result)
{
    nw_outline outline = {0};
    nw_status status = plan(job, &outline, result);
    nw_free(outline.blocks);
    return status;
}
