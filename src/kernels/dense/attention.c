#include "kernels/dense/attention.h"

#include <float.h>
#include <math.h>

#include "base/stop.h"
#include "kernels/dense/token_products.h"

/* A unit's panels of queries share each tile of keys and values while it is in the cache. */
enum { UNIT_PANELS = 8, TILE_PANELS = 4 };

/* What the backward pass knows of one head of a panel of queries. */
typedef struct {
    nw_softmax softmax;
    float expected[NW_PANEL]; /* the mean, under the softmax, of the gradient of its probabilities */
} record;

/* What one head of queries works with. */
typedef struct {
    nw_panels query, key, key_tail, value;
} head_parts;

int64_t nw_attention_softmax_floats(int64_t tokens, int64_t heads)
{
    return nw_panel_count(tokens) * heads * (int64_t)(sizeof(record) / sizeof(float));
}

int64_t nw_attention_scratch_floats(int64_t value_dim)
{
    return (int64_t)TILE_PANELS * SQUARE + UNIT_PANELS * value_dim * NW_PANEL;
}

static record *record_of(const nw_attention *attention, int64_t head, int64_t panel)
{
    return (record *)attention->softmaxes + head * nw_panel_count(attention->tokens) + panel;
}

static head_parts parts_of(const nw_attention *attention, const nw_qkv *qkv, int64_t head)
{
    const int64_t shared = head / (attention->heads / attention->kv_heads);
    return (head_parts){nw_head_of(qkv->queries, head), nw_head_of(qkv->keys, shared),
                        attention->tail_dim ? nw_head_of(qkv->key_tails, shared) : (nw_panels){0},
                        nw_head_of(qkv->values, shared)};
}

static int64_t first_panel_seen(const nw_attention *attention, int64_t query_panel)
{
    return attention->earliest[query_panel * NW_PANEL] / NW_PANEL;
}

static void hide_unchosen(const uint32_t *chosen, float *scores)
{
    for (int key = 0; key < NW_PANEL; key++)
        for (uint32_t hidden = ~chosen[key]; hidden; hidden &= hidden - 1)
            scores[key * NW_PANEL + __builtin_ctz(hidden)] = -INFINITY;
}

/* scores[key, query] of two panels, unscaled, with minus infinity for keys that are not seen. Under a cap,
 * `slopes`, unless NULL, receives the cap's derivative at each. */
static void score(const nw_attention *attention, head_parts head, int64_t key_panel, int64_t query_panel,
                  float *scores, float *slopes)
{
    pair_tokens(attention->key_dim, nw_panel_at(head.key, key_panel, 0),
                nw_panel_at(head.query, query_panel, 0), false, scores);
    if (attention->tail_dim)
        pair_tokens(attention->tail_dim, nw_panel_at(head.key_tail, key_panel, 0),
                    nw_panel_at(head.query, query_panel, attention->key_dim), true, scores);
    if (attention->cap > 0)
        nw_dense()->soft_cap(SQUARE, attention->cap / attention->scale, scores, slopes);
    const int32_t *earliest = attention->earliest + query_panel * NW_PANEL;
    if (key_panel == query_panel || earliest[NW_PANEL - 1] > key_panel * NW_PANEL)
        nw_dense()->mask((int32_t)key_panel * NW_PANEL, NW_PANEL, (int32_t)query_panel * NW_PANEL, earliest,
                         scores);
    if (attention->chosen)
        hide_unchosen(attention->chosen +
                          (query_panel * nw_panel_count(attention->tokens) + key_panel) * NW_PANEL,
                      scores);
}

/* Brings the keys of panels [first, end) into the softmax and the sums of a panel of queries. */
static void attend_tile(const nw_attention *attention, head_parts head, int64_t query_panel, int64_t first,
                        int64_t end, float *scores, nw_softmax *softmax, float *sums)
{
    const nw_dense_kernels *kernels = nw_dense();
    for (int64_t panel = first; panel < end; panel++)
        score(attention, head, panel, query_panel, scores + (panel - first) * SQUARE, NULL);
    float corrections[NW_PANEL];
    kernels->fold_scores((end - first) * NW_PANEL, attention->scale, scores, softmax, corrections);
    kernels->scale_tokens(attention->value_dim, corrections, sums, sums);
    mix_tokens(attention->value_dim, head.value, first, end - first, scores, sums);
}

static void attend(const nw_attention *attention, int64_t head_index, int64_t first, int64_t count,
                   float *scratch)
{
    head_parts head = parts_of(attention, &attention->qkv, head_index);
    nw_panels sums = {scratch + (int64_t)TILE_PANELS * SQUARE, attention->value_dim * NW_PANEL};
    memset(sums.data, 0, (size_t)(count * sums.stride) * sizeof(float));
    nw_softmax softmaxes[UNIT_PANELS] = {0};
    for (int64_t i = 0; i < count; i++)
        for (int lane = 0; lane < NW_PANEL; lane++) {
            softmaxes[i].largest[lane] =
                attention->sinks ? attention->sinks[head_index] / attention->scale : -FLT_MAX;
            softmaxes[i].total[lane] = attention->sinks ? 1 : 0;
        }

    for (int64_t tile = first_panel_seen(attention, first); tile < first + count; tile += TILE_PANELS)
        for (int64_t i = 0; i < count; i++) {
            int64_t from = nw_max(tile, first_panel_seen(attention, first + i));
            int64_t end = nw_min(tile + TILE_PANELS, first + i + 1);
            if (from < end)
                attend_tile(attention, head, first + i, from, end, scratch, &softmaxes[i],
                            nw_panel_at(sums, i, 0));
        }

    for (int64_t i = 0; i < count; i++) {
        float inverses[NW_PANEL];
        for (int lane = 0; lane < NW_PANEL; lane++)
            inverses[lane] = 1 / softmaxes[i].total[lane];
        nw_dense()->scale_tokens(attention->value_dim, inverses, nw_panel_at(sums, i, 0),
                                 nw_panel_at(nw_head_of(attention->output, head_index), first + i, 0));
        if (attention->softmaxes)
            record_of(attention, head_index, first + i)->softmax = softmaxes[i];
    }
}

nw_status nw_attention_forward(const nw_attention *attention, const nw_scratch *scratch)
{
    int64_t panels = nw_panel_count(attention->tokens), groups = nw_ceil_div(panels, UNIT_PANELS);
    const int64_t heads = attention->end_head - attention->first_head;
    /* Late queries see the most keys, so they go first. */
#pragma omp parallel for schedule(dynamic) num_threads(nw_scratch_threads(scratch))
    for (int64_t unit = 0; unit < groups * heads; unit++) {
        int64_t first = (groups - 1 - unit / heads) * UNIT_PANELS;
        if (!nw_stop_requested())
            attend(attention, attention->first_head + unit % heads, first,
                   nw_min(UNIT_PANELS, panels - first), nw_scratch_mine(scratch));
    }
    return nw_stop_status();
}

/* The backward pass visits each pair of panels twice, for the queries and then for the keys and values. That
 * costs two products in seven, and in return every sum has one owner and one order. */
typedef struct {
    const nw_attention *attention;
    nw_heads output_gradient;
    nw_qkv qkv_gradient;
} backward;

/* probabilities[key, query] of two panels, and the gradient of their unscaled scores. */
static void unfold(const backward *pass, int64_t head_index, int64_t key_panel, int64_t query_panel,
                   float *probabilities, float *gradient)
{
    const nw_attention *attention = pass->attention;
    head_parts head = parts_of(attention, &attention->qkv, head_index);
    const record *kept = record_of(attention, head_index, query_panel);
    float slopes[SQUARE];
    score(attention, head, key_panel, query_panel, probabilities, slopes);
    pair_tokens(attention->value_dim, nw_panel_at(head.value, key_panel, 0),
                nw_panel_at(nw_head_of(pass->output_gradient, head_index), query_panel, 0), false, gradient);
    nw_dense()->unfold_scores(NW_PANEL, attention->scale, &kept->softmax, kept->expected, probabilities,
                              gradient);
    if (attention->cap > 0)
        for (int at = 0; at < SQUARE; at++)
            gradient[at] *= slopes[at];
}

static float *cleared(nw_panels gradient, int64_t panel, int64_t width)
{
    return memset(nw_panel_at(gradient, panel, 0), 0, (size_t)width * NW_PANEL * sizeof(float));
}

static void query_gradient(const backward *pass, int64_t head_index, int64_t panel, float *scratch)
{
    const nw_attention *attention = pass->attention;
    head_parts head = parts_of(attention, &attention->qkv, head_index);
    nw_dense()->dot_tokens(attention->value_dim,
                           nw_panel_at(nw_head_of(attention->output, head_index), panel, 0),
                           nw_panel_at(nw_head_of(pass->output_gradient, head_index), panel, 0),
                           record_of(attention, head_index, panel)->expected);
    float *sums = cleared(nw_head_of(pass->qkv_gradient.queries, head_index), panel,
                          attention->key_dim + attention->tail_dim);
    for (int64_t keys = first_panel_seen(attention, panel); keys <= panel; keys++) {
        unfold(pass, head_index, keys, panel, scratch, scratch + SQUARE);
        mix_tokens(attention->key_dim, head.key, keys, 1, scratch + SQUARE, sums);
        if (attention->tail_dim)
            mix_tokens(attention->tail_dim, head.key_tail, keys, 1, scratch + SQUARE,
                       sums + attention->key_dim * NW_PANEL);
    }
}

static void key_and_value_gradient(const backward *pass, int64_t kv_head, int64_t panel, float *scratch)
{
    const nw_attention *attention = pass->attention;
    int64_t group = attention->heads / attention->kv_heads, panels = nw_panel_count(attention->tokens);
    head_parts sums = parts_of(attention, &pass->qkv_gradient, kv_head * group);
    float *key_sums = cleared(sums.key, panel, attention->key_dim);
    float *tail_sums = attention->tail_dim ? cleared(sums.key_tail, panel, attention->tail_dim) : NULL;
    float *value_sums = cleared(sums.value, panel, attention->value_dim);
    float *probabilities = scratch, *gradient = probabilities + SQUARE, *turned = gradient + SQUARE;
    for (int64_t head = kv_head * group; head < (kv_head + 1) * group; head++)
        for (int64_t queries = panel; queries < panels && first_panel_seen(attention, queries) <= panel;
             queries++) {
            const nw_panels query = nw_head_of(attention->qkv.queries, head);
            unfold(pass, head, panel, queries, probabilities, gradient);
            nw_panel_to_rows(NW_PANEL, NW_PANEL, probabilities, turned);
            mix_tokens(attention->value_dim, nw_head_of(pass->output_gradient, head), queries, 1, turned,
                       value_sums);
            nw_panel_to_rows(NW_PANEL, NW_PANEL, gradient, turned);
            mix_tokens(attention->key_dim, query, queries, 1, turned, key_sums);
            if (tail_sums)
                mix_tokens(attention->tail_dim, nw_panels_from(query, attention->key_dim), queries, 1, turned,
                           tail_sums);
        }
}

nw_status nw_attention_backward(const nw_attention *attention, nw_heads output_gradient, nw_qkv qkv_gradient,
                                const nw_scratch *scratch)
{
    backward pass = {attention, output_gradient, qkv_gradient};
    const int64_t panels = nw_panel_count(attention->tokens), group = attention->heads / attention->kv_heads;
#pragma omp parallel num_threads(nw_scratch_threads(scratch))
    {
#pragma omp for schedule(dynamic)
        for (int64_t unit = attention->first_head * panels; unit < attention->end_head * panels; unit++)
            if (!nw_stop_requested())
                query_gradient(&pass, unit / panels, panels - 1 - unit % panels, nw_scratch_mine(scratch));
#pragma omp for schedule(dynamic)
        for (int64_t unit = attention->first_head / group * panels;
             unit < attention->end_head / group * panels; unit++)
            if (!nw_stop_requested())
                key_and_value_gradient(&pass, unit / panels, unit % panels, nw_scratch_mine(scratch));
    }
    return nw_stop_status();
}
