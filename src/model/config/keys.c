#include "model/config/keys.h"

#include <math.h>
#include <stdarg.h>
#include <stdio.h>
#include <strings.h>

#include "base/numbers.h"

void nw_keys_refuse(nw_keys *keys, const char *format, ...)
{
    if (keys->status != NW_OK)
        return;
    char cause[NW_MESSAGE_BYTES];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(cause, sizeof cause, format, arguments);
    va_end(arguments);
    keys->status = nw_fail(NW_BAD_INPUT, "%s: %s", keys->file, cause);
}

const char *nw_key_name(const nw_keys *keys, const char *key)
{
    for (const nw_spelling *spelling = keys->spellings; spelling && spelling->usual; spelling++)
        if (strcmp(spelling->usual, key) == 0)
            return spelling->is_alias && json_object_get(keys->object, key) ? key : spelling->own;
    return key;
}

const json_t *nw_key(const nw_keys *keys, const char *key)
{
    const json_t *value = json_object_get(keys->object, nw_key_name(keys, key));
    if (keys->asked)
        json_object_set_new(keys->asked, nw_key_name(keys, key), json_true());
    return json_is_null(value) ? NULL : value;
}

/* NaN for a value of another type. */
static double number_or(const json_t *value, double otherwise)
{
    if (!value)
        return otherwise;
    return json_is_number(value) ? json_number_value(value) : NAN;
}

int64_t nw_key_integer(nw_keys *keys, const char *key, int64_t otherwise, int64_t lowest, int64_t highest)
{
    double value = number_or(nw_key(keys, key), (double)otherwise);
    if (value >= (double)lowest && value <= (double)highest && value == floor(value))
        return (int64_t)value;
    nw_keys_refuse(keys, "%s must be a whole number from %lld to %lld", nw_key_name(keys, key),
                   (long long)lowest, (long long)highest);
    return lowest;
}

double nw_key_number(nw_keys *keys, const char *key, double otherwise, double lowest, double highest)
{
    double value = number_or(nw_key(keys, key), otherwise);
    if (value >= lowest && value <= highest)
        return value;
    nw_keys_refuse(keys, "%s must be a number from %g to %g", nw_key_name(keys, key), lowest, highest);
    return lowest;
}

bool nw_key_flag(nw_keys *keys, const char *key)
{
    const json_t *value = nw_key(keys, key);
    if (value && !json_is_boolean(value))
        nw_keys_refuse(keys, "%s must be true or false", key);
    return json_is_true(value);
}

const char *nw_key_text(nw_keys *keys, const char *key, const char *otherwise)
{
    const json_t *value = nw_key(keys, key);
    if (value && !json_is_string(value))
        nw_keys_refuse(keys, "%s must be a string", nw_key_name(keys, key));
    return json_is_string(value) ? json_string_value(value) : otherwise;
}

int nw_keys_choose(nw_keys *keys, const char *what, const char *value, const char *const *names, size_t count,
                   size_t stride)
{
    char list[NW_MESSAGE_BYTES / 4] = "";
    for (size_t i = 0; i < count; i++) {
        const char *name = *(const char *const *)((const char *)names + i * stride);
        if (strcasecmp(name, value) == 0)
            return (int)i;
        size_t used = strlen(list);
        (void)snprintf(list + used, sizeof list - used, "%s%s", i ? ", " : "", name);
    }
    nw_keys_refuse(keys, "%s '%.200s' is not supported; the supported ones are %s", what, value, list);
    return 0;
}

static const struct {
    const char *name;
    nw_activation activation;
} activations[] = {
    {"silu", NW_SILU},
    {"swish", NW_SILU},
    {"gelu", NW_GELU_ERF},
    {"gelu_python", NW_GELU_ERF},
    {"gelu_new", NW_GELU_TANH},
    {"gelu_fast", NW_GELU_TANH},
    {"gelu_accurate", NW_GELU_TANH},
    {"gelu_pytorch_tanh", NW_GELU_TANH},
    {"gelu_python_tanh", NW_GELU_TANH},
    {"quick_gelu", NW_QUICK_GELU},
    {"relu", NW_RELU},
    {"relu2", NW_SQUARED_RELU},
};

nw_activation nw_key_activation(nw_keys *keys, const char *key)
{
    const char *value = nw_key_text(keys, key, "");
    return activations[NW_CHOOSE(keys, "the activation", value, activations, name)].activation;
}

int64_t nw_key_width(nw_keys *keys, const char *key, int64_t highest)
{
    return nw_key_integer(keys, key, 0, 1, highest);
}

const json_t *nw_key_per_block(nw_keys *keys, const char *key, const nw_config *config)
{
    const json_t *list = nw_key(keys, key);
    if (list && (int64_t)json_array_size(list) < config->blocks)
        nw_keys_refuse(keys, "%s must be a list with one entry for each of the %lld layers",
                       nw_key_name(keys, key), (long long)config->blocks);
    return list;
}

int nw_keys_choose_for_block(nw_keys *keys, const char *key, int64_t block, const char *const *names)
{
    const char *value = json_string_value(json_array_get(nw_key(keys, key), (size_t)block));
    char what[96];
    (void)snprintf(what, sizeof what, "in %s, the type", nw_key_name(keys, key));
    size_t count = 0;
    while (names[count])
        count++;
    return nw_keys_choose(keys, what, value ? value : "", names, count, sizeof *names);
}

void nw_keys_set(nw_keys *keys, json_t *object, const char *key, json_t *value)
{
    if (json_object_set_new(object, key, value) != 0 && keys->status == NW_OK)
        keys->status = nw_fail(NW_FAILED, "out of memory while reading %s", keys->file);
}

int64_t nw_add_to_state(nw_config *config, int64_t floats)
{
    config->state_width += floats;
    return config->state_width - floats;
}
