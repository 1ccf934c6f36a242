/* A tensor's bytes in a GGUF: copied or converted, in llama.cpp's order. */
#include <math.h>

#include "base/numbers.h"
#include "base/stop.h"
#include "encoding/encoding.h"
#include "export/gguf/order.h"
#include "export/gguf/tensors.h"
#include "model/weights.h"

enum { SLICE_WEIGHTS = 2 << 20 };

typedef struct {
    const nw_model *model;
    const nw_gguf_tensor *tensor;
    const nw_slot *slot; /* of the matrix under way */
    nw_gguf_order order; /* of columns, or of single rows, both of which are moved within a slice */
    int64_t slice_rows;
    int64_t row_bytes;  /* as written */
    nw_tensor whole;    /* zeroed if it is read in slices */
    float *wide;        /* [slice rows, columns] */
    uint8_t *converted; /* [slice rows, row_bytes] */
    uint8_t *reordered; /* the same */
} transfer;

/* llama.cpp takes Gemma's norms with the 1 added. */
static bool is_norm_to_complete(const transfer *work)
{
    return work->model->config.norms_add_one && nw_is_norm_weight(work->slot);
}

static nw_status convert_rows(const transfer *work, const nw_tensor *from, int64_t first, int64_t count)
{
    const nw_dtype dtype = work->tensor->written.dtype;
    const int64_t columns = from->layout.columns;
    const float too_large = dtype == NW_F16 ? 65520.0F : INFINITY; /* the least that rounds to infinity */
    int64_t overflows = 0;
#pragma omp parallel for schedule(static) reduction(+ : overflows) if (count > 1)
    for (int64_t row = 0; row < count; row++) {
        float *values = work->wide + row * columns;
        nw_tensor_widen_rows(from, first + row, 1, values);
        if (is_norm_to_complete(work))
            nw_complete_norm_weight(&work->model->config, columns, values);
        for (int64_t column = 0; nw_gguf_is_rate(work->slot) && column < columns; column++)
            values[column] = -expf(values[column]);
        for (int64_t column = 0; column < columns; column++)
            overflows += !(fabsf(values[column]) < too_large);
        nw_narrow(dtype, values, columns, work->converted + row * work->row_bytes);
    }
    if (overflows > 0)
        return nw_fail(NW_BAD_INPUT, "%s: tensor %s has a value too large for %s%s",
                       nw_source_path(work->model->source), work->slot->name, nw_dtype_name(dtype),
                       dtype == NW_F16 ? "; export with --dtype bf16 or f32" : "");
    return NW_OK;
}

static void reorder(const nw_gguf_order *order, const uint8_t *from, int64_t runs, int64_t run_bytes,
                    uint8_t *to)
{
    for (int64_t place = 0; place < runs; place++)
        memcpy(to + place * run_bytes, from + nw_gguf_origin(order, place) * run_bytes, (size_t)run_bytes);
}

static nw_status write_rows(const transfer *work, const nw_tensor *from, int64_t first, int64_t count,
                            nw_durable *file)
{
    const nw_layout *written = &work->tensor->written;
    const uint8_t *bytes = work->converted;
    if (nw_has_gguf_blocks(written))
        bytes = from->codes + first * work->row_bytes;
    else if (from->layout.encoding == NW_DENSE && from->layout.dtype == written->dtype &&
             !is_norm_to_complete(work) && !nw_gguf_is_rate(work->slot))
        bytes = (const uint8_t *)from->values + first * work->row_bytes;
    else
        NW_TRY(convert_rows(work, from, first, count));
    const int64_t size = count * work->row_bytes;
    if (!work->order.ways)
        return nw_durable_append(file, bytes, size);
    const int64_t runs = work->order.of_columns ? count * written->columns / work->order.run : count;
    reorder(&work->order, bytes, runs, size / runs, work->reordered);
    return nw_durable_append(file, work->reordered, size);
}

static nw_status write_slice(const transfer *work, const nw_entry *entry, int64_t first, int64_t count,
                             nw_durable *file)
{
    NW_TRY(nw_stop_status());
    if (work->whole.layout.rows)
        return write_rows(work, &work->whole, first, count, file);
    nw_tensor slice;
    NW_TRY(nw_source_read_rows(work->model->source, entry, first, count, &slice));
    nw_status status = write_rows(work, &slice, 0, count, file);
    nw_tensor_free(&slice);
    return status;
}

static nw_status write_range(const transfer *work, const nw_entry *entry, int64_t first, int64_t count,
                             nw_durable *file)
{
    for (int64_t done = 0; done < count; done += work->slice_rows)
        NW_TRY(write_slice(work, entry, first + done, nw_min(work->slice_rows, count - done), file));
    return NW_OK;
}

static nw_status write_slices(transfer *work, nw_pool *pool, nw_durable *file)
{
    const nw_slot *slot = work->slot;
    const nw_entry *entry = nw_model_entry(work->model, slot);
    const int64_t rows = slot->layout.rows, columns = slot->layout.columns;
    const nw_gguf_order order = nw_gguf_order_of(&work->model->config, slot);
    /* A span of longer runs may be most of the matrix, so those are read in the file's order. */
    const bool moves_runs = !order.of_columns && (order.run > 1 || order.first > 0);
    const bool is_in_order = work->tensor->written.encoding == NW_TILED_GGUF;
    work->order = moves_runs || is_in_order ? (nw_gguf_order){0} : order;
    const int64_t together = order.of_columns ? 1 : nw_max(work->order.span, 1);
    const int64_t slice_rows = work->slice_rows =
        nw_min(rows, nw_round_up(nw_ceil_div(SLICE_WEIGHTS, columns), together));
    work->wide = NW_NEW(pool, float, slice_rows *columns);
    work->converted = NW_NEW(pool, uint8_t, slice_rows * work->row_bytes);
    work->reordered = NW_NEW(pool, uint8_t, work->order.ways ? slice_rows * work->row_bytes : 1);
    NW_TRY(nw_pool_status(pool));
    if (slot->is_converted || !nw_layout_has_even_rows(&entry->layout) ||
        !entry->layout.transposed != !slot->layout.transposed)
        NW_TRY(nw_model_read(work->model, slot, &work->whole));
    NW_TRY(write_range(work, entry, 0, moves_runs ? order.first : rows, file));
    for (int64_t place = 0; moves_runs && place < order.span; place++)
        NW_TRY(write_range(work, entry, order.first + nw_gguf_origin(&order, place) * order.run, order.run,
                           file));
    return NW_OK;
}

static nw_status write_rope(const nw_config *config, nw_gguf_content content, nw_durable *file)
{
    const float standstill = 1e30F; /* for a pair that does not turn, since a tensor must be finite */
    float values[NW_MAX_HEAD_DIM / 2];
    for (int64_t pair = 0; pair < config->rope_dim / 2; pair++)
        values[pair] = content == NW_GGUF_ROPE_DIVISORS ? fminf(nw_rope_divisor(config, pair), standstill)
                       : content == NW_GGUF_ROPE_LONG_FACTORS ? config->rope_long_factors[pair]
                                                              : config->rope_short_factors[pair];
    return nw_durable_append(file, values, config->rope_dim / 2 * (int64_t)sizeof *values);
}

/* The rows of `whole` from `first` on, as many as the tensor has columns, transposed. */
static nw_status write_turned(const transfer *work, int64_t first, nw_durable *file)
{
    const nw_layout *written = &work->tensor->written;
    nw_tensor keys;
    NW_TRY(nw_tensor_alloc(
        &keys, &(nw_layout){.dtype = NW_F32, .rows = written->columns, .columns = written->rows}));
    nw_tensor_widen_rows(&work->whole, first, written->columns, keys.values);
    nw_status status = nw_tensor_transpose(&keys);
    if (status == NW_OK)
        status = write_rows(work, &keys, 0, written->rows, file);
    nw_tensor_free(&keys);
    return status;
}

/* kv_b has, for each head, the rows of its key and then those of its value. */
static nw_status write_latent_half(transfer *work, nw_pool *pool, nw_durable *file)
{
    const nw_config *config = &work->model->config;
    const nw_layout *written = &work->tensor->written;
    const int64_t key_rows = config->head_dim - config->rope_dim;
    work->wide = NW_NEW(pool, float, written->rows * written->columns);
    work->converted = NW_NEW(pool, uint8_t, written->rows * work->row_bytes);
    NW_TRY(nw_pool_status(pool));
    NW_TRY(nw_model_read(work->model, work->slot, &work->whole));
    for (int64_t first = 0; first < work->whole.layout.rows; first += key_rows + config->value_dim)
        NW_TRY(work->tensor->content == NW_GGUF_LATENT_KEYS
                   ? write_turned(work, first, file)
                   : write_rows(work, &work->whole, first + key_rows, config->value_dim, file));
    return NW_OK;
}

static nw_status write_matrix(const nw_model *model, const nw_gguf_tensor *tensor, const nw_slot *slot,
                              nw_durable *file)
{
    transfer work = {.model = model,
                     .tensor = tensor,
                     .slot = slot,
                     .row_bytes = nw_layout_bytes(&tensor->written) / tensor->written.rows};
    nw_pool pool = {0};
    nw_status status = tensor->content == NW_GGUF_WHOLE_SLOT ? write_slices(&work, &pool, file)
                                                             : write_latent_half(&work, &pool, file);
    nw_tensor_free(&work.whole);
    nw_pool_free(&pool);
    return status;
}

nw_status nw_gguf_tensor_write(const nw_model *model, const nw_gguf_tensor *tensor, nw_durable *file)
{
    if (!tensor->slot)
        return write_rope(&model->config, tensor->content, file);
    if (tensor->content != NW_GGUF_WHOLE_SLOT)
        return write_matrix(model, tensor, tensor->slot, file);
    for (int64_t matrix = 0; matrix < tensor->matrices; matrix++)
        NW_TRY(write_matrix(model, tensor, tensor->slot + matrix * nw_expert_matrix_count(&model->config),
                            file));
    return NW_OK;
}
