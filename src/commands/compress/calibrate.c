#include "commands/compress/calibrate.h"

#include <math.h>

#include "base/memory.h"
#include "base/numbers.h"

nw_status nw_statistics_create(const nw_config *config, nw_statistics *statistics)
{
    for (nw_site site = 0; site < NW_SITES; site++)
        statistics->starts[site + 1] = statistics->starts[site] + nw_site_width(config, site);
    statistics->sums = nw_alloc(statistics->starts[NW_SITES], sizeof *statistics->sums);
    statistics->squares = nw_alloc(statistics->starts[NW_SITES], sizeof *statistics->squares);
    return statistics->sums && statistics->squares ? NW_OK : NW_FAILED;
}

int64_t nw_statistics_bytes(const nw_config *config)
{
    int64_t inputs = 0;
    for (nw_site site = 0; site < NW_SITES; site++)
        inputs += nw_site_width(config, site);
    return inputs * (int64_t)(sizeof(nw_exact_sum) + sizeof(double));
}

void nw_statistics_free(nw_statistics *statistics)
{
    nw_free(statistics->sums);
    nw_free(statistics->squares);
    nw_moments_free(&statistics->moments);
    *statistics = (nw_statistics){0};
}

void nw_statistics_clear(nw_statistics *statistics)
{
    memset(statistics->sums, 0, (size_t)statistics->starts[NW_SITES] * sizeof *statistics->sums);
    nw_moments_free(&statistics->moments);
}

void nw_statistics_total(nw_cluster *cluster, nw_statistics *statistics)
{
    int64_t inputs = statistics->starts[NW_SITES];
    nw_cluster_sum_exact(cluster, statistics->sums, inputs);
    for (int64_t j = 0; j < inputs; j++) {
        int exponent = 0;
        float fraction = (float)frexp(nw_exact_value(&statistics->sums[j]), &exponent);
        statistics->squares[j] = ldexp(fraction, exponent);
    }
    /* The ranks' parts must still add up to the totals, for a checkpoint. */
    if (nw_cluster_rank(cluster) != 0)
        memset(statistics->sums, 0, (size_t)inputs * sizeof *statistics->sums);
}

/* What lasts of a round: its squares at sites [from, to], and its output, if there is one. */
static nw_status commit(nw_sweep *sweep, const nw_round *round, nw_statistics *statistics, nw_site from,
                        nw_site to, const float *output, int target)
{
    if (round->own < 0)
        return NW_OK;
    for (int64_t j = statistics->starts[from]; j < statistics->starts[to + 1]; j++)
        nw_exact_add(&statistics->sums[j], statistics->squares[j]);
    return output ? nw_states_put(&sweep->streams[target], round->own, output) : NW_OK;
}

typedef struct {
    nw_statistics *statistics;
    int source, target;
} block_job;

static nw_status block_round(nw_sweep *sweep, const nw_round *round, void *context)
{
    const block_job *job = context;
    nw_statistics *statistics = job->statistics;
    bool is_last = job->target == NW_DENSE_STREAM && sweep->at.block + 1 == sweep->config->blocks;
    nw_pass pass = {
        .from = NW_SITE_ATTENTION_IN, .to = NW_SITE_MLP_OUT, .output = is_last ? NULL : round->output};
    for (nw_site site = 0; site < NW_SITES; site++)
        pass.squares[site] = statistics->squares + statistics->starts[site];
    NW_TRY(nw_cluster_agree(
        sweep->cluster,
        round->own < 0 ? NW_OK : nw_round_forward(sweep, round, &sweep->block, job->source, pass)));
    return commit(sweep, round, statistics, pass.from, pass.to, pass.output, job->target);
}

nw_status nw_calibrate_block(nw_sweep *sweep, nw_statistics *statistics, int source, int target, double share)
{
    return nw_sweep_rounds(sweep, sweep->extent.windows[0], share, "calibrating", block_round,
                           &(block_job){statistics, source, target});
}

int64_t nw_followed_windows(const nw_job *job, const nw_extent *extent)
{
    /* A followed window costs two and a half times another, and beyond this many tokens adds little. */
    enum { ENOUGH_TOKENS = 1 << 17 };
    return nw_min(extent->windows[0],
                  job->refine_samples ? job->refine_samples : nw_ceil_div(ENOUGH_TOKENS, extent->length));
}

static bool is_output_site(nw_site site)
{
    return site == NW_SITE_ATTENTION_OUT || site == NW_SITE_MLP_OUT;
}

nw_status nw_moments_prepare(const nw_sweep *sweep, nw_site site, nw_statistics *statistics)
{
    nw_moments *moments = &statistics->moments;
    int64_t width = nw_site_width(sweep->config, site);
    if (moments->followed.rows > 0)
        return NW_OK;
    moments->aims_are_outputs = is_output_site(site);
    moments->followed_tokens = sweep->extent.windows[NW_FOLLOWED_STREAM] * sweep->extent.length;
    moments->tokens = sweep->extent.windows[NW_DENSE_STREAM] * sweep->extent.length;
    NW_TRY(nw_product_sum_create(sweep->cluster, width, width, true, &moments->followed));
    if (sweep->extent.windows[NW_DENSE_STREAM] > sweep->extent.windows[NW_FOLLOWED_STREAM])
        NW_TRY(nw_product_sum_create(sweep->cluster, width, width, true, &moments->others));
    return nw_product_sum_create(sweep->cluster, sweep->config->hidden, width, false, &moments->aims);
}

typedef struct {
    const nw_block *compressed;
    nw_site site;
    nw_statistics *statistics;
    float *inputs; /* [length, width]: x' of a followed window, or x of another */
    float *aims;   /* [length, hidden] */
    float *bias;   /* [hidden]: of the site's matrix, at an output site */
} site_job;

/* At an output site, the matrix should add what takes the compressed model's stream to where the dense
 * model's is. Every later layer norms that stream, so a token's error counts in proportion to its length. */
static void aim_and_weigh(const nw_sweep *sweep, const nw_round *round, const site_job *job, bool followed)
{
    int64_t hidden = sweep->config->hidden, width = nw_site_width(sweep->config, job->site);
#pragma omp parallel for
    for (int64_t token = 0; token < sweep->extent.length; token++) {
        double squares = 1e-20;
        for (int64_t at = token * hidden; at < (token + 1) * hidden; at++)
            squares += (double)round->output[at] * round->output[at];
        float weight = (float)(1 / sqrt(squares / (double)hidden));
        for (int64_t j = 0, at = token * hidden; followed && j < hidden; j++, at++)
            job->aims[at] = (round->output[at] - round->input[at] - job->bias[j]) * weight;
        for (int64_t at = token * width; at < (token + 1) * width; at++)
            job->inputs[at] *= weight;
    }
}

static nw_status observe(const nw_sweep *sweep, const nw_round *round, const site_job *job, bool followed)
{
    bool outputs = is_output_site(job->site);
    nw_pass pass = {.from = job->site - outputs, .to = job->site, .activations = job->inputs}, dense = pass;
    dense.squares[job->site] = job->statistics->squares + job->statistics->starts[job->site];
    dense.output = outputs ? round->output : NULL;
    if (followed)
        dense.activations = outputs ? NULL : job->aims;
    NW_TRY(nw_round_forward(sweep, round, &sweep->block, NW_DENSE_STREAM, dense));
    if (followed)
        NW_TRY(nw_round_forward(sweep, round, job->compressed, NW_FOLLOWED_STREAM, pass));
    if (outputs)
        aim_and_weigh(sweep, round, job, followed);
    return NW_OK;
}

static nw_status site_round(nw_sweep *sweep, const nw_round *round, void *context)
{
    const site_job *job = context;
    nw_moments *moments = &job->statistics->moments;
    bool followed = round->windows.first < sweep->extent.windows[NW_FOLLOWED_STREAM], works = round->own >= 0;
    int64_t length = sweep->extent.length;
    const float *inputs = works ? job->inputs : NULL;
    NW_TRY(nw_cluster_agree(sweep->cluster, works ? observe(sweep, round, job, followed) : NW_OK));
    NW_TRY(nw_product_sum_add(sweep->cluster, followed ? &moments->followed : &moments->others,
                              round->windows, inputs, inputs, length));
    if (followed)
        NW_TRY(nw_product_sum_add(sweep->cluster, &moments->aims, round->windows, works ? job->aims : NULL,
                                  inputs, length));
    return commit(sweep, round, job->statistics, job->site, job->site,
                  is_output_site(job->site) ? round->output : NULL, NW_DENSE_STREAM);
}

static nw_status calibrate_site(nw_sweep *sweep, site_job *job, double share, nw_pool *pool)
{
    const nw_extent *extent = &sweep->extent;
    job->inputs = NW_NEW(pool, float, extent->length *nw_site_width(sweep->config, job->site));
    job->aims = NW_NEW(pool, float, extent->length * sweep->config->hidden);
    job->bias = NW_NEW(pool, float, sweep->config->hidden);
    pool->failed |= nw_moments_prepare(sweep, job->site, job->statistics) != NW_OK;
    NW_TRY(nw_cluster_agree(sweep->cluster, nw_pool_status(pool)));
    const nw_tensor *bias = &sweep->block.tensors[NW_BIAS + (job->site == NW_SITE_MLP_OUT ? NW_DOWN : NW_O)];
    if (bias->layout.rows)
        nw_tensor_widen_rows(bias, 0, 1, job->bias);
    /* No round mixes the two kinds of window. */
    for (int stream = NW_FOLLOWED_STREAM; stream >= NW_DENSE_STREAM; stream--)
        NW_TRY(nw_sweep_rounds(sweep, extent->windows[stream],
                               share * (double)extent->windows[stream] /
                                   (double)extent->windows[NW_DENSE_STREAM],
                               "calibrating", site_round, job));
    return NW_OK;
}

nw_status nw_calibrate_site(nw_sweep *sweep, const nw_block *compressed, nw_site site,
                            nw_statistics *statistics, double share)
{
    site_job job = {.compressed = compressed, .site = site, .statistics = statistics};
    nw_pool pool = {0};
    nw_status status = calibrate_site(sweep, &job, share, &pool);
    nw_pool_free(&pool);
    return status;
}
