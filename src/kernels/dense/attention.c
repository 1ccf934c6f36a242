#include "kernels/dense/attention.h"

#include <float.h>

#include "base/stop.h"
#include "kernels/table.h"

/* A unit's panels of queries share each tile of keys and values while it is in the cache. */
enum { UNIT_PANELS = 8, TILE_PANELS = 4, SQUARE = NW_PANEL * NW_PANEL };

/* What the backward pass knows of one head of a panel of queries. */
typedef struct {
    nw_softmax softmax;
    float expected[NW_PANEL]; /* the mean, under the softmax, of the gradient of its probabilities */
} record;

/* Where a query head and its keys and values start among the features. */
typedef struct {
    int64_t query, key, value;
} head_features;

int64_t nw_attention_softmax_floats(int64_t tokens, int64_t heads)
{
    return nw_panel_count(tokens) * heads * (int64_t)(sizeof(record) / sizeof(float));
}

int64_t nw_attention_scratch_floats(int64_t head_dim)
{
    return (int64_t)TILE_PANELS * SQUARE + UNIT_PANELS * head_dim * NW_PANEL;
}

static record *record_of(const nw_attention *attention, int64_t head, int64_t panel)
{
    return (record *)attention->softmaxes + head * nw_panel_count(attention->tokens) + panel;
}

static head_features features_of(const nw_attention *attention, int64_t head)
{
    int64_t key = attention->heads + head / (attention->heads / attention->kv_heads),
            size = attention->head_dim;
    return (head_features){head * size, key * size, (key + attention->kv_heads) * size};
}

static int64_t first_panel_seen(const nw_attention *attention, int64_t query_panel)
{
    return attention->earliest[query_panel * NW_PANEL] / NW_PANEL;
}

/* products[token of `left`, token of `right`], over the features of a head. */
static void pair_tokens(const nw_attention *attention, const float *left, const float *right, float *products)
{
    nw_dense()->multiply(&(nw_product){.rows = NW_PANEL,
                                       .depth = attention->head_dim,
                                       .a = left,
                                       .row_stride = 1,
                                       .depth_stride = NW_PANEL,
                                       .run_stride = SQUARE,
                                       .b = right,
                                       .c = products,
                                       .c_stride = NW_PANEL});
}

/* sums[head_dim, NW_PANEL] += a head of `count` panels of `source`, mixed by weights[their tokens, NW_PANEL].
 */
static void mix_tokens(const nw_attention *attention, nw_panels source, int64_t panel, int64_t count,
                       const float *weights, float *sums)
{
    nw_dense()->multiply(&(nw_product){.rows = attention->head_dim,
                                       .depth = count * NW_PANEL,
                                       .a = nw_panel_at(source, panel, 0),
                                       .row_stride = NW_PANEL,
                                       .depth_stride = 1,
                                       .run_stride = source.stride,
                                       .b = weights,
                                       .c = sums,
                                       .c_stride = NW_PANEL,
                                       .accumulate = true});
}

/* scores[key, query] of two panels, unscaled, with minus infinity for keys that are not seen. */
static void score(const nw_attention *attention, head_features head, int64_t key_panel, int64_t query_panel,
                  float *scores)
{
    pair_tokens(attention, nw_panel_at(attention->qkv, key_panel, head.key),
                nw_panel_at(attention->qkv, query_panel, head.query), scores);
    const int32_t *earliest = attention->earliest + query_panel * NW_PANEL;
    if (key_panel == query_panel || earliest[NW_PANEL - 1] > key_panel * NW_PANEL)
        nw_dense()->mask((int32_t)key_panel * NW_PANEL, NW_PANEL, (int32_t)query_panel * NW_PANEL, earliest,
                         scores);
}

/* Brings the keys of panels [first, end) into the softmax and the sums of a panel of queries. */
static void attend_tile(const nw_attention *attention, head_features head, int64_t query_panel, int64_t first,
                        int64_t end, float *scores, nw_softmax *softmax, float *sums)
{
    const nw_dense_kernels *kernels = nw_dense();
    for (int64_t panel = first; panel < end; panel++)
        score(attention, head, panel, query_panel, scores + (panel - first) * SQUARE);
    float corrections[NW_PANEL];
    kernels->fold_scores((end - first) * NW_PANEL, attention->scale, scores, softmax, corrections);
    kernels->scale_tokens(attention->head_dim, corrections, sums, sums);
    mix_tokens(attention, nw_panels_from(attention->qkv, head.value), first, end - first, scores, sums);
}

static void attend(const nw_attention *attention, int64_t head_index, int64_t first, int64_t count,
                   float *scratch)
{
    head_features head = features_of(attention, head_index);
    nw_panels sums = {scratch + (int64_t)TILE_PANELS * SQUARE, attention->head_dim * NW_PANEL};
    memset(sums.data, 0, (size_t)(count * sums.stride) * sizeof(float));
    nw_softmax softmaxes[UNIT_PANELS] = {0};
    for (int64_t i = 0; i < count; i++)
        for (int lane = 0; lane < NW_PANEL; lane++)
            softmaxes[i].largest[lane] = -FLT_MAX;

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
        nw_dense()->scale_tokens(attention->head_dim, inverses, nw_panel_at(sums, i, 0),
                                 nw_panel_at(attention->output, first + i, head.query));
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
            attend(attention, attention->first_head + unit % heads, first, nw_min(UNIT_PANELS, panels - first),
                   nw_scratch_mine(scratch));
    }
    return nw_stop_status();
}

/* The backward pass visits each pair of panels twice, for the queries and then for the keys and values. That
 * costs two products in seven, and in return every sum has one owner and one order. */
typedef struct {
    const nw_attention *attention;
    nw_panels output_gradient, qkv_gradient;
} backward;

/* probabilities[key, query] of two panels, and the gradient of their unscaled scores. */
static void unfold(const backward *pass, int64_t head_index, int64_t key_panel, int64_t query_panel,
                   float *probabilities, float *gradient)
{
    const nw_attention *attention = pass->attention;
    head_features head = features_of(attention, head_index);
    const record *kept = record_of(attention, head_index, query_panel);
    score(attention, head, key_panel, query_panel, probabilities);
    pair_tokens(attention, nw_panel_at(attention->qkv, key_panel, head.value),
                nw_panel_at(pass->output_gradient, query_panel, head.query), gradient);
    nw_dense()->unfold_scores(NW_PANEL, attention->scale, &kept->softmax, kept->expected, probabilities,
                              gradient);
}

static float *cleared_gradient(const backward *pass, int64_t panel, int64_t feature)
{
    return memset(nw_panel_at(pass->qkv_gradient, panel, feature), 0,
                  (size_t)pass->attention->head_dim * NW_PANEL * sizeof(float));
}

static void query_gradient(const backward *pass, int64_t head_index, int64_t panel, float *scratch)
{
    const nw_attention *attention = pass->attention;
    head_features head = features_of(attention, head_index);
    nw_dense()->dot_tokens(attention->head_dim, nw_panel_at(attention->output, panel, head.query),
                           nw_panel_at(pass->output_gradient, panel, head.query),
                           record_of(attention, head_index, panel)->expected);
    float *sums = cleared_gradient(pass, panel, head.query);
    for (int64_t keys = first_panel_seen(attention, panel); keys <= panel; keys++) {
        unfold(pass, head_index, keys, panel, scratch, scratch + SQUARE);
        mix_tokens(attention, nw_panels_from(attention->qkv, head.key), keys, 1, scratch + SQUARE, sums);
    }
}

static void key_and_value_gradient(const backward *pass, int64_t kv_head, int64_t panel, float *scratch)
{
    const nw_attention *attention = pass->attention;
    int64_t group = attention->heads / attention->kv_heads, panels = nw_panel_count(attention->tokens);
    head_features shared = features_of(attention, kv_head * group);
    float *key_sums = cleared_gradient(pass, panel, shared.key);
    float *value_sums = cleared_gradient(pass, panel, shared.value);
    float *probabilities = scratch, *gradient = probabilities + SQUARE, *turned = gradient + SQUARE;
    for (int64_t head = kv_head * group; head < (kv_head + 1) * group; head++)
        for (int64_t queries = panel; queries < panels && first_panel_seen(attention, queries) <= panel;
             queries++) {
            int64_t feature = features_of(attention, head).query;
            unfold(pass, head, panel, queries, probabilities, gradient);
            nw_panel_to_rows(NW_PANEL, NW_PANEL, probabilities, turned);
            mix_tokens(attention, nw_panels_from(pass->output_gradient, feature), queries, 1, turned,
                       value_sums);
            nw_panel_to_rows(NW_PANEL, NW_PANEL, gradient, turned);
            mix_tokens(attention, nw_panels_from(attention->qkv, feature), queries, 1, turned, key_sums);
        }
}

nw_status nw_attention_backward(const nw_attention *attention, nw_panels output_gradient,
                                nw_panels qkv_gradient, const nw_scratch *scratch)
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
        for (int64_t unit = attention->first_head / group * panels; unit < attention->end_head / group * panels; unit++)
            if (!nw_stop_requested())
                key_and_value_gradient(&pass, unit / panels, unit % panels, nw_scratch_mine(scratch));
    }
    return nw_stop_status();
}
