/* Typed reading of config.json's keys. Private to this folder. */
#pragma once

#include <jansson.h>

#include "model/config/family.h"

/* The first failure sets `status` and the message. Reading may go on after it, and gives values in range. */
struct nw_keys {
    const json_t *object;
    const char *file; /* for messages */
    const nw_spelling *spellings;
    nw_status status;
};

void nw_keys_refuse(nw_keys *keys, const char *format, ...) NW_PRINTF(2);

/* The key as this config spells it. */
const char *nw_key_name(const nw_keys *keys, const char *key);

/* NULL for a key that is absent or null. */
const json_t *nw_key(const nw_keys *keys, const char *key);

/* A key that is absent or null gives `otherwise`, which is refused in turn if it is out of range. */
int64_t nw_key_integer(nw_keys *keys, const char *key, int64_t otherwise, int64_t lowest, int64_t highest);
double nw_key_number(nw_keys *keys, const char *key, double otherwise, double lowest, double highest);
bool nw_key_flag(nw_keys *keys, const char *key);
const char *nw_key_text(nw_keys *keys, const char *key, const char *otherwise);

/* The index of `value` among `count` names, which lie `stride` bytes apart. Any other value is refused with
 * the list of them, and gives 0. `what` names it in the message. */
int nw_keys_choose(nw_keys *keys, const char *what, const char *value, const char *const *names, size_t count,
                   size_t stride);
#define NW_CHOOSE(keys, what, value, table, field)                                                           \
    nw_keys_choose((keys), (what), (value), &(table)[0].field, NW_COUNT(table), sizeof((table)[0]))

/* Sets all of RoPE, once the shape and the multipliers are known. In rope.c. */
void nw_read_rope(nw_keys *keys, nw_config *config);

/* Sets config->mixture, once the shape is known, for a family that has experts. In mixture.c. */
void nw_read_mixture(nw_keys *keys, nw_config *config);
