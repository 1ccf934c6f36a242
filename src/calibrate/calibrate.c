#include "calibrate/calibrate.h"

#include <math.h>

#include "base/memory.h"
#include "base/numbers.h"
#include "calibrate/drift.h"
#include "calibrate/sinks.h"
#include "calibrate/sketch.h"

nw_statistics nw_statistics_create(const nw_model *model, nw_pool *pool)
{
    return (nw_statistics){.features = model->most_features,
                           .sums = NW_NEW(pool, nw_exact_sum, model->most_features),
                           .squares = NW_NEW(pool, double, model->most_features),
                           .stream = NW_FOLLOWED_STREAM};
}

int64_t nw_statistics_bytes(const nw_model *model)
{
    nw_pool pool = NW_COUNTING_POOL;
    (void)nw_statistics_create(model, &pool);
    return pool.bytes;
}

void nw_statistics_clear(nw_statistics *statistics)
{
    if (statistics->sums)
        memset(statistics->sums, 0, (size_t)statistics->features * sizeof *statistics->sums);
    memset(statistics->window_peaks, 0, sizeof statistics->window_peaks);
    memset(statistics->peaks, 0, sizeof statistics->peaks);
    statistics->has_drift = false;
    nw_moments_free(&statistics->moments);
    nw_site_hessian_free(&statistics->site_hessian);
}

double nw_rounded_total(const nw_exact_sum *sum)
{
    int exponent = 0;
    const float fraction = (float)frexp(nw_exact_value(sum), &exponent);
    return ldexp(fraction, exponent);
}

void nw_statistics_total(nw_cluster *cluster, nw_statistics *statistics)
{
    int64_t inputs = statistics->features;
    if (statistics->finds_peaks)
        nw_cluster_max(cluster, statistics->peaks, NW_MAX_SITES);
    nw_cluster_sum_exact(cluster, statistics->sums, inputs);
    for (int64_t j = 0; j < inputs; j++)
        statistics->squares[j] = nw_rounded_total(&statistics->sums[j]);
    /* The ranks' parts must still add up to the totals, for a checkpoint. */
    if (nw_cluster_rank(cluster) != 0)
        memset(statistics->sums, 0, (size_t)inputs * sizeof *statistics->sums);
}

/* What lasts of a round: its squares at sites [from, to]. */
static void commit(const nw_round *round, nw_statistics *statistics, const nw_site *from, const nw_site *to)
{
    for (int64_t j = from->offset; round->keeps && j < to->offset + to->width; j++)
        nw_exact_add(&statistics->sums[j], statistics->squares[j]);
    for (int site = 0; round->keeps && site < NW_MAX_SITES; site++)
        statistics->peaks[site] = fmax(statistics->peaks[site], statistics->window_peaks[site]);
}

typedef struct {
    nw_statistics *statistics;
    int source, target;
} block_work;

static nw_status block_round(nw_sweep *sweep, const nw_round *round, void *context)
{
    const block_work *work = context;
    nw_statistics *statistics = work->statistics;
    const bool mixes = sweep->block.shape->expert_count > 0;
    const bool is_last = work->target == NW_DENSE_STREAM && !nw_sweep_goes_on(sweep) && !mixes;
    nw_pass pass = {.to = nw_last_site(&sweep->block),
                    .output = is_last ? NULL : round->output,
                    .routed = mixes ? round->routed : NULL,
                    .squares = statistics->squares,
                    .peaks = statistics->finds_peaks ? statistics->window_peaks : NULL};
    NW_TRY(nw_cluster_agree(
        sweep->cluster,
        round->own < 0 ? NW_OK : nw_round_forward(sweep, round, &sweep->block, work->source, pass)));
    const nw_site *sites = sweep->block.shape->sites;
    commit(round, statistics, &sites[pass.from], &sites[pass.to]);
    return pass.output ? nw_round_keep(sweep, round, work->target, mixes) : NW_OK;
}

nw_status nw_calibrate_block(nw_sweep *sweep, nw_statistics *statistics, int source, int target, double share)
{
    return nw_sweep_rounds(sweep, sweep->extent.windows[0], share, "calibrating", block_round,
                           &(block_work){statistics, source, target});
}

int64_t nw_followed_windows(int64_t asked, int64_t windows, int64_t length)
{
    /* A followed window costs several times another, and beyond this many tokens adds little. */
    enum { ENOUGH_TOKENS = 1 << 17 };
    return nw_min(windows, asked ? asked : nw_ceil_div(ENOUGH_TOKENS, length));
}

int64_t nw_judged_tokens_a_window(const nw_extent *extent, int64_t width)
{
    return extent->held_out ? nw_min(extent->length, nw_held_out_tokens(width) / extent->held_out) : 0;
}

int64_t nw_wanted_width(const nw_config *config, const nw_site *site)
{
    if (site->reads_stream && config->mixture.routed)
        return 0;
    return site->feeds_stream ? config->hidden : site->width;
}

nw_moments nw_lay_out_moments(const nw_cluster *cluster, const nw_config *config, const nw_extent *extent,
                              const nw_site *site, nw_pool pool)
{
    nw_moments moments = {.followed_tokens = nw_fitted_windows(extent, NW_FOLLOWED_STREAM) * extent->length,
                          .tokens = nw_fitted_windows(extent, NW_DENSE_STREAM) * extent->length,
                          .wants_outputs = site->feeds_stream,
                          .pool = pool};
    moments.followed = nw_product_sum_create(cluster, site->width, site->width, true, &moments.pool);
    if (moments.tokens > moments.followed_tokens)
        moments.others = nw_product_sum_create(cluster, site->width, site->width, true, &moments.pool);
    moments.cross =
        nw_product_sum_create(cluster, nw_wanted_width(config, site), site->width, false, &moments.pool);
    const int64_t judged = extent->held_out * nw_judged_tokens_a_window(extent, site->width);
    moments.held_out = (nw_held_out){judged, NW_NEW(&moments.pool, float, judged * site->width),
                                     NW_NEW(&moments.pool, float, judged *moments.cross.rows)};
    return moments;
}

nw_status nw_moments_prepare(const nw_sweep *sweep, const nw_site *site, nw_statistics *statistics)
{
    if (statistics->moments.followed.rows == 0)
        statistics->moments =
            nw_lay_out_moments(sweep->cluster, sweep->config, &sweep->extent, site, (nw_pool){0});
    return nw_pool_status(&statistics->moments.pool);
}

int64_t nw_moments_bytes(const nw_config *config, const nw_extent *extent, const nw_site *site, int ranks)
{
    const nw_moments moments = nw_lay_out_moments(nw_cluster_alone(), config, extent, site, NW_COUNTING_POOL);
    const int64_t held_out =
        moments.held_out.tokens * (site->width + moments.cross.rows) * (int64_t)sizeof(float);
    return (moments.pool.bytes - held_out) / ranks + held_out;
}

nw_status nw_statistics_pass_on(const nw_sweep *sweep, const nw_site *site, nw_statistics *from, bool keeps,
                                nw_statistics *to)
{
    memcpy(to->sums, from->sums, (size_t)from->features * sizeof *from->sums);
    memcpy(to->peaks, from->peaks, sizeof from->peaks);
    nw_moments_free(&to->moments);
    if (keeps) {
        NW_TRY(nw_moments_prepare(sweep, site, to));
        nw_product_sum_copy(sweep->cluster, &from->moments.others, &to->moments.others);
        return NW_OK;
    }
    to->moments = from->moments;
    from->moments = (nw_moments){0};
    nw_product_sum_clear(sweep->cluster, &to->moments.followed);
    nw_product_sum_clear(sweep->cluster, &to->moments.cross);
    return NW_OK;
}

/* A window's dense results are its tokens' sizes, as doubles, and then any results that are not added. The
 * room for the first keeps the second aligned. */
enum { FLOATS_OF_A_SIZE = 16 };

int64_t nw_dense_result_floats(const nw_config *config)
{
    return FLOATS_OF_A_SIZE + (nw_adds_results(config) ? 0 : config->hidden);
}

typedef struct site_work site_work;

struct site_work {
    /* Among a window's team. Sets `inputs`, any of `weights` but 1, the window's squares, and for a followed
     * window `wanted`. */
    nw_status (*observe)(const nw_sweep *sweep, const nw_round *round, site_work *work, bool followed);
    const nw_block *compressed; /* NULL at the head */
    int index;                  /* among the block's sites */
    const nw_site *site;
    nw_statistics *statistics;
    nw_kept_inputs *kept;
    bool reuses;           /* the dense model's part is done, by the first compression of the sweep */
    float *dense_results;  /* holds `dense_sizes` and `wanted` */
    nw_activations inputs; /* x' of a followed window, or x of another */
    float *weights;        /* [length]: of the inputs */
    float *rows;           /* [length, width], at the head and for sums in f32: room for the inputs */
    float *wanted;         /* [length, nw_wanted_width]: z, which the regression should give from x' */
    double *dense_sizes;   /* [length]: of the dense stream before the sublayer */
    float *drift;          /* room for nw_keep_drift */
    float *bias;           /* [hidden]: of the site's matrix, if it feeds the stream */
    nw_outer_values outer; /* at the head */
};

/* From the start of the site's sublayer to the site. */
static nw_pass pass_to_site(const nw_sweep *sweep, const site_work *work, int stream, nw_panels *reached)
{
    const bool observes = stream == NW_DENSE_STREAM && !work->reuses;
    return (nw_pass){.from = nw_sublayer_of(sweep->block.shape, work->index)->first_site,
                     .to = work->index,
                     .reached = reached,
                     .squares = observes ? work->statistics->squares : NULL,
                     .squares_from = work->index,
                     .peaks =
                         observes && work->statistics->finds_peaks ? work->statistics->window_peaks : NULL};
}

static nw_status follow_to_site(const nw_sweep *sweep, const nw_round *round, site_work *work)
{
    nw_pass pass = pass_to_site(sweep, work, work->statistics->stream, &work->inputs.panels);
    pass.kept =
        nw_keep_input(work->kept, sweep->config, sweep->block.shape, work->index, &sweep->extent, round->own);
    return nw_round_forward(sweep, round, work->compressed, work->statistics->stream, pass);
}

/* A site inside a sublayer. Its matrices should give what they give for the dense model's input, so z is that
 * input. */
static nw_status observe_input(const nw_sweep *sweep, const nw_round *round, site_work *work, bool followed)
{
    nw_pass dense = pass_to_site(sweep, work, NW_DENSE_STREAM, followed ? NULL : &work->inputs.panels);
    dense.activations = followed && nw_wanted_width(sweep->config, work->site) ? work->wanted : NULL;
    if (dense.reached || dense.activations || !work->reuses)
        NW_TRY(nw_round_forward(sweep, round, &sweep->block, NW_DENSE_STREAM, dense));
    return followed ? follow_to_site(sweep, round, work) : NW_OK;
}

/* Every later layer norms the stream, so a token's error counts in proportion to the stream's length. Behind
 * a norm, the length of the dense result divides it too. */
static float weight_of_token(const nw_config *config, const float *dense_after, const float *dense_result,
                             double dense_size, const float *followed_before)
{
    float weight = (float)(1 / nw_root_mean_square(dense_after, nw_residual_width(config), 0));
    if (followed_before)
        weight *= nw_trust(dense_size, nw_root_mean_square(followed_before, nw_residual_width(config), 0));
    if (config->post_norms)
        weight *= (float)(1 / nw_root_mean_square(dense_result, config->hidden, config->norm_epsilon));
    return weight;
}

/* Sets the round's `output` and `dense_sizes`, and `wanted` to any result that is not added. */
static nw_status pass_dense_sublayer(const nw_sweep *sweep, const nw_round *round, site_work *work,
                                     bool followed)
{
    const nw_config *config = sweep->config;
    nw_pass dense = pass_to_site(sweep, work, NW_DENSE_STREAM, followed ? NULL : &work->inputs.panels);
    dense.output = round->output;
    dense.result = nw_adds_results(config) ? NULL : work->wanted;
    NW_TRY(nw_round_forward(sweep, round, &sweep->block, NW_DENSE_STREAM, dense));
    const float *before = nw_round_start(sweep, round, NW_DENSE_STREAM);
#pragma omp parallel for schedule(static)
    for (int64_t token = 0; token < (followed ? sweep->extent.length : 0); token++)
        work->dense_sizes[token] =
            nw_root_mean_square(before + token * config->state_width, nw_residual_width(config), 0);
    nw_states *shared = work->statistics->dense_results;
    if (!followed || !shared)
        return NW_OK;
    return nw_cluster_agree(round->team,
                            round->keeps ? nw_states_put(shared, round->own, work->dense_results) : NW_OK);
}

/* The same, once the dense stream stands behind the sublayer. */
static nw_status recall_dense_sublayer(const nw_sweep *sweep, const nw_round *round, const site_work *work)
{
    NW_TRY(nw_round_get(sweep, round, NW_DENSE_STREAM, round->output));
    return nw_round_get_from(work->statistics->dense_results, round, work->dense_results);
}

/* A site whose matrix gives the sublayer's result. Where that is added to the stream as it is, z is what
 * takes the followed stream to where the dense one arrives. Otherwise no output can do that, and z is the
 * dense result. */
static nw_status observe_output(const nw_sweep *sweep, const nw_round *round, site_work *work, bool followed)
{
    const nw_config *config = sweep->config;
    const int64_t length = sweep->extent.length, hidden = config->hidden;
    const bool is_added = nw_adds_results(config);
    const nw_rows dense_after = {round->output, config->state_width};
    NW_TRY(work->reuses ? recall_dense_sublayer(sweep, round, work)
                        : pass_dense_sublayer(sweep, round, work, followed));
    NW_TRY(followed ? follow_to_site(sweep, round, work) : NW_OK);
    const float *before = followed ? nw_round_start(sweep, round, work->statistics->stream) : NULL;
#pragma omp parallel for schedule(static)
    for (int64_t token = 0; token < length; token++) {
        const float *from = before ? before + token * config->state_width : NULL,
                    *to = nw_row_at(dense_after, token);
        float *wanted = work->wanted + token * hidden;
        const float weight = weight_of_token(config, to, wanted, work->dense_sizes[token], from);
        for (int64_t j = 0; from && j < hidden; j++)
            wanted[j] =
                ((is_added ? (to[j] - from[j]) / config->residual_multiplier : wanted[j]) - work->bias[j]) *
                weight;
        work->weights[token] = weight;
    }
    return NW_OK;
}

/* Sets normed[length, hidden] to what the head reads of a stream. */
static nw_status read_for_head(const nw_sweep *sweep, const nw_round *round, const site_work *work,
                               int stream, float *normed)
{
    const int64_t length = sweep->extent.length, floats = length * sweep->config->hidden;
    NW_TRY(nw_round_get(sweep, round, stream, round->input));
    NW_TRY(nw_cluster_agree(round->team, nw_read_for_head(&work->outer, length, round->input, normed)));
    if (!nw_all_finite(NW_F32, normed, floats))
        return nw_fail(NW_BAD_INPUT,
                       "tensor %s: its input is not finite in window %lld; check the model's weights",
                       sweep->model->outer[NW_HEAD].name, (long long)round->own + 1);
    return NW_OK;
}

/* As for any other input, z is the dense model's. */
static nw_status observe_head(const nw_sweep *sweep, const nw_round *round, site_work *work, bool followed)
{
    const int64_t length = sweep->extent.length, hidden = sweep->config->hidden;
    float *dense = followed ? work->wanted : work->rows;
    double *squares = work->statistics->squares;
    NW_TRY(read_for_head(sweep, round, work, NW_DENSE_STREAM, dense));
    NW_TRY(followed ? read_for_head(sweep, round, work, work->statistics->stream, work->rows) : NW_OK);
    work->inputs.rows = work->rows;
    memset(squares, 0, (size_t)hidden * sizeof *squares);
    for (const float *token = dense; token < dense + length * hidden; token += hidden)
        for (int64_t j = 0; j < hidden; j++)
            squares[j] += (double)token[j] * token[j];
    return NW_OK;
}

/* Gives every rank some tokens of each of the round's windows, evenly spaced from the first to the last. */
static void keep_held_out(const nw_sweep *sweep, const nw_round *round, const site_work *work)
{
    const nw_moments *moments = &work->statistics->moments;
    const int64_t width = work->site->width, wanted_width = moments->cross.rows,
                  count = nw_judged_tokens_a_window(&sweep->extent, width);
    const nw_range windows = round->assignment.items;
    for (int64_t window = windows.first; count > 0 && window < windows.first + windows.count; window++) {
        float *inputs = moments->held_out.inputs + window * count * width,
              *wanted = moments->held_out.wanted + window * count * wanted_width;
        for (int64_t i = 0; round->keeps && round->own == window && i < count; i++) {
            const int64_t token = i * (sweep->extent.length - 1) / nw_max(count - 1, 1);
            nw_activations_row(width, work->inputs, token, inputs + i * width);
            for (int64_t j = 0; j < wanted_width; j++)
                wanted[i * wanted_width + j] = work->wanted[token * wanted_width + j] -
                                               (moments->wants_outputs ? 0 : inputs[i * width + j]);
        }
        const int owner = (int)(window % sweep->extent.ranks);
        nw_cluster_broadcast(sweep->cluster, inputs, count * width * (int64_t)sizeof *inputs, owner);
        nw_cluster_broadcast(sweep->cluster, wanted, count * wanted_width * (int64_t)sizeof *wanted, owner);
    }
}

/* Of this rank's window. It uses up the inputs. */
static nw_moment_terms terms_of(const nw_sweep *sweep, const nw_round *round, const site_work *work,
                                bool followed)
{
    const int64_t length = sweep->extent.length, width = work->site->width;
    nw_moment_terms terms = {length, work->inputs, {.rows = work->wanted}, sweep->extent.precision};
    const int factor = followed || !work->compressed ? 1 : nw_sketch_factor(&sweep->extent, width);
    if (followed) {
        nw_weigh_bos(sweep, round->own, 1, work->weights);
        nw_weigh_bos(sweep, round->own, work->statistics->moments.cross.rows, work->wanted);
    }
    if (factor > 1) {
        terms.tokens = nw_sketch_tokens(factor, length, width, work->weights, work->inputs.panels);
        terms.inputs.weights = NULL;
    } else if (!nw_sums_in_integers(terms.precision, length)) {
        nw_activations_to_rows(length, width, work->inputs, work->rows);
        terms.inputs = (nw_activations){.rows = work->rows};
    }
    return terms;
}

static nw_status add_to_sums(const nw_sweep *sweep, const nw_round *round, const site_work *work,
                             bool followed)
{
    nw_moments *moments = &work->statistics->moments;
    if (moments->followed.rows > 0) {
        const nw_moment_terms terms = round->own >= 0 ? terms_of(sweep, round, work, followed)
                                                      : (nw_moment_terms){.tokens = sweep->extent.length};
        NW_TRY(nw_product_sums_add(sweep->cluster, followed ? &moments->followed : &moments->others,
                                   followed ? &moments->cross : NULL, round->assignment, &terms));
    }
    if (!work->reuses)
        commit(round, work->statistics, work->site, work->site);
    return NW_OK;
}

static nw_status site_round(nw_sweep *sweep, const nw_round *round, void *context)
{
    site_work *work = context;
    const int64_t first = round->assignment.items.first;
    const bool followed = first < sweep->extent.windows[NW_FOLLOWED_STREAM];
    for (int64_t token = 0; token < sweep->extent.length; token++)
        work->weights[token] = 1;
    work->inputs = (nw_activations){.weights = work->weights};
    NW_TRY(nw_cluster_agree(sweep->cluster,
                            round->own >= 0 ? work->observe(sweep, round, work, followed) : NW_OK));
    if (first < sweep->extent.held_out)
        keep_held_out(sweep, round, work);
    else
        NW_TRY(add_to_sums(sweep, round, work, followed));
    if (followed && work->compressed && nw_leaves_experts(&sweep->block, work->index)) {
        work->statistics->has_drift = true;
        return nw_keep_drift(sweep, round, work->statistics->stream, &work->statistics->drift, work->drift);
    }
    return work->site->feeds_stream && !work->reuses ? nw_round_keep(sweep, round, NW_DENSE_STREAM, false)
                                                     : NW_OK;
}

static void lay_out(const nw_config *config, const nw_extent *extent, site_work *work, nw_pool *pool)
{
    const bool is_head = work->site->matrices == 0,
               has_rows = is_head || !nw_sums_in_integers(extent->precision, extent->length);
    work->rows = NW_NEW(pool, float, has_rows ? extent->length * work->site->width : 0);
    work->weights = NW_NEW(pool, float, extent->length);
    work->dense_results =
        NW_NEW(pool, float, (FLOATS_OF_A_SIZE + nw_wanted_width(config, work->site)) * extent->length);
    work->dense_sizes = (void *)work->dense_results;
    work->wanted = work->dense_results ? work->dense_results + FLOATS_OF_A_SIZE * extent->length : NULL;
    work->drift = NW_NEW(pool, float, work->site->reads_stream ? extent->length * extent->kept_floats : 0);
    work->bias = NW_NEW(pool, float, config->hidden);
}

int64_t nw_calibrate_site_bytes(const nw_config *config, const nw_extent *extent, const nw_site *site)
{
    nw_pool pool = NW_COUNTING_POOL;
    lay_out(config, extent, &(site_work){.site = site}, &pool);
    return pool.bytes +
           nw_product_sum_add_bytes(nw_max(site->width, config->hidden), site->width, extent->ranks) +
           nw_product_sum_rounding_bytes(nw_max(site->width, config->hidden), site->width, extent->length,
                                         extent->threads, extent->precision);
}

static nw_status calibrate_site(nw_sweep *sweep, site_work *work, double share, nw_pool *pool)
{
    const nw_extent *extent = &sweep->extent;
    lay_out(sweep->config, extent, work, pool);
    if (extent->windows[NW_FOLLOWED_STREAM] > 0)
        pool->failed |= nw_moments_prepare(sweep, work->site, work->statistics) != NW_OK;
    NW_TRY(nw_cluster_agree(sweep->cluster, nw_pool_status(pool)));
    const nw_tensor *bias =
        work->site->feeds_stream
            ? &sweep->block.tensors[sweep->block.shape->slots[work->site->first_matrix].bias]
            : NULL;
    if (bias && bias->layout.rows)
        nw_tensor_widen_rows(bias, 0, 1, work->bias);
    /* No round mixes two kinds of window. */
    const int64_t all = extent->windows[work->reuses ? NW_FOLLOWED_STREAM : NW_DENSE_STREAM],
                  ends[] = {extent->held_out, extent->windows[NW_FOLLOWED_STREAM], all};
    return nw_sweep_rounds_in_parts(sweep, ends, (int)NW_COUNT(ends), share, "calibrating", site_round, work);
}

nw_status nw_calibrate_site(nw_sweep *sweep, const nw_block *compressed, int site, nw_statistics *statistics,
                            double share)
{
    site_work work = {.observe =
                          sweep->block.shape->sites[site].feeds_stream ? observe_output : observe_input,
                      .compressed = compressed,
                      .index = site,
                      .site = &sweep->block.shape->sites[site],
                      .statistics = statistics,
                      .kept = &sweep->kept,
                      .reuses = statistics->stream != NW_FOLLOWED_STREAM};
    nw_pool pool = {0};
    nw_status status = calibrate_site(sweep, &work, share, &pool);
    nw_pool_free(&pool);
    return status;
}

nw_status nw_calibrate_head(nw_sweep *sweep, nw_statistics *statistics)
{
    const nw_site site = nw_head_site(sweep->config);
    site_work work = {.observe = observe_head, .site = &site, .statistics = statistics};
    nw_pool pool = {0};
    nw_status status = nw_load_outer_values(&sweep->loader, &work.outer);
    if (status == NW_OK)
        status = calibrate_site(sweep, &work, 0, &pool);
    nw_pool_free(&work.outer.pool);
    nw_pool_free(&pool);
    return status;
}
