/* Which rows of the lookup tables a token takes. The tables' parts are numbered as if they were one table.
 * All calls are local. */
#pragma once

#include "model/model.h"

/* Sets model->lookups, for the names' `prefix`. */
nw_status nw_describe_lookups(nw_model *model);

/* Refuses a checkpoint whose hashes have other constants than its config gives. `find` looks for a tensor. */
nw_status nw_check_hashes(const nw_model *model, const nw_entry *(*find)(const nw_model *, const char *));

/* How many rows a token takes. They follow one another in its state, from config->places.lookups on. */
static inline int64_t nw_lookups_per_token(const nw_config *config)
{
    return config->lookups.tables * config->lookups.per_table;
}

/* rows[nw_lookups_per_token] for the token at `id`, which has `age` others of its sequence before it. */
void nw_find_lookups(const nw_config *config, const nw_lookup_hashes *hashes, const int32_t *id, int64_t age,
                     int64_t *rows);
