/* Keys that would change a model's function without our knowing how. Configs also have many keys for training
 * and for other programs, so only a name can tell the two apart. */
#include <stdio.h>
#include <stdlib.h>

#include "base/numbers.h"
#include "model/config/keys.h"

static const char *const of_arithmetic[] = {"act",   "attention", "attn",   "bias", "cap",        "clamp",
                                            "clip",  "conv",      "expert", "gate", "index",      "layer",
                                            "limit", "logit",     "mlp",    "moe",  "multiplier", "norm",
                                            "rope",  "rotary",    "rout",   "scal", "sink",       "window"};
/* Of training, of the blocks that predict further tokens, and of how a program runs the model. */
static const char *const of_other_things[] = {
    "dropout", "loss",           "output_attentions", "output_router", "jitter",  "mtp",    "nextn",
    "dtype",   "implementation", "token_index",       "to_keep",       "penalty", "unsloth"};
/* Where RoPE's settings are, which are looked for without nw_key. */
static const char read_elsewhere[] = " rope_scaling rope_parameters cross_attention_hidden_size ";

static bool has_any(const char *key, const char *const *words, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (strstr(key, words[i]))
            return true;
    return false;
}

static bool is_listed(const char *list, const char *key)
{
    char spaced[128];
    (void)snprintf(spaced, sizeof spaced, " %s ", key);
    return strstr(list, spaced) != NULL;
}

static bool is_switched_off(const json_t *value)
{
    return json_is_null(value) || json_is_false(value) ||
           (json_is_number(value) && json_number_value(value) == 0) ||
           (json_is_array(value) && json_array_size(value) == 0);
}

void nw_check_unread_keys(nw_keys *keys, const nw_family *family)
{
    const char *key = NULL;
    json_t *value = NULL, *fixed = json_loads(family->fixed, 0, NULL);
    json_object_foreach((json_t *)(family->harmless ? keys->object : NULL), key, value)
    {
        if (!json_object_get(keys->asked, key) && !json_object_get(fixed, key) && !is_switched_off(value) &&
            has_any(key, of_arithmetic, NW_COUNT(of_arithmetic)) &&
            !has_any(key, of_other_things, NW_COUNT(of_other_things)) && !is_listed(read_elsewhere, key) &&
            !is_listed(family->harmless, key))
            nw_keys_refuse(
                keys,
                "the key %.100s may change what the model computes, and nowag does not know it for %s; "
                "remove it if you know that it changes nothing",
                key, family->model_type);
    }
    json_decref(fixed);
}

void nw_check_required_keys(nw_keys *keys, const nw_family *family)
{
    const char *key = NULL;
    json_t *wanted = NULL, *required = json_loads(family->required ? family->required : "{}", 0, NULL);
    json_object_foreach(required, key, wanted)
    {
        const json_t *value = nw_key(keys, key);
        if (!value || json_equal(value, wanted) ||
            (json_is_number(value) && json_is_number(wanted) &&
             json_number_value(value) == json_number_value(wanted)))
            continue;
        char *text = json_dumps(wanted, JSON_ENCODE_ANY);
        nw_keys_refuse(keys, "for %s, %s is supported only as %s", family->model_type, key,
                       text ? text : "published");
        free(text);
    }
    json_decref(required);
}
