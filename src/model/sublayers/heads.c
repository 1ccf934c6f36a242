#include "model/sublayers/heads.h"

#include <math.h>

double nw_attention_pairs(const nw_config *config, int64_t block, int64_t tokens)
{
    double window = fmin((double)nw_attention_window(config, block), (double)tokens);
    return window * ((double)tokens - (window - 1) / 2);
}

nw_positions nw_lay_out_positions(const nw_workspace *workspace, nw_pool *pool)
{
    return (nw_positions){.ages = NW_NEW(pool, int32_t, nw_round_up(workspace->tokens, NW_PANEL)),
                          .earliest = NW_NEW(pool, int32_t, nw_round_up(workspace->tokens, NW_PANEL)),
                          .rotations = nw_new_panels(workspace, nw_widest_rope(&workspace->config), pool),
                          .rotated_to = NW_NEW(pool, int64_t, workspace->tokens)};
}

static int32_t position_of(const nw_pass *pass, int64_t token)
{
    return pass->positions ? pass->positions[token] : (int32_t)token;
}

void nw_find_ages(const nw_visit *visit, int32_t *ages)
{
    for (int64_t token = 0; token < nw_round_up(visit->tokens, NW_PANEL); token++)
        ages[token] = token == 0 || (token < visit->tokens && position_of(visit->pass, token) == 0)
                          ? 0
                          : ages[token - 1] + 1;
}

/* Windows mostly have the positions of the one before, so only those that changed are worked out. */
static void update_rotations(const nw_visit *visit, const nw_positions *positions, int64_t first, int64_t end)
{
    const nw_config *config = &visit->workspace->config;
    const bool second =
        nw_takes_second_rope(config, visit->block->shape->index, position_of(visit->pass, end - 1) + 1);
#pragma omp parallel for schedule(static, NW_PANEL) if (end - first > NW_PANEL)
    for (int64_t token = first; token < end; token++) {
        const int64_t position = position_of(visit->pass, token),
                      mark = second ? -position - 1 : position + 1;
        if (positions->rotated_to[token] == mark)
            continue;
        positions->rotated_to[token] = mark;
        float rotation[NW_MAX_HEAD_DIM];
        nw_rope_rotation(config, second, position, rotation);
        for (int64_t i = 0; i < nw_rope_width(config, visit->block->shape->index); i++)
            nw_panel_at(positions->rotations, token / NW_PANEL, i)[token % NW_PANEL] = rotation[i];
    }
}

void nw_find_positions(const nw_visit *visit, const nw_positions *positions)
{
    const nw_config *config = &visit->workspace->config;
    int64_t window = nw_attention_window(config, visit->block->shape->index);
    nw_find_ages(visit, positions->ages);
    for (int64_t token = 0; token < nw_round_up(visit->tokens, NW_PANEL); token++) {
        const int64_t start = token - positions->ages[token];
        positions->earliest[token] = (int32_t)nw_max(start, token - window + 1);
        const bool ends_sequence = token + 1 == visit->tokens ||
                                   (token + 1 < visit->tokens && position_of(visit->pass, token + 1) == 0);
        if (ends_sequence && nw_rope_width(config, visit->block->shape->index) > 0)
            update_rotations(visit, positions, start, token + 1);
    }
}

void nw_rotate_heads(const nw_visit *visit, const nw_positions *positions, float direction, nw_heads heads,
                     int64_t count)
{
    const nw_config *config = &visit->workspace->config;
    if (nw_rope_width(config, visit->block->shape->index) == 0)
        return;
#pragma omp parallel for schedule(static)
    for (int64_t panel = 0; panel < nw_panel_count(visit->tokens); panel++)
        for (int64_t head = 0; head < count; head++)
            nw_rope_apply(config, visit->block->shape->index, NW_PANEL,
                          nw_panel_at(positions->rotations, panel, 0), direction,
                          nw_panel_at(heads.panels, panel, head * heads.step));
}

void nw_norm_runs(const nw_visit *visit, const nw_norm *norm, int64_t count, nw_panels input,
                  nw_panels output, nw_panels kept)
{
    const nw_scratch *scratch = &visit->workspace->scratch;
    const int64_t width = norm->width;
#pragma omp parallel for schedule(static) num_threads(nw_scratch_threads(scratch))
    for (int64_t panel = 0; panel < nw_panel_count(visit->tokens); panel++)
        for (int64_t feature = 0; feature < count * width; feature += width) {
            float *rows = nw_scratch_mine(scratch);
            const float *run = nw_panel_at(input, panel, feature);
            int64_t tokens = nw_panel_tokens(visit->tokens, panel);
            if (kept.data)
                memcpy(nw_panel_at(kept, panel, feature), run, (size_t)width * NW_PANEL * sizeof *run);
            nw_panel_to_rows(tokens, width, run, rows);
            for (int64_t i = 0; i < tokens; i++)
                nw_normalize_row(norm, rows + i * width, rows + i * width);
            nw_panel_from_rows(tokens, width, rows, nw_panel_at(output, panel, feature));
        }
}

void nw_norm_runs_backward(const nw_visit *visit, int role, const nw_norm *norm, int64_t count,
                           nw_panels input, nw_panels gradient)
{
    const nw_scratch *scratch = &visit->workspace->scratch;
    const int64_t width = norm->width;
#pragma omp parallel for schedule(static) num_threads(nw_scratch_threads(scratch))
    for (int64_t panel = 0; panel < nw_panel_count(visit->tokens); panel++) {
        float *inputs = nw_scratch_mine(scratch), *rows = inputs + width * NW_PANEL;
        float *share = nw_norm_gradient_share(visit->workspace, panel, width);
        int64_t tokens = nw_panel_tokens(visit->tokens, panel);
        for (int64_t feature = 0; feature < count * width; feature += width) {
            float *run = nw_panel_at(gradient, panel, feature);
            nw_panel_to_rows(tokens, width, nw_panel_at(input, panel, feature), inputs);
            nw_panel_to_rows(tokens, width, run, rows);
            for (int64_t at = 0; at < tokens * width; at += width)
                nw_normalize_row_backward(norm, inputs + at, rows + at, rows + at, share, share + width);
            nw_panel_from_rows(tokens, width, rows, run);
        }
    }
    nw_deliver_norm_gradients(visit, role);
}

void nw_mix_values(int64_t seen, float *scores, float sink, int64_t width, const float *values, float *output)
{
    const float largest = fmaxf(nw_largest(seen, scores), sink),
                total = nw_exponentiate(seen, largest, scores) + expf(sink - largest);
    memset(output, 0, (size_t)width * sizeof *output);
    for (int64_t key = 0; key < seen; key++)
        nw_add_scaled(width, scores[key] / total, values + key * width, output);
}
