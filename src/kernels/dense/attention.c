#include "kernels/dense/attention.h"

#include <float.h>

#include "base/stop.h"
#include "kernels/dense/attention_scores.h"

/* A unit's panels of queries share each tile of keys and values while it is in the cache. */
enum { UNIT_PANELS = 8, TILE_PANELS = NW_KEY_TILE_PANELS };

int64_t nw_attention_softmax_floats(int64_t tokens, int64_t heads)
{
    return nw_panel_count(tokens) * heads * (int64_t)(sizeof(record) / sizeof(float));
}

/* A unit's queries and a tile's keys and values, in integers. */
typedef struct {
    const nw_integer_attention_kernels *kernels; /* NULL in f32 */
    int64_t pairs;                               /* of a key or a query */
    uint32_t *queries, *keys, *values;
    float query_scales[UNIT_PANELS][NW_PANEL], key_scales[TILE_PANELS][NW_PANEL],
        value_scales[TILE_PANELS * NW_PANEL];
} rounded_parts;

/* One thread's piece of a forward pass: some panels of a head's queries. */
typedef struct {
    const nw_attention *attention;
    head_parts head;
    int64_t first, count;
    int64_t tile; /* the first panel of the keys in hand */
    float *scores;
    nw_panels sums;
    nw_softmax softmaxes[UNIT_PANELS];
    rounded_parts rounded;
} unit;

int64_t nw_attention_scratch_floats(int64_t query_dim, int64_t value_dim)
{
    const int64_t most_pairs = query_dim / 2 + 1;
    return (int64_t)TILE_PANELS * SQUARE + UNIT_PANELS * value_dim * NW_PANEL +
           (UNIT_PANELS + TILE_PANELS) * most_pairs * NW_PANEL +
           nw_round_up(value_dim, NW_PAIRED_ROWS) * NW_KEY_TILE_PAIRS;
}

static void round_queries(unit *work)
{
    const nw_attention *attention = work->attention;
    rounded_parts *rounded = &work->rounded;
    rounded->pairs = nw_head_pairs(attention->key_dim, attention->tail_dim);
    rounded->queries = (uint32_t *)nw_panel_at(work->sums, UNIT_PANELS, 0);
    rounded->keys = rounded->queries + UNIT_PANELS * rounded->pairs * NW_PANEL;
    rounded->values = rounded->keys + TILE_PANELS * rounded->pairs * NW_PANEL;
    for (int64_t i = 0; i < work->count; i++) {
        const float *query = nw_panel_at(work->head.query, work->first + i, 0);
        rounded->kernels->round_head((nw_head_panel){attention->key_dim, attention->tail_dim, query,
                                                     query + attention->key_dim * NW_PANEL},
                                     rounded->queries + i * rounded->pairs * NW_PANEL,
                                     rounded->query_scales[i]);
    }
}

static void round_tile(unit *work)
{
    const nw_attention *attention = work->attention;
    rounded_parts *rounded = &work->rounded;
    for (int64_t i = 0; i < nw_min(TILE_PANELS, work->first + work->count - work->tile); i++) {
        const int64_t panel = work->tile + i;
        const float *tail = attention->tail_dim ? nw_panel_at(work->head.key_tail, panel, 0) : NULL;
        rounded->kernels->round_head((nw_head_panel){attention->key_dim, attention->tail_dim,
                                                     nw_panel_at(work->head.key, panel, 0), tail},
                                     rounded->keys + i * rounded->pairs * NW_PANEL, rounded->key_scales[i]);
        rounded->kernels->round_values(attention->value_dim, nw_panel_at(work->head.value, panel, 0),
                                       rounded->values + i * NW_PANEL / 2,
                                       rounded->value_scales + i * NW_PANEL);
    }
}

/* Brings the tile's keys into the softmax and the sums of the unit's panel i of queries. */
static void attend_tile(unit *work, int64_t i)
{
    const nw_attention *attention = work->attention;
    const rounded_parts *rounded = &work->rounded;
    const int64_t queries = work->first + i, first = nw_max(work->tile, first_panel_seen(attention, queries)),
                  count = nw_min(work->tile + TILE_PANELS, queries + 1) - first, skipped = first - work->tile;
    if (count <= 0)
        return;
    for (int64_t at = 0; at < count; at++) {
        float *scores = work->scores + at * SQUARE;
        if (rounded->kernels)
            rounded->kernels->score(
                rounded->pairs, rounded->keys + (skipped + at) * rounded->pairs * NW_PANEL,
                rounded->key_scales[skipped + at], rounded->queries + i * rounded->pairs * NW_PANEL,
                rounded->query_scales[i], scores);
        else
            score(attention, work->head, first + at, queries, scores);
        cap_and_mask(attention, first + at, queries, scores, NULL);
    }
    float corrections[NW_PANEL], *sums = nw_panel_at(work->sums, i, 0);
    nw_dense()->fold_scores(count * NW_PANEL, attention->scale, work->scores, &work->softmaxes[i],
                            corrections);
    if (rounded->kernels) {
        rounded->kernels->mix(attention->value_dim, count * NW_PANEL,
                              rounded->values + skipped * NW_PANEL / 2,
                              rounded->value_scales + skipped * NW_PANEL, work->scores, corrections, sums);
    } else {
        nw_dense()->scale_tokens(attention->value_dim, corrections, sums, sums);
        mix_tokens(attention->value_dim, work->head.value, first, count, work->scores, sums);
    }
}

static void attend(const nw_attention *attention, int64_t head, int64_t first, int64_t count, float *scratch)
{
    const nw_integer_attention_kernels *in_integers = &nw_kernels()->integer.attention;
    unit work = {.attention = attention,
                 .head = parts_of(attention, &attention->qkv, head),
                 .first = first,
                 .count = count,
                 .sums = {scratch + (int64_t)TILE_PANELS * SQUARE, attention->value_dim * NW_PANEL},
                 .rounded.kernels = attention->rounds && in_integers->score ? in_integers : NULL};
    work.scores = scratch;
    memset(work.sums.data, 0, (size_t)(count * work.sums.stride) * sizeof(float));
    for (int64_t i = 0; i < count; i++)
        for (int lane = 0; lane < NW_PANEL; lane++) {
            work.softmaxes[i].largest[lane] =
                attention->sinks ? attention->sinks[head] / attention->scale : -FLT_MAX;
            work.softmaxes[i].total[lane] = attention->sinks ? 1 : 0;
        }
    if (work.rounded.kernels)
        round_queries(&work);

    for (work.tile = first_panel_seen(attention, first); work.tile < first + count;
         work.tile += TILE_PANELS) {
        if (work.rounded.kernels)
            round_tile(&work);
        for (int64_t i = 0; i < count; i++)
            attend_tile(&work, i);
    }

    for (int64_t i = 0; i < count; i++) {
        float inverses[NW_PANEL];
        for (int lane = 0; lane < NW_PANEL; lane++)
            inverses[lane] = 1 / work.softmaxes[i].total[lane];
        nw_dense()->scale_tokens(attention->value_dim, inverses, nw_panel_at(work.sums, i, 0),
                                 nw_panel_at(nw_head_of(attention->output, head), first + i, 0));
        if (attention->softmaxes)
            record_of(attention, head, first + i)->softmax = work.softmaxes[i];
    }
}

nw_status nw_attention_forward(const nw_attention *attention, const nw_scratch *scratch)
{
    int64_t panels = nw_panel_count(attention->tokens), groups = nw_ceil_div(panels, UNIT_PANELS);
    const int64_t heads = attention->end_head - attention->first_head;
    /* Late queries see the most keys, so they go first. */
#pragma omp parallel for schedule(dynamic) num_threads(nw_scratch_threads(scratch))
    for (int64_t index = 0; index < groups * heads; index++) {
        int64_t first = (groups - 1 - index / heads) * UNIT_PANELS;
        if (!nw_stop_requested())
            attend(attention, attention->first_head + index % heads, first,
                   nw_min(UNIT_PANELS, panels - first), nw_scratch_mine(scratch));
    }
    return nw_stop_status();
}
