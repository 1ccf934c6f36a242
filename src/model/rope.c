/* RoPE's frequencies. They are rounded to f32 where transformers rounds them, since a position in the
 * thousands multiplies any difference. */
#include <math.h>

#include "base/numbers.h"
#include "model/keys.h"

#define SMALLEST 1e-6
#define LARGEST 1e15

enum { USUAL_FAST_TURNS = 32, USUAL_SLOW_TURNS = 1 }; /* where yarn's ramp starts and ends */

typedef struct {
    nw_keys *keys;
    nw_config *config;
    double theta, trained_context;
} scaling;

static void scale_linear(const scaling *rope)
{
    float factor = (float)nw_key_number(rope->keys, "factor", NAN, SMALLEST, LARGEST);
    for (int64_t i = 0; i < rope->config->head_dim / 2; i++)
        rope->config->rope_frequencies[i] /= factor;
    rope->config->rope_scaling = NW_ROPE_LINEAR;
    rope->config->rope_factor = factor;
}

static void scale_llama3(const scaling *rope)
{
    float factor = (float)nw_key_number(rope->keys, "factor", NAN, SMALLEST, LARGEST);
    float low = (float)nw_key_number(rope->keys, "low_freq_factor", NAN, SMALLEST, LARGEST);
    float high = (float)nw_key_number(rope->keys, "high_freq_factor", NAN, low, LARGEST);
    rope->config->rope_scaling = NW_ROPE_OTHER;
    for (int64_t i = 0; i < rope->config->head_dim / 2; i++) {
        float *frequency = &rope->config->rope_frequencies[i];
        float turns = (float)rope->trained_context / ((float)(2 * M_PI) / *frequency);
        if (turns <= low) {
            *frequency /= factor;
        } else if (turns < high) {
            float kept = (turns - low) / (high - low);
            *frequency = (1 - kept) * *frequency / factor + kept * *frequency;
        }
    }
}

double nw_yarn_magnitude(double factor, double strength)
{
    return factor <= 1 ? 1 : 1 + 0.1 * strength * log(factor);
}

/* The pair of dimensions that turns so often over the trained context. */
static double yarn_pair(const scaling *rope, double turns)
{
    return (double)rope->config->head_dim * log(rope->trained_context / (turns * 2 * M_PI)) /
           (2 * log(rope->theta));
}

static void scale_yarn(const scaling *rope)
{
    nw_keys *keys = rope->keys;
    nw_config *config = rope->config;
    double factor =
        nw_key_number(keys, "factor", (double)config->context / rope->trained_context, SMALLEST, LARGEST);
    double strength = nw_key_number(keys, "mscale", 0, 0, 1e3);
    double all_dimensions = nw_key_number(keys, "mscale_all_dim", 0, 0, 1e3);
    double magnitude = strength > 0 && all_dimensions > 0
                           ? nw_yarn_magnitude(factor, strength) / nw_yarn_magnitude(factor, all_dimensions)
                           : nw_yarn_magnitude(factor, 1);
    config->rope_magnitude = (float)nw_key_number(keys, "attention_factor", magnitude, SMALLEST, 1e6);

    double fast = nw_key_number(keys, "beta_fast", 0, 0, LARGEST),
           slow = nw_key_number(keys, "beta_slow", 0, 0, LARGEST);
    fast = fast > 0 ? fast : USUAL_FAST_TURNS;
    slow = slow > 0 ? slow : USUAL_SLOW_TURNS;
    double low = yarn_pair(rope, fast), high = yarn_pair(rope, slow);
    bool truncate = !json_object_get(keys->object, "truncate") || nw_key_flag(keys, "truncate");
    config->rope_scaling =
        truncate && fast == USUAL_FAST_TURNS && slow == USUAL_SLOW_TURNS ? NW_ROPE_YARN : NW_ROPE_OTHER;
    config->rope_factor = (float)factor;
    config->rope_trained_context = (int64_t)fmin(rope->trained_context, INT32_MAX);
    low = fmax(truncate ? floor(low) : low, 0);
    high = fmin(truncate ? ceil(high) : high, (double)config->head_dim - 1);
    float span = high == low ? 0.001F : (float)(high - low);
    for (int64_t i = 0; i < config->head_dim / 2; i++) {
        float kept = 1 - fminf(fmaxf(((float)i - (float)low) / span, 0), 1);
        float *frequency = &config->rope_frequencies[i];
        *frequency = *frequency / (float)factor * (1 - kept) + *frequency * kept;
    }
}

static const struct {
    const char *name;
    void (*scale)(const scaling *rope);
} types[] = {{"default", NULL}, {"linear", scale_linear}, {"llama3", scale_llama3}, {"yarn", scale_yarn}};

/* The settings under either spelling, or NULL. */
static const json_t *find_settings(nw_keys *keys)
{
    static const char *const names[] = {"rope_scaling", "rope_parameters"};
    for (size_t i = 0; i < NW_COUNT(names); i++) {
        const json_t *settings = nw_key(keys, names[i]);
        if (settings && !json_is_object(settings))
            nw_keys_refuse(keys, "%s must be an object or null", names[i]);
        if (json_object_get(settings, "full_attention") || json_object_get(settings, "sliding_attention"))
            nw_keys_refuse(keys, "%s differs by layer type, which is not supported", names[i]);
        if (json_object_size(settings) > 0)
            return settings;
    }
    return NULL;
}

static float plain_frequency(const nw_config *config, int64_t pair)
{
    return 1 / powf(config->rope_theta, (float)(2 * pair) / (float)config->head_dim);
}

void nw_read_rope(nw_keys *keys, nw_config *config)
{
    if (config->head_dim % 2)
        nw_keys_refuse(keys, "head_dim is %lld, and RoPE needs an even one", (long long)config->head_dim);
    nw_keys inner = {.object = find_settings(keys), .file = keys->file};
    double theta = nw_key_number(keys, "rope_theta", 10000, 1 + SMALLEST, LARGEST);
    double rotated = nw_key_number(keys, "partial_rotary_factor", 1, 0, 1);
    const char *trained = "original_max_position_embeddings";
    double trained_context = nw_key_number(keys, trained, 0, 0, LARGEST);
    if (keys->status != NW_OK)
        return;

    scaling rope = {&inner, config, nw_key_number(&inner, "rope_theta", theta, 1 + SMALLEST, LARGEST),
                    trained_context >= 1
                        ? trained_context
                        : nw_key_number(&inner, trained, (double)config->context, 1, LARGEST)};
    if (nw_key_number(&inner, "partial_rotary_factor", rotated, 0, 1) != 1)
        nw_keys_refuse(&inner, "a partial_rotary_factor other than 1 is not supported");
    config->rope_magnitude = 1;
    config->rope_theta = (float)rope.theta;
    for (int64_t i = 0; i < config->head_dim / 2; i++)
        config->rope_frequencies[i] = plain_frequency(config, i);
    const char *name = nw_key_text(&inner, "rope_type", nw_key_text(&inner, "type", "default"));
    int type = NW_CHOOSE(&inner, "the RoPE type", name, types, name);
    if (types[type].scale)
        types[type].scale(&rope);
    keys->status = inner.status;
}

float nw_rope_divisor(const nw_config *config, int64_t pair)
{
    return plain_frequency(config, pair) / config->rope_frequencies[pair];
}

void nw_rope_rotation(const nw_config *config, int64_t position, float *rotation)
{
    int64_t half = config->head_dim / 2;
    for (int64_t i = 0; i < half; i++) {
        float angle = (float)position * config->rope_frequencies[i];
        rotation[i] = cosf(angle) * config->rope_magnitude;
        rotation[half + i] = sinf(angle) * config->rope_magnitude;
    }
}
