#include "model/head_gradient.h"

#include <math.h>

#include "base/numbers.h"
#include "cluster/cluster.h"
#include "kernels/gemm.h"

enum { PIECE_ROWS = 1024, PIECE_TOKENS = 1024 };

nw_head_room nw_head_room_create(const nw_config *config, int64_t tokens, nw_pool *pool)
{
    return (nw_head_room){config, tokens, NW_NEW(pool, float, PIECE_ROWS * config->hidden),
                          NW_NEW(pool, float, PIECE_ROWS *nw_min(tokens, PIECE_TOKENS))};
}

/* Turns one token's results for some rows into what those rows are to be added to its gradient with. The
 * piece takes over the label with the probability that it has among all rows so far. */
static void add_piece(const nw_config *config, nw_range rows, double chance, float *results, nw_draw *draw,
                      float *gradient)
{
    float slopes[PIECE_ROWS], logits[PIECE_ROWS];
    for (int64_t i = 0; i < rows.count; i++) {
        logits[i] = results[i] / config->logit_divisor;
        slopes[i] = 1;
    }
    if (config->logit_cap > 0)
        nw_soft_cap(rows.count, config->logit_cap, logits, slopes);
    const float largest = nw_largest(rows.count, logits);
    if (rows.first == 0 || largest > draw->largest) {
        const float factor = rows.first == 0 ? 0 : expf(draw->largest - largest);
        for (int64_t j = 0; j < config->hidden; j++)
            gradient[j] *= factor;
        draw->sum *= factor;
        draw->largest = largest;
    }
    memcpy(results, logits, (size_t)rows.count * sizeof *results);
    const double mass = nw_exponentiate(rows.count, draw->largest, results);
    draw->sum += mass;
    double left = chance * draw->sum;
    if (left < mass) {
        int64_t at = 0;
        while (at + 1 < rows.count && (left -= results[at]) >= 0)
            at++;
        *draw = (nw_draw){draw->sum, draw->largest, logits[at], slopes[at], (int32_t)(rows.first + at)};
    }
    for (int64_t i = 0; config->logit_cap > 0 && i < rows.count; i++)
        results[i] *= slopes[i];
}

nw_status nw_head_add_slice(const nw_head_room *room, const nw_tensor *slice, int64_t first_row,
                            const float *normed, uint64_t key, nw_draw *draws, float *gradient)
{
    const int64_t hidden = room->config->hidden;
    for (int64_t start = 0; start < slice->layout.rows; start += PIECE_ROWS) {
        const nw_range rows = {first_row + start, nw_min(PIECE_ROWS, slice->layout.rows - start)};
        const uint64_t own_key = nw_random(key, (uint64_t)rows.first);
#pragma omp parallel for schedule(static)
        for (int64_t row = 0; row < rows.count; row++)
            nw_tensor_widen_rows(slice, start + row, 1, room->rows + row * hidden);
        for (int64_t first = 0; first < room->tokens; first += PIECE_TOKENS) {
            const int64_t count = nw_min(PIECE_TOKENS, room->tokens - first);
            NW_TRY(nw_gemm_threaded(count, rows.count, hidden, 1,
                                    nw_row_major(normed + first * hidden, hidden),
                                    nw_transposed(room->rows, hidden), 0, room->logits, rows.count));
#pragma omp parallel for schedule(static)
            for (int64_t token = first; token < first + count; token++)
                add_piece(room->config, rows, nw_random_unit(own_key, (uint64_t)token),
                          room->logits + (token - first) * rows.count, &draws[token],
                          gradient + token * hidden);
            NW_TRY(nw_gemm_threaded(count, hidden, rows.count, 1, nw_row_major(room->logits, rows.count),
                                    nw_row_major(room->rows, hidden), 1, gradient + first * hidden, hidden));
        }
    }
    return NW_OK;
}

void nw_head_finish_slice(const nw_head_room *room, const nw_tensor *slice, int64_t first_row,
                          const nw_draw *draws, float *gradient)
{
    const int64_t hidden = room->config->hidden;
    for (const nw_draw *draw = draws; draw < draws + room->tokens; draw++, gradient += hidden) {
        if (draw->label < first_row || draw->label >= first_row + slice->layout.rows)
            continue;
        nw_tensor_widen_rows(slice, draw->label - first_row, 1, room->rows);
        for (int64_t j = 0; j < hidden; j++)
            gradient[j] = ((float)(gradient[j] / draw->sum) - draw->label_slope * room->rows[j]) /
                          room->config->logit_divisor;
    }
}

double nw_draw_weight(const nw_config *config, const nw_draw *draw)
{
    const double slope = draw->label_slope / config->logit_divisor;
    return fmax(1 - exp((double)draw->label_logit - draw->largest) / draw->sum, 0) * slope * slope;
}
