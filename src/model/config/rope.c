/* RoPE's frequencies. They are rounded to f32 where transformers rounds them, since a position in the
 * thousands multiplies any difference. */
#include <math.h>

#include "base/numbers.h"
#include "model/config/keys.h"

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
    for (int64_t i = 0; i < rope->config->rope_dim / 2; i++)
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
    for (int64_t i = 0; i < rope->config->rope_dim / 2; i++) {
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
    return (double)rope->config->rope_dim * log(rope->trained_context / (turns * 2 * M_PI)) /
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
    high = fmin(truncate ? ceil(high) : high, (double)config->rope_dim - 1);
    float span = high == low ? 0.001F : (float)(high - low);
    for (int64_t i = 0; i < config->rope_dim / 2; i++) {
        float kept = 1 - fminf(fmaxf(((float)i - (float)low) / span, 0), 1);
        float *frequency = &config->rope_frequencies[i];
        *frequency = *frequency / (float)factor * (1 - kept) + *frequency * kept;
    }
}

static float plain_frequency(const nw_config *config, int64_t pair, float factor)
{
    return 1 / (factor * powf(config->rope_theta, (float)(2 * pair) / (float)config->rope_dim));
}

static void read_factors(const scaling *rope, const char *key, float *factors, float *frequencies)
{
    const json_t *list = nw_key(rope->keys, key);
    const int64_t pairs = rope->config->rope_dim / 2;
    for (int64_t i = 0; i < pairs; i++) {
        const double factor = json_number_value(json_array_get(list, (size_t)i));
        if ((int64_t)json_array_size(list) != pairs || factor < SMALLEST || factor > LARGEST) {
            nw_keys_refuse(rope->keys, "%s must be a list of %lld positive numbers", key, (long long)pairs);
            return;
        }
        factors[i] = (float)factor;
        frequencies[i] = plain_frequency(rope->config, i, factors[i]);
    }
}

static void scale_long(const scaling *rope)
{
    nw_config *config = rope->config;
    read_factors(rope, "short_factor", config->rope_short_factors, config->rope_frequencies);
    read_factors(rope, "long_factor", config->rope_long_factors, config->second_rope_frequencies);
    double factor = nw_key_number(rope->keys, "factor", (double)config->context / rope->trained_context,
                                  SMALLEST, LARGEST);
    double magnitude = factor <= 1 ? 1 : sqrt(1 + log(factor) / log(rope->trained_context));
    config->rope_magnitude = config->second_rope_magnitude =
        (float)nw_key_number(rope->keys, "attention_factor", magnitude, SMALLEST, 1e6);
    config->rope_scaling = NW_ROPE_LONG;
    config->rope_factor = (float)factor;
    config->rope_trained_context = (int64_t)fmin(rope->trained_context, INT32_MAX);
}

/* The first pairs turn as they would if the whole head did, and the others stand still. */
static void scale_proportional(const scaling *rope)
{
    nw_config *config = rope->config;
    const float factor = (float)nw_key_number(rope->keys, "factor", 1, SMALLEST, LARGEST);
    const int64_t turning = config->rope_dim / 2;
    config->rope_dim = config->head_dim - config->head_dim % 2;
    config->rope_scaling = NW_ROPE_OTHER;
    for (int64_t i = 0; i < config->rope_dim / 2; i++)
        config->rope_frequencies[i] = i < turning ? plain_frequency(config, i, 1) / factor : 0;
}

typedef struct {
    const char *name;
    void (*scale)(const scaling *rope);
} rope_type;

static const rope_type usual_types[] = {{"default", NULL},
                                        {"linear", scale_linear},
                                        {"llama3", scale_llama3},
                                        {"yarn", scale_yarn},
                                        {"proportional", scale_proportional}};
/* Early configs of Phi-3 have other names for longrope. */
static const rope_type phi_types[] = {
    {"default", NULL}, {"longrope", scale_long}, {"su", scale_long}, {"yarn", scale_long}};

/* NULL for a key that is absent, null or empty. */
static const json_t *settings_at(nw_keys *keys, const json_t *object, const char *key)
{
    const json_t *settings = json_object_get(object, key);
    if (settings && !json_is_null(settings) && !json_is_object(settings))
        nw_keys_refuse(keys, "%s must be an object or null", key);
    return json_object_size(settings) > 0 ? settings : NULL;
}

const json_t *nw_rope_settings(nw_keys *keys)
{
    static const char *const names[] = {"rope_scaling", "rope_parameters"};
    for (size_t i = 0; i < NW_COUNT(names); i++) {
        const json_t *settings = settings_at(keys, keys->object, names[i]);
        if (json_object_get(settings, "full_attention") || json_object_get(settings, "sliding_attention"))
            nw_keys_refuse(keys, "%s differs by layer type, which is not supported", names[i]);
        if (settings)
            return settings;
    }
    return NULL;
}

static void read_width(nw_keys *inner, double share, nw_config *config)
{
    share = nw_key_number(inner, "partial_rotary_factor", share, 0, 1);
    if (share != 1 && !nw_family_of(config)->traits.partial_rope)
        nw_keys_refuse(inner, "a partial_rotary_factor other than 1 is not supported for %s",
                       nw_model_type(config));
    if (!config->key_value_rank)
        config->rope_dim = (int64_t)((double)config->head_dim * share);
    if (config->rope_dim % 2)
        nw_keys_refuse(inner, "%s is %lld, and RoPE needs an even one",
                       config->key_value_rank ? "qk_rope_head_dim"
                       : share != 1           ? "head_dim times partial_rotary_factor"
                                              : "head_dim",
                       (long long)config->rope_dim);
}

/* Latent attention sharpens its softmax as RoPE is stretched. */
static void read_sharpening(nw_keys *inner, nw_config *config)
{
    const double strength = nw_key_number(inner, "mscale_all_dim", 0, 0, 1e3);
    if (strength == 0)
        return;
    const double magnitude =
        nw_yarn_magnitude(nw_key_number(inner, "factor", NAN, SMALLEST, LARGEST), strength);
    config->rope_mscale_all_dim = (float)strength;
    config->attention_multiplier *= magnitude * magnitude;
}

/* `settings` may be NULL, and `theta_key` is where the config itself has the base. */
static void read_one_rope(nw_keys *keys, const json_t *settings, const char *theta_key, double theta,
                          nw_config *config)
{
    nw_keys inner = {.object = settings, .file = keys->file};
    theta = nw_key_number(keys, theta_key, theta, 1 + SMALLEST, LARGEST);
    double share = nw_key_number(keys, "partial_rotary_factor", 1, 0, 1);
    const char *trained = "original_max_position_embeddings";
    double trained_context = nw_key_number(keys, trained, 0, 0, LARGEST);
    if (keys->status != NW_OK)
        return;

    scaling rope = {&inner, config, nw_key_number(&inner, "rope_theta", theta, 1 + SMALLEST, LARGEST),
                    trained_context >= 1
                        ? trained_context
                        : nw_key_number(&inner, trained, (double)config->context, 1, LARGEST)};
    read_width(&inner, share, config);
    config->rope_magnitude = 1;
    config->rope_theta = (float)rope.theta;
    for (int64_t i = 0; i < config->rope_dim / 2; i++)
        config->rope_frequencies[i] = plain_frequency(config, i, 1);
    const char *name = nw_key_text(&inner, "rope_type", nw_key_text(&inner, "type", "default"));
    const rope_type *type = nw_family_of(config)->traits.long_rope
                                ? &phi_types[NW_CHOOSE(&inner, "the RoPE type", name, phi_types, name)]
                                : &usual_types[NW_CHOOSE(&inner, "the RoPE type", name, usual_types, name)];
    if (type->scale)
        type->scale(&rope);
    if (type->scale && config->key_value_rank)
        read_sharpening(&inner, config);
    keys->status = inner.status;
}

/* rope_parameters has settings for each type of layer, and rope_scaling adds to those of full attention. */
static void read_rope_by_layer_type(nw_keys *keys, nw_config *config)
{
    const json_t *both = settings_at(keys, keys->object, "rope_parameters");
    nw_config sliding = *config;
    sliding.head_dim = config->sliding_head_dim ? config->sliding_head_dim : config->head_dim;
    read_one_rope(keys, settings_at(keys, both, "sliding_attention"), "rope_local_base_freq", 1e4, &sliding);
    memcpy(config->second_rope_frequencies, sliding.rope_frequencies, sizeof sliding.rope_frequencies);
    config->second_rope_magnitude = sliding.rope_magnitude;
    config->second_rope_dim = sliding.rope_dim;
    config->sliding_rope_theta = sliding.rope_theta;
    config->sliding_rope_scaling = sliding.rope_scaling;

    const json_t *layers[] = {settings_at(keys, keys->object, "rope_scaling"),
                              settings_at(keys, both, "full_attention")};
    json_t *full = json_object();
    for (size_t i = 0; i < NW_COUNT(layers); i++)
        if (layers[i] && json_object_update_missing(full, (json_t *)layers[i]) != 0)
            keys->status = nw_fail(NW_FAILED, "out of memory while reading %s", keys->file);
    read_one_rope(keys, full, "rope_theta", 1e6, config);
    json_decref(full);
}

void nw_read_rope(nw_keys *keys, nw_config *config)
{
    if (nw_family_of(config)->traits.rope_by_layer_type)
        read_rope_by_layer_type(keys, config);
    else
        read_one_rope(keys, nw_rope_settings(keys), "rope_theta", 1e4, config);
    if (config->rope_scaling == NW_ROPE_LONG)
        config->second_rope_dim = config->rope_dim;
    if (config->indexer.heads && config->rope_dim > config->indexer.dim)
        nw_keys_refuse(keys, "RoPE turns %lld features, and a head of the indexer has only %lld",
                       (long long)config->rope_dim, (long long)config->indexer.dim);
}

float nw_rope_divisor(const nw_config *config, int64_t pair)
{
    return plain_frequency(config, pair, 1) / config->rope_frequencies[pair];
}

bool nw_takes_second_rope(const nw_config *config, int64_t block, int64_t length)
{
    if (config->rope_scaling == NW_ROPE_LONG)
        return length > config->rope_trained_context;
    return config->sliding_rope_theta > 0 && config->sliding[block] && !config->of_block[block].pooling;
}

int64_t nw_rope_width(const nw_config *config, int64_t block)
{
    if (config->of_block[block].skips_rope)
        return 0;
    return nw_takes_second_rope(config, block, 0) ? config->second_rope_dim : config->rope_dim;
}

int64_t nw_widest_rope(const nw_config *config)
{
    return nw_max(config->rope_dim, config->second_rope_dim);
}

/* The cosine and the sine of a pair lie where its two features do. */
void nw_rope_rotation(const nw_config *config, bool second, int64_t position, float *rotation)
{
    const float *frequencies = second ? config->second_rope_frequencies : config->rope_frequencies;
    const float magnitude = second ? config->second_rope_magnitude : config->rope_magnitude;
    const int64_t half = (second ? config->second_rope_dim : config->rope_dim) / 2;
    for (int64_t i = 0; i < half; i++) {
        float angle = (float)position * frequencies[i];
        rotation[config->rope_interleaved ? 2 * i : i] = cosf(angle) * magnitude;
        rotation[config->rope_interleaved ? 2 * i + 1 : half + i] = sinf(angle) * magnitude;
    }
}

void nw_rope_apply(const nw_config *config, int64_t block, int64_t tokens, const float *rotations,
                   float direction, float *features)
{
    /* The two halves of a run are each contiguous, so its tokens turn like one long head. */
    const int64_t width = nw_rope_width(config, block), run = (config->rope_interleaved ? 2 : width) * tokens;
    for (int64_t at = 0; at < width * tokens; at += run)
        nw_rotate(run, rotations + at, direction, features + at);
}
