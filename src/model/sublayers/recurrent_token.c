/* Gated DeltaNet and Mamba-2 on one token. */
#include "model/sublayers/heads.h"
#include "model/sublayers/recurrent.h"

/* Takes the next `count` features. */
static int64_t take(nw_recurrent_places *at, int64_t count)
{
    at->end += count;
    return at->end - count;
}

nw_recurrent_places nw_place_recurrence(const nw_config *config, bool keeps)
{
    const nw_scan_shape *scan = &config->recurrence.scan;
    const int64_t keys = scan->key_heads * scan->key_dim, width = scan->heads * scan->value_dim;
    nw_recurrent_places at = {.channels = 2 * keys + width, .width = width};
    if (scan->corrects) {
        at.keys = keys;
        at.values = 2 * keys;
        at.raw = take(&at, at.channels);
        at.gates = take(&at, width);
        at.raw_strengths = take(&at, scan->heads);
        at.steps = take(&at, scan->heads);
    } else {
        at.keys = width;
        at.queries = width + keys;
        at.gates = take(&at, width);
        at.raw = take(&at, at.channels);
        at.raw_strengths = at.steps = take(&at, scan->heads);
    }
    at.projected = at.end;
    at.decays = take(&at, scan->heads);
    at.strengths = take(&at, scan->heads);
    at.convolved = take(&at, at.channels);
    at.activated = keeps ? take(&at, at.channels) : at.convolved;
    at.unscaled = keeps && scan->corrects ? take(&at, 2 * keys) : -1;
    at.scanned = keeps ? take(&at, width) : at.raw;
    at.between = keeps ? take(&at, width) : at.raw;
    at.result = keeps ? take(&at, width) : at.raw;
    return at;
}

nw_convolution nw_recurrent_convolution(const nw_parameters *own, const nw_recurrent_places *at)
{
    return (nw_convolution){at->channels, own->config->recurrence.taps, 1, own->values[TAPS],
                            own->values[TAP_BIAS]};
}

nw_head_rates nw_rates_of_head(const nw_parameters *own, int64_t head, float raw_step, float raw_strength)
{
    const nw_recurrence *recurrence = &own->config->recurrence;
    const float biased = raw_step + own->values[STEP_BIAS][head], free_step = nw_softplus(biased),
                step = fminf(fmaxf(free_step, recurrence->least_step), recurrence->most_step),
                slope = step == free_step ? nw_sigmoid(biased) : 0, rate = -expf(own->values[LOG_RATE][head]);
    if (!recurrence->scan.corrects)
        return (nw_head_rates){expf(rate * step), step, rate * slope, slope};
    const float strength = nw_sigmoid(raw_strength);
    return (nw_head_rates){expf(rate * step), strength, rate * slope, strength * (1 - strength)};
}

/* Queries are also divided by the root of their width. */
nw_norm nw_unit_length(const nw_config *config, bool of_queries, float *weight)
{
    const int64_t width = config->recurrence.scan.key_dim;
    for (int64_t j = 0; j < width; j++)
        weight[j] = 1 / (of_queries ? (float)width : sqrtf((float)width));
    return (nw_norm){NW_RMS_NORM, 1e-6F / (float)width, width, weight, NULL};
}

nw_norm nw_output_norm(const nw_parameters *own, int64_t run)
{
    const nw_scan_shape *scan = &own->config->recurrence.scan;
    nw_norm norm =
        nw_role_norm(own, NORM, scan->value_dim * (scan->corrects ? 1 : scan->heads / scan->key_heads));
    norm.weight += scan->corrects ? 0 : run * norm.width;
    return norm;
}

/* The cache holds each head's state, and then the convolution's history. */
nw_decode_needs nw_recurrent_decode_needs(const nw_config *config, __attribute__((unused)) int64_t block,
                                          __attribute__((unused)) int64_t capacity)
{
    const nw_recurrent_places at = nw_place_recurrence(config, false);
    const int64_t key_dim = config->recurrence.scan.key_dim;
    return (nw_decode_needs){at.width * key_dim + config->recurrence.taps * at.channels, at.end,
                             nw_max(at.width, key_dim)};
}

static void scan_token(const nw_decoding *token, const nw_recurrent_places *at, float *output)
{
    const nw_scan_shape *scan = &token->config->recurrence.scan;
    const float *all = token->scratch, *channels = all + at->raw, *skips = token->parameters->values[SKIP];
#pragma omp parallel for schedule(static) if (at->width * scan->key_dim >= NW_THREADED_PRODUCTS)
    for (int64_t head = 0; head < scan->heads; head++) {
        const int64_t key = head / (scan->heads / scan->key_heads) * scan->key_dim,
                      value = head * scan->value_dim;
        const nw_head_rates rates =
            nw_rates_of_head(token->parameters, head, all[at->steps + head], all[at->raw_strengths + head]);
        const nw_scan_token own = {channels + at->queries + key, channels + at->keys + key,
                                   channels + at->values + value, rates.decay, rates.strength};
        nw_scan_step(scan, own, token->cache + value * scan->key_dim, token->scores + value, output + value);
        if (skips)
            nw_add_scaled(scan->value_dim, skips[head], own.value, output + value);
    }
}

static void decode_token(const nw_decoding *token, const nw_recurrent_places *at)
{
    const nw_recurrence *recurrence = &token->config->recurrence;
    const nw_scan_shape *scan = &recurrence->scan;
    const nw_convolution convolution = nw_recurrent_convolution(token->parameters, at);
    float *channels = token->scratch + at->raw, *output = token->scratch + at->convolved;
    nw_convolve_token(&convolution, token->position, token->cache + at->width * scan->key_dim, channels);
    nw_activate(recurrence->activation, at->channels, channels, NULL, channels);
    for (int64_t first = 0; scan->corrects && first < at->values; first += scan->key_dim) {
        const nw_norm norm = nw_unit_length(token->config, first < at->keys, token->scores);
        nw_normalize_row(&norm, channels + first, channels + first);
    }
    scan_token(token, at, output);
    if (!scan->corrects)
        nw_activate(recurrence->gate_activation, at->width, token->scratch + at->gates, output, output);
    for (int64_t run = 0, first = 0; first < at->width; run++) {
        const nw_norm norm = nw_output_norm(token->parameters, run);
        nw_normalize_row(&norm, output + first, output + first);
        first += norm.width;
    }
    if (scan->corrects)
        nw_activate(recurrence->gate_activation, at->width, token->scratch + at->gates, output, output);
}

nw_status nw_recurrent_decode(const nw_decoding *batch, const float *normed, float *change)
{
    const nw_recurrent_places at = nw_place_recurrence(batch->config, false);
    NW_TRY(nw_decode_site(batch, batch->sublayer->first_site, normed, batch->scratch));
    for (int64_t index = 0; index < batch->tokens; index++) {
        const nw_decoding token = nw_decoding_token(batch, index);
        if (batch->config->recurrence.scan.corrects) {
            NW_TRY(nw_decode_exact(&token, STRENGTH_IN, normed + index * batch->stride,
                                   token.scratch + at.raw_strengths));
            NW_TRY(
                nw_decode_exact(&token, STEP_IN, normed + index * batch->stride, token.scratch + at.steps));
        }
        decode_token(&token, &at);
    }
    return nw_decode_linear(batch, OUT, batch->scratch + at.convolved, change);
}
