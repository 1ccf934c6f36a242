/* Qwen4's n-gram sublayer. From the rows that a token has looked up come one value, and a key for each
 * residual stream. A stream takes the value through a gate, which is by how well it matches its key, and also
 * takes a dilated convolution of those gated values. */
#include "model/activation.h"
#include "model/sublayers/convolution.h"
#include "model/sublayers/heads.h"

enum { KEY, VALUE, KEY_NORM, QUERY_NORM, GATED_NORM, TAPS };

static void describe(nw_describer *describer, const nw_config *config, int64_t block)
{
    const int64_t width = nw_residual_width(config);
    if (!config->of_block[block].ngram_table)
        return;
    nw_describe_site(describer, config->lookups.block_width, false);
    nw_describe_matrix(describer, KEY, "ple_key", width, false);
    nw_describe_site(describer, config->lookups.block_width, true);
    nw_describe_matrix(describer, VALUE, "ple_value", config->hidden, false);
    nw_describe_tensor(describer, KEY_NORM,
                       (nw_exact_tensor){NW_SLOT_FIXED_NORM, "ple_norm_key", .columns = width});
    nw_describe_tensor(describer, QUERY_NORM,
                       (nw_exact_tensor){NW_SLOT_FIXED_NORM, "ple_norm_query", .columns = width});
    nw_describe_tensor(describer, GATED_NORM,
                       (nw_exact_tensor){NW_SLOT_FIXED_NORM, "ple_norm_conv", .columns = width});
    nw_describe_tensor(
        describer, TAPS,
        (nw_exact_tensor){NW_SLOT_PARAMETER, "ple_conv1d", width, config->lookups.taps, false});
}

static double mixing_flops(const nw_config *config, __attribute__((unused)) int64_t block, int64_t tokens)
{
    return 2 * (double)(tokens * nw_residual_width(config) * config->lookups.taps);
}

static int64_t place_of(const nw_config *config, int64_t block)
{
    return config->places.lookups + (config->of_block[block].ngram_table - 1) * config->lookups.block_width;
}

static nw_convolution convolution_of(const nw_config *config, const float *weights)
{
    return (nw_convolution){nw_residual_width(config), config->lookups.taps, config->lookups.ngram, weights,
                            NULL};
}

/* One token's. The first two come from the matrices, and each of the others is as wide as the streams. */
typedef struct {
    float *keys, *value, *normed_keys, *queries, *gated;
    float gates[NW_MAX_RESIDUALS],
        slopes[NW_MAX_RESIDUALS]; /* the second along the key's product with the query */
} token_work;

static int64_t work_floats(const nw_config *config)
{
    return 4 * nw_residual_width(config) + config->hidden;
}

/* `row` has the keys and the value. */
static token_work gate_value(const nw_parameters *own, const float *state, float *row)
{
    const int64_t hidden = own->config->hidden, width = nw_residual_width(own->config);
    token_work work = {.keys = row, .value = row + width, .normed_keys = row + width + hidden};
    work.queries = work.normed_keys + width;
    work.gated = memset(work.queries + width, 0, (size_t)width * sizeof *row);
    nw_normalize_streams(own, KEY_NORM, work.keys, work.normed_keys);
    nw_normalize_streams(own, QUERY_NORM, state, work.queries);
    for (int64_t i = 0; i < own->config->residuals.count; i++) {
        const float scale = 1 / sqrtf((float)hidden),
                    match = scale * nw_dot(hidden, work.normed_keys + i * hidden, work.queries + i * hidden),
                    root = sqrtf(fmaxf(fabsf(match), 1e-6F));
        work.gates[i] = nw_sigmoid(match == 0 ? 0 : copysignf(root, match));
        work.slopes[i] = fabsf(match) > 1e-6F ? work.gates[i] * (1 - work.gates[i]) * scale / (2 * root) : 0;
        nw_add_scaled(hidden, work.gates[i], work.value, work.gated + i * hidden);
    }
    return work;
}

typedef struct {
    int32_t *ages;
    nw_rows work, normed;
    nw_panels looked_up, convolved;
} ngram_buffers;

/* The keys and the value, and later what the convolution reads; on the way back, two gradients. */
static int64_t shared_features(const nw_workspace *workspace)
{
    return workspace->config.lookups.tables ? 2 * nw_residual_width(&workspace->config) : 0;
}

static void *lay_out(const nw_workspace *workspace, nw_pool *pool)
{
    const nw_config *config = &workspace->config;
    if (!config->lookups.tables)
        return NULL;
    const ngram_buffers own = {NW_NEW(pool, int32_t, nw_round_up(workspace->tokens, NW_PANEL)),
                               nw_new_rows(workspace, work_floats(config), pool),
                               nw_new_rows(workspace, nw_residual_width(config), pool),
                               nw_new_panels(workspace, config->lookups.block_width, pool),
                               nw_new_panels(workspace, nw_residual_width(config), pool)};
    return nw_pool_copy(pool, &own, sizeof own);
}

static void join_streams(const nw_visit *visit)
{
    const ngram_buffers *own = visit->buffers;
    const nw_config *config = &visit->workspace->config;
    const int64_t width = nw_residual_width(config);
    const nw_panels shared = visit->workspace->shared;
    const nw_convolution convolution = convolution_of(config, visit->parameters.values[TAPS]);
    nw_panels_to_strided_rows(visit->tokens, width, shared, own->work.data, own->work.stride);
    nw_panels_to_strided_rows(visit->tokens, config->hidden, visit->workspace->stream, own->work.data + width,
                              own->work.stride);
#pragma omp parallel for schedule(static)
    for (int64_t token = 0; token < visit->tokens; token++) {
        const token_work work =
            gate_value(&visit->parameters, nw_row_at(visit->state, token), nw_row_at(own->work, token));
        nw_normalize_streams(&visit->parameters, GATED_NORM, work.gated, nw_row_at(own->normed, token));
        float *next = memmove(nw_row_at(visit->next, token), nw_row_at(visit->state, token),
                              (size_t)width * sizeof *next);
        nw_add_scaled(width, 1, work.gated, next);
    }
    nw_find_ages(visit, own->ages);
    nw_panels_from_rows(visit->tokens, width, own->normed.data, shared);
    nw_convolve(&convolution, visit->tokens, own->ages, shared, own->convolved);
    nw_gate_panels(NW_SILU, visit->tokens, width, own->convolved, (nw_panels){0}, shared);
    nw_add_panels_to_rows(visit->tokens, width, shared, visit->next);
}

static nw_status forward(const nw_visit *visit)
{
    const ngram_buffers *own = visit->buffers;
    const nw_workspace *workspace = visit->workspace;
    const nw_rows looked_up =
        nw_rows_from(visit->state, place_of(&workspace->config, visit->block->shape->index));
    nw_panels_from_strided_rows(visit->tokens, workspace->config.lookups.block_width, looked_up.data,
                                looked_up.stride, own->looked_up);
    if (nw_reach(visit, visit->sublayer->first_site, own->looked_up) ||
        nw_reach(visit, visit->sublayer->last_site, own->looked_up))
        return NW_OK;
    NW_TRY(nw_site_forward(visit, visit->sublayer->first_site, own->looked_up, NW_LINEAR_STORE,
                           workspace->shared));
    NW_TRY(nw_site_forward(visit, visit->sublayer->last_site, own->looked_up, NW_LINEAR_STORE,
                           workspace->stream));
    join_streams(visit);
    return NW_OK;
}

/* `through` is the gradient of what the convolution reads. The row's keys and value become their gradients.
 */
static void token_backward(const nw_parameters *own, const float *state, float *row, float *through,
                           float *gradient)
{
    const int64_t hidden = own->config->hidden, width = nw_residual_width(own->config);
    const token_work work = gate_value(own, state, row);
    nw_normalize_streams_backward(own, GATED_NORM, work.gated, through);
    nw_add_scaled(width, 1, gradient, through);
    for (int64_t i = 0; i < own->config->residuals.count; i++) {
        const float slope = work.slopes[i] * nw_dot(hidden, through + i * hidden, work.value);
        nw_scale_row(hidden, slope, work.normed_keys + i * hidden);
        nw_scale_row(hidden, slope, work.queries + i * hidden);
    }
    nw_normalize_streams_backward(own, QUERY_NORM, state, work.normed_keys);
    nw_add_scaled(width, 1, work.normed_keys, gradient);
    nw_normalize_streams_backward(own, KEY_NORM, work.keys, work.queries);
    memcpy(work.keys, work.queries, (size_t)width * sizeof *row);
    memset(work.value, 0, (size_t)hidden * sizeof *row);
    for (int64_t i = 0; i < own->config->residuals.count; i++)
        nw_add_scaled(hidden, work.gates[i], through + i * hidden, work.value);
}

static nw_status backward(const nw_visit *visit)
{
    const ngram_buffers *own = visit->buffers;
    const nw_config *config = &visit->workspace->config;
    const int64_t width = nw_residual_width(config), tokens = visit->tokens,
                  read = config->lookups.block_width;
    const nw_panels shared = visit->workspace->shared, second = nw_panels_from(shared, width);
    const nw_convolution convolution = convolution_of(config, visit->parameters.values[TAPS]);
    const nw_rows looked_up = nw_rows_from(visit->state, place_of(config, visit->block->shape->index));
    nw_panels_from_strided_rows(tokens, width, visit->state_gradient.data, visit->state_gradient.stride,
                                shared);
    nw_gate_panels_backward(NW_SILU, tokens, width, own->convolved, (nw_panels){0}, shared, shared);
    nw_convolve_backward(&convolution, tokens, own->ages, shared, second);
    nw_panels_to_rows(tokens, width, second, own->normed.data);
#pragma omp parallel for schedule(static)
    for (int64_t token = 0; token < tokens; token++)
        token_backward(&visit->parameters, nw_row_at(visit->state, token), nw_row_at(own->work, token),
                       nw_row_at(own->normed, token), nw_row_at(visit->state_gradient, token));
    nw_panels_from_strided_rows(tokens, width + config->hidden, own->work.data, own->work.stride, shared);
    for (int site = visit->sublayer->last_site; site >= visit->sublayer->first_site; site--) {
        nw_panels_from_strided_rows(tokens, read, looked_up.data, looked_up.stride, own->looked_up);
        NW_TRY(nw_site_backward(visit, site, own->looked_up,
                                site == visit->sublayer->last_site ? second : shared, own->looked_up));
        nw_add_panels_to_rows(
            tokens, read, own->looked_up,
            nw_rows_from(visit->state_gradient, place_of(config, visit->block->shape->index)));
    }
    return NW_OK;
}

static nw_decode_needs decode_needs(const nw_config *config, __attribute__((unused)) int64_t block,
                                    __attribute__((unused)) int64_t capacity)
{
    const nw_convolution convolution = convolution_of(config, NULL);
    return (nw_decode_needs){.cache = nw_convolution_history_floats(&convolution),
                             .scratch = work_floats(config)};
}

static nw_status decode(const nw_decoding *batch, __attribute__((unused)) const float *normed,
                        __attribute__((unused)) float *change)
{
    const nw_config *config = batch->config;
    const int64_t width = nw_residual_width(config);
    const nw_convolution convolution = convolution_of(config, batch->parameters->values[TAPS]);
    const float *looked_up = batch->state + place_of(config, batch->shape->index);
    NW_TRY(nw_decode_linear(batch, KEY, looked_up, batch->scratch));
    NW_TRY(nw_decode_linear(batch, VALUE, looked_up, batch->scratch + width));
    for (int64_t index = 0; index < batch->tokens; index++) {
        const nw_decoding token = nw_decoding_token(batch, index);
        const token_work work = gate_value(batch->parameters, token.state, token.scratch);
        nw_add_scaled(width, 1, work.gated, token.state);
        nw_normalize_streams(batch->parameters, GATED_NORM, work.gated, work.gated);
        nw_convolve_token(&convolution, token.position, token.cache, work.gated);
        nw_activate(NW_SILU, width, work.gated, NULL, work.gated);
        nw_add_scaled(width, 1, work.gated, token.state);
    }
    return NW_OK;
}

const nw_sublayer_kind nw_ngram_sublayer = {
    .joins_streams = true,
    .describe = describe,
    .mixes_tokens = true,
    .mixing_flops = mixing_flops,
    .shared_features = shared_features,
    .lay_out = lay_out,
    .forward = forward,
    .backward = backward,
    .decode_needs = decode_needs,
    .decode = decode,
};
