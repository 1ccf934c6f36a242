#include "calibrate/sinks.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "base/numbers.h"
#include "model/tokenizer.h"
#include "parse/fields.h"
#include "sweep/rounds.h"
#include "text/tokenizer/outline.h"

enum { TOKENS_TO_A_LONE_ONE = 16, TOKENS_TO_A_SPECIAL_ONE = 128 };
/* BOS counts for one token in so many. A larger factor would coarsen the other tokens under int8. */
enum { TOKENS_TO_A_BOS = 16, MOST_BOS_FACTOR = 8 };

int64_t nw_joined_tokens(int64_t length)
{
    return length - length / TOKENS_TO_A_LONE_ONE;
}

const int32_t *nw_sink_positions(const nw_extent *extent, int64_t windows, nw_pool *pool)
{
    if (windows == 0)
        return NULL;
    const int64_t length = extent->length;
    int32_t *positions = NW_NEW(pool, int32_t, extent->windows[0] * length);
    for (int64_t window = 0; positions && window < extent->windows[0]; window++)
        for (int32_t token = 0; token < (window < windows ? nw_joined_tokens(length) : length); token++)
            positions[window * length + token] = token;
    return positions;
}

/* Tokens that take turns. */
typedef struct {
    nw_tokens tokens;
    int64_t taken;
} rota;

typedef struct {
    int32_t bos, named_bos; /* that the tokenizer puts first, and that its settings name; or -1 */
    int64_t vocabulary;
    rota usual, special; /* the first are those of the second that settings or the chat template name */
} sink_tokens;

/* The next in turn, or `otherwise` if there are none. */
static int32_t take(rota *from, int32_t otherwise)
{
    return from->tokens.count > 0 ? from->tokens.ids[from->taken++ % from->tokens.count] : otherwise;
}

static bool has_spelling(nw_text text, nw_text spelling)
{
    return text.size > 0 && memmem(text.bytes, (size_t)text.size, spelling.bytes, (size_t)spelling.size);
}

/* A setting is a text, or has texts among its members or theirs. */
static bool mentions(json_t *setting, nw_text spelling, int depth) /* NOLINT(misc-no-recursion) */
{
    bool found = has_spelling(nw_string_text(setting), spelling);
    for (size_t i = 0; depth > 0 && i < json_array_size(setting); i++)
        found |= mentions(json_array_get(setting, i), spelling, depth - 1);
    for (void *at = json_object_iter(setting); depth > 0 && at; at = json_object_iter_next(setting, at))
        found |= mentions(json_object_iter_value(at), spelling, depth - 1);
    return found;
}

static nw_status list_tokens(const nw_tokenizer *tokenizer, json_t *settings, nw_text template,
                             sink_tokens *found)
{
    static const char *const keys[] = {"bos_token", "eos_token", "pad_token", "chat_template"};
    found->bos = nw_tokenizer_bos(tokenizer) < found->vocabulary ? nw_tokenizer_bos(tokenizer) : -1;
    found->named_bos = -1;
    found->vocabulary = nw_min(found->vocabulary, nw_tokenizer_size(tokenizer));
    for (int32_t id = 0; id < found->vocabulary; id++) {
        const nw_token token = nw_tokenizer_token(tokenizer, id);
        if (token.kind != NW_TOKEN_SPECIAL && token.kind != NW_TOKEN_ADDED && token.kind != NW_TOKEN_UNKNOWN)
            continue;
        bool is_usual = id == found->bos || has_spelling(template, token.spelling);
        for (size_t key = 0; key < NW_COUNT(keys); key++)
            is_usual |= mentions(json_object_get(settings, keys[key]), token.spelling, 2);
        if (mentions(json_object_get(settings, "bos_token"), token.spelling, 1))
            found->named_bos = id;
        NW_TRY(nw_tokens_append(&found->special.tokens, &id, 1));
        NW_TRY(is_usual ? nw_tokens_append(&found->usual.tokens, &id, 1) : NW_OK);
    }
    return NW_OK;
}

static nw_status find_tokens(nw_source *source, sink_tokens *found)
{
    nw_tokenizer *tokenizer = NULL;
    json_t *settings = NULL;
    char *template = NULL;
    int64_t size = 0;
    const char *warning = NULL; /* reading the text has given it */
    nw_status status = nw_read_tokenizer(source, &tokenizer, &warning);
    if (status == NW_OK)
        status = nw_read_settings(source, "tokenizer_config.json", &settings);
    if (status == NW_OK) {
        status = nw_source_read_side_file(source, "chat_template.jinja", &template, &size);
        status = status == NW_BAD_INPUT ? NW_OK : status; /* that is for an export to refuse */
    }
    if (status == NW_OK)
        status = list_tokens(tokenizer, settings, (nw_text){template, template ? size : 0}, found);
    free(template);
    json_decref(settings);
    nw_tokenizer_free(tokenizer);
    nw_release_free_memory();
    return status;
}

/* Of eight lone tokens, four stay the text's own. */
static int32_t lone_token(sink_tokens *tokens, uint64_t seed, int64_t number, int32_t own)
{
    switch (number % 8) {
    case 1:
    case 5:
        return (int32_t)(nw_random(seed, (uint64_t)number) % (uint64_t)tokens->vocabulary);
    case 3:
        return take(&tokens->usual, own);
    case 7:
        return take(&tokens->special, own);
    default:
        return own;
    }
}

static void change_ids(nw_sweep *sweep, int64_t windows, sink_tokens *tokens)
{
    const int64_t length = sweep->extent.length, joined = nw_joined_tokens(length);
    const uint64_t seed = nw_random((uint64_t)sweep->options->seed, 1);
    /* Each place has its own turns, so that every token comes to all of them. */
    sink_tokens first = *tokens, within = *tokens, lone = *tokens;
    for (int64_t window = 0, lone_count = 0, within_count = 0; window < windows; window++) {
        int32_t *ids = sweep->ids + window * length;
        const bool is_fitted = window >= sweep->extent.held_out;
        /* Programs put the BOS token first, and benchmarks mostly do not. */
        if (window % 2 == 1 && tokens->bos >= 0)
            ids[0] = tokens->bos;
        else if (window % 4 == 2 && is_fitted)
            ids[0] = take(&first.usual, ids[0]);
        for (int64_t at = 1; is_fitted && at < joined; at++)
            if (nw_random(~seed, (uint64_t)(window * length + at)) % TOKENS_TO_A_SPECIAL_ONE == 0)
                ids[at] = take(within_count++ % 2 ? &within.special : &within.usual, ids[at]);
        for (int64_t at = joined; at < length; at++)
            ids[at] = lone_token(&lone, seed, lone_count++, ids[at]);
    }
}

static void choose_bos_factor(nw_sweep *sweep, int64_t windows, const sink_tokens *tokens)
{
    sweep->weighted_bos.id = tokens->bos >= 0 ? tokens->bos : tokens->named_bos;
    sweep->weighted_bos.windows = windows;
    int64_t count = 0;
    for (int64_t window = sweep->extent.held_out; window < windows; window++)
        count += nw_weighted_tokens(sweep, window).count;
    const double fitted = (double)((windows - sweep->extent.held_out) * sweep->extent.length),
                 factor = count ? sqrt(fitted / TOKENS_TO_A_BOS / (double)count) : 1;
    sweep->weighted_bos.factor = (float)fmax(1, fmin(factor, MOST_BOS_FACTOR));
}

nw_status nw_add_sink_tokens(nw_sweep *sweep, int64_t windows)
{
    if (windows == 0)
        return NW_OK;
    sink_tokens tokens = {.vocabulary = sweep->config->vocabulary};
    const nw_status status = sweep->coordinates ? find_tokens(sweep->loader.model.source, &tokens) : NW_OK;
    if (sweep->coordinates && status == NW_OK) {
        change_ids(sweep, windows, &tokens);
        choose_bos_factor(sweep, windows, &tokens);
    }
    free(tokens.usual.tokens.ids);
    free(tokens.special.tokens.ids);
    NW_TRY(nw_cluster_agree(sweep->cluster, status));
    nw_cluster_broadcast(sweep->cluster, sweep->ids,
                         windows * sweep->extent.length * (int64_t)sizeof *sweep->ids, 0);
    nw_cluster_broadcast(sweep->cluster, &sweep->weighted_bos, sizeof sweep->weighted_bos, 0);
    return NW_OK;
}

void nw_weigh_bos(const nw_sweep *sweep, int64_t window, int64_t width, float *rows)
{
    const nw_exact_tokens tokens = nw_weighted_tokens(sweep, window);
    for (int i = 0; i < tokens.count; i++)
        for (int64_t j = 0; j < width; j++)
            rows[tokens.places[i] * width + j] *= sweep->weighted_bos.factor;
}
