/* What a user can ask of a compression's result. Strings and lists are borrowed. */
#pragma once

#include "method/settings.h"

/* Settings for the matrices whose names match a shell pattern. The last rule that matches wins. */
typedef struct {
    const char *pattern;
    nw_settings settings;
} nw_rule;

typedef struct {
    nw_settings settings;
    const nw_rule *rules;
    int64_t rule_count;
    int64_t refine_samples; /* windows that follow the compressed model under refine; 0 for the default */
    const char *stats;
    int mix;                       /* of export/gguf/mix.h, or -1 */
    nw_gguf_type embeddings, head; /* NW_NO_TYPE when not given */

    int64_t target_size; /* bytes; 0 when not given */
    double target_bits;  /* likewise */
    bool allocate;
    const char *sensitivity;     /* NULL for a file beside the store */
    int64_t sensitivity_samples; /* 0 for the default */
} nw_recipe_options;

static inline nw_recipe_options nw_recipe_options_default(void)
{
    return (nw_recipe_options){
        .settings = nw_settings_default(), .mix = -1, .embeddings = NW_NO_TYPE, .head = NW_NO_TYPE};
}

static inline bool nw_has_target(const nw_recipe_options *options)
{
    return options->target_size > 0 || options->target_bits > 0;
}

/* Whether each tensor gets a setting of its own, under one budget. */
static inline bool nw_allocates(const nw_recipe_options *options)
{
    return options->allocate || nw_has_target(options);
}

/* Whether NoWag-P weighs rows by the model's sensitivity, and whether that is needed at all. */
static inline bool nw_weighs_rows(const nw_recipe_options *options)
{
    return options->settings.method == NW_METHOD_PRUNE && (nw_allocates(options) || options->sensitivity);
}

static inline bool nw_needs_sensitivity(const nw_recipe_options *options)
{
    return nw_allocates(options) || nw_weighs_rows(options);
}
