/* The backward pass visits each pair of panels twice, for the queries and then for the keys and values. That
 * costs two products in seven, and in return every sum has one owner and one order. */
#include "base/stop.h"
#include "kernels/dense/attention_scores.h"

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
    score(attention, head, key_panel, query_panel, probabilities);
    cap_and_mask(attention, key_panel, query_panel, probabilities, slopes);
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
