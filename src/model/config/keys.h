/* Typed reading of config.json's keys. Private to this folder. */
#pragma once

#include <jansson.h>

#include "model/config/family.h"

/* The first failure sets `status` and the message. Reading may go on after it, and gives values in range. */
struct nw_keys {
    const json_t *object;
    const char *file; /* for messages */
    const nw_spelling *spellings;
    json_t *asked; /* NULL, or an object that notes each key that is looked for */
    nw_status status;
};

enum { NW_MAX_WIDTH = 1 << 20, NW_MAX_HEADS = 1 << 10 };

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

/* A width from 1 up, which must be there. */
int64_t nw_key_width(nw_keys *keys, const char *key, int64_t highest);
nw_activation nw_key_activation(nw_keys *keys, const char *key);

/* NULL if it is absent. Anything but a list with at least an entry for each block is refused. */
const json_t *nw_key_per_block(nw_keys *keys, const char *key, const nw_config *config);
/* Which of `names`, up to a NULL, a block has in such a list. */
int nw_keys_choose_for_block(nw_keys *keys, const char *key, int64_t block, const char *const *names);

/* For a family's `translate`. It takes over `value`. */
void nw_keys_set(nw_keys *keys, json_t *object, const char *key, json_t *value);

/* Refuses a value other than the family's `required` one, and a key that nothing has asked for and that may
 * change the model's function. In unknown_keys.c. */
void nw_check_required_keys(nw_keys *keys, const nw_family *family);
void nw_check_unread_keys(nw_keys *keys, const nw_family *family);

/* Makes room for so many more floats in a token's state, and returns where they are. */
int64_t nw_add_to_state(nw_config *config, int64_t floats);

/* The index of `value` among `count` names, which lie `stride` bytes apart. Any other value is refused with
 * the list of them, and gives 0. `what` names it in the message. */
int nw_keys_choose(nw_keys *keys, const char *what, const char *value, const char *const *names, size_t count,
                   size_t stride);
#define NW_CHOOSE(keys, what, value, table, field)                                                           \
    nw_keys_choose((keys), (what), (value), &(table)[0].field, NW_COUNT(table), sizeof((table)[0]))

/* The index of the config's family, for nw_family_at. Any other is refused with the nearest that we have.
 * `text_type` is NULL, or in a multimodal model's text_config the type that it has unless it says. In
 * family.c. */
int32_t nw_choose_family(nw_keys *keys, const char *text_type);

/* Sets all of RoPE, once the shape and the multipliers are known. In rope.c. */
void nw_read_rope(nw_keys *keys, nw_config *config);
/* Its settings under either spelling, or NULL. */
const json_t *nw_rope_settings(nw_keys *keys);

/* Sets config->mixture, once the shape is known, for a family that has experts. In mixture.c. */
void nw_read_mixture(nw_keys *keys, nw_config *config);
/* Sets where the experts read and write, once all else is known. */
void nw_place_mixture(nw_config *config);
