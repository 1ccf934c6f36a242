/* A thread takes a band of a matrix's rows. It makes their weights' gradient, and reduces that to the gains'
 * while it is in the cache, so no matrix's gradient ever exists whole. */
#include "model/block_gains.h"

#include <omp.h>
#include <stdatomic.h>

#include "base/stop.h"
#include "kernels/integer/integer.h"
#include "model/workspace.h"

enum { BAND = 64 };

nw_gain_layout nw_gains_of_slot(const nw_slot *slot)
{
    if (slot->use == NW_SLOT_MATRIX && !slot->is_bias && slot->layout.rows)
        return nw_lay_out_gains(&slot->layout);
    const bool is_trained = slot->use == NW_SLOT_NORM && !slot->is_bias && !slot->is_converted;
    nw_gain_layout gains = {0};
    for (int kind = 0; is_trained && kind < NW_GAIN_KINDS; kind++)
        gains.first[kind + 1] = slot->layout.rows * slot->layout.columns;
    return gains;
}

int64_t nw_block_gain_count(const nw_block_shape *shape)
{
    int64_t count = 0;
    for (int slot = 0; slot < shape->slot_count; slot++)
        count += nw_gains_of_slot(&shape->slots[slot]).first[NW_GAIN_KINDS];
    return count;
}

/* A norm's weight as it is stored, and as it multiplies. */
typedef struct {
    float stored, whole;
} norm_weight;

static norm_weight norm_weight_at(const nw_config *config, const nw_tensor *norm, int64_t at)
{
    norm_weight weight;
    nw_widen(norm->layout.dtype, (const char *)norm->values + at * nw_dtype_bytes(norm->layout.dtype), 1,
             &weight.stored);
    weight.whole = weight.stored;
    nw_complete_norm_weight(config, 1, &weight.whole);
    return weight;
}

nw_status nw_fold_slot(const nw_config *config, const nw_slot *slot, const float *gains, nw_tensor *tensor)
{
    const int64_t count = nw_gains_of_slot(slot).first[NW_GAIN_KINDS];
    if (count > 0 && slot->use == NW_SLOT_MATRIX)
        return nw_fold_gains(tensor, gains);
    const nw_dtype dtype = tensor->layout.dtype;
    for (int64_t at = 0; at < count; at++) {
        const norm_weight weight = norm_weight_at(config, tensor, at);
        const float folded = weight.stored + weight.whole * expm1f(gains[at]);
        if (gains[at] != 0)
            nw_narrow(dtype, &folded, 1, (char *)tensor->values + at * nw_dtype_bytes(dtype));
    }
    return NW_OK;
}

/* One thread's. */
typedef struct {
    float *outputs; /* [tokens, BAND]: the gradient of the band's outputs, unless it is rounded */
    nw_rounded rounded;
    float *gradient; /* [BAND, widest]: of its weights */
    float *weights;  /* [widest]: of one row */
    float *of_spans; /* [2, spans] */
    float *shared;   /* the gradient of the columns' and the codebook's gains */
} band_room;

struct nw_gain_room {
    nw_precision precision;
    float *inputs; /* [tokens, widest], unless they are rounded */
    nw_rounded rounded;
    band_room *bands; /* [threads] */
    int threads;
    int64_t *starts; /* [slots]: of each one's gains */

    /* Of the pass under way. */
    const nw_workspace *tape;
    const nw_block *block;
    int64_t *sums;
};

nw_gain_room *nw_gain_room_create(const nw_block_shape *shapes, int64_t blocks, int64_t tokens, int threads,
                                  nw_precision precision, nw_pool *pool)
{
    int64_t widest = 0, spans = 0, shared = 0, slots = 0;
    for (const nw_block_shape *shape = shapes; shape < shapes + blocks; shape++) {
        slots = nw_max(slots, shape->slot_count);
        for (const nw_slot *slot = shape->slots; slot < shape->slots + shape->matrix_count; slot++) {
            const nw_gain_layout gains = nw_gains_of_slot(slot);
            widest = nw_max(widest, slot->layout.columns);
            spans = nw_max(spans, gains.spans);
            shared = nw_max(shared, gains.first[NW_GAIN_KINDS] - gains.first[NW_COLUMN_GAINS]);
        }
    }
    const int64_t rounded_tokens = precision == NW_PRECISION_INT8 ? tokens : 0,
                  exact_tokens = tokens - rounded_tokens;
    nw_gain_room room = {.precision = precision,
                         .inputs = NW_NEW(pool, float, exact_tokens *widest),
                         .rounded = nw_rounded_create(rounded_tokens, widest, threads, pool),
                         .bands = NW_NEW(pool, band_room, threads),
                         .threads = threads,
                         .starts = NW_NEW(pool, int64_t, slots)};
    for (int thread = 0; thread < threads; thread++) {
        const band_room band = {.outputs = NW_NEW(pool, float, exact_tokens *BAND),
                                .rounded = nw_rounded_create(rounded_tokens, BAND, 1, pool),
                                .gradient = NW_NEW(pool, float, BAND *widest),
                                .weights = NW_NEW(pool, float, widest + NW_ROW_SLACK),
                                .of_spans = NW_NEW(pool, float, 2 * spans),
                                .shared = NW_NEW(pool, float, shared)};
        if (room.bands)
            room.bands[thread] = band;
    }
    return nw_pool_copy(pool, &room, sizeof room);
}

/* The same arrays, for fewer tokens or columns. */
static nw_rounded rounded_part(nw_rounded rounded, int64_t tokens, int64_t width)
{
    nw_pool counting = NW_COUNTING_POOL;
    rounded.depth = nw_rounded_create(tokens, 0, 0, &counting).depth;
    rounded.width = width;
    return rounded;
}

static nw_status weight_gradient(const nw_gain_room *room, const band_room *band, int64_t tokens,
                                 nw_panels outputs, int64_t rows, int64_t columns)
{
    if (room->precision != NW_PRECISION_INT8) {
        nw_panels_to_rows(tokens, rows, outputs, band->outputs);
        nw_gemm(rows, columns, tokens, 1, nw_transposed(band->outputs, rows),
                nw_row_major(room->inputs, columns), 0, band->gradient, columns);
        return NW_OK;
    }
    const nw_rounded left = rounded_part(band->rounded, tokens, rows),
                     right = rounded_part(room->rounded, tokens, columns);
    nw_round_columns(tokens, (nw_activations){.panels = outputs}, &left);
    return nw_rounded_product(&left, 0, rows, &right, 0, columns, false, band->gradient);
}

static void add_fixed(int64_t count, const float *terms, int64_t *sums)
{
    for (int64_t i = 0; i < count; i++)
        sums[i] += nw_to_fixed(terms[i]);
}

static void reduce_band(const band_room *band, const nw_tensor *matrix, const nw_gain_layout *gains,
                        nw_range rows, int64_t *sums)
{
    const int64_t columns = matrix->layout.columns, spans = gains->spans,
                  shared = gains->first[NW_GAIN_KINDS] - gains->first[NW_COLUMN_GAINS];
    float of_row = 0;
    const nw_row_gradients out = {{&of_row, band->of_spans, band->of_spans + spans, band->shared,
                                   band->shared + nw_gains_of_kind(gains, NW_COLUMN_GAINS)}};
    memset(band->shared, 0, (size_t)shared * sizeof *band->shared);
    for (int64_t row = rows.first; row < rows.first + rows.count; row++) {
        nw_widen_row(matrix, row, band->weights);
        nw_gain_gradients(matrix, gains, row, band->weights, band->gradient + (row - rows.first) * columns,
                          &out);
        add_fixed(1, &of_row, sums + row);
        for (nw_gain_kind kind = NW_SPAN_GAINS; kind <= NW_MINIMUM_GAINS; kind++)
            if (nw_gains_of_kind(gains, kind))
                add_fixed(spans, out.of_kind[kind], sums + gains->first[kind] + row * spans);
    }
#pragma omp critical(shared_gains)
    add_fixed(shared, band->shared, sums + gains->first[NW_COLUMN_GAINS]);
}

static nw_status observe_matrix(const nw_gain_room *room, int slot, int64_t tokens, nw_panels gradient)
{
    const nw_tensor *matrix = &room->block->tensors[slot];
    const nw_gain_layout gains = nw_lay_out_gains(&matrix->layout);
    const nw_cluster *team = room->tape->team;
    const nw_range own = nw_cluster_share(team, nw_cluster_rank(team),
                                          gains.first[NW_GAIN_KINDS] ? matrix->layout.rows : 0, BAND);
    atomic_bool failed = false;
#pragma omp parallel for schedule(dynamic) num_threads(nw_min(room->threads, omp_get_max_threads()))
    for (int64_t first = own.first; first < own.first + own.count; first += BAND) {
        if (nw_stop_requested())
            continue;
        const band_room *band = &room->bands[omp_get_thread_num()];
        const nw_range rows = {first, nw_min(BAND, own.first + own.count - first)};
        omp_set_num_threads(1); /* for the regions within this one */
        if (weight_gradient(room, band, tokens, nw_panels_from(gradient, first), rows.count,
                            matrix->layout.columns) == NW_FAILED)
            failed = true;
        reduce_band(band, matrix, &gains, rows, room->sums + room->starts[slot]);
    }
    return failed ? nw_fail(NW_FAILED, "out of memory") : nw_stop_status();
}

static nw_status observe(void *context, int index, int64_t tokens, nw_panels input, nw_panels gradient)
{
    const nw_gain_room *room = context;
    const nw_site *site = &room->block->shape->sites[index];
    if (room->precision == NW_PRECISION_INT8) {
        const nw_rounded rounded = rounded_part(room->rounded, tokens, site->width);
        nw_round_columns(tokens, (nw_activations){.panels = input}, &rounded);
    } else {
        nw_panels_to_rows(tokens, site->width, input, room->inputs);
    }
    for (int slot = site->first_matrix; slot < site->first_matrix + site->matrices; slot++) {
        NW_TRY(observe_matrix(room, slot, tokens, gradient));
        gradient = nw_panels_from(gradient, room->block->tensors[slot].layout.rows);
    }
    return NW_OK;
}

static void receive_norm(void *context, int slot, const float *gradient)
{
    const nw_gain_room *room = context;
    const int64_t count = nw_gains_of_slot(&room->block->shape->slots[slot]).first[NW_GAIN_KINDS];
    for (int64_t at = 0; at < count; at++)
        room->sums[room->starts[slot] + at] += nw_to_fixed(
            gradient[at] * norm_weight_at(&room->tape->config, &room->block->tensors[slot], at).whole);
}

nw_status nw_gains_backward(nw_gain_room *room, nw_workspace *tape, const nw_block *block, float *gradient,
                            int64_t *sums)
{
    room->tape = tape;
    room->block = block;
    room->sums = sums;
    for (int64_t slot = 0, start = 0; slot < block->shape->slot_count; slot++) {
        room->starts[slot] = start;
        start += nw_gains_of_slot(&block->shape->slots[slot]).first[NW_GAIN_KINDS];
    }
    const nw_backward wanted = {
        .observe = observe, .receive_norm = receive_norm, .context = room, .observes_everywhere = true};
    return nw_tape_backward(tape, block, &wanted, gradient);
}
