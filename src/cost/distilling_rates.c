/* Timing the passes through a stand-in block with made-up weights. */
#include "cost/distilling_rates.h"

#include <omp.h>

#include "base/log.h"
#include "cost/rates.h"
#include "encoding/encoding.h"
#include "encoding/scheme.h"
#include "model/block_gains.h"
#include "sweep/meter.h"

#define LEAST_SECONDS 0.4
#define USUAL_WEIGHT 0.02F

nw_distilling_rates nw_distilling_rates_typical(const nw_extent *extent)
{
    const double gain = extent->precision == NW_PRECISION_INT8 ? NW_TYPICAL_INT8_GAIN : 1,
                 pass = 1 / (NW_TYPICAL_FLOPS_A_THREAD * extent->threads * gain);
    return (nw_distilling_rates){pass, pass, 2 * pass};
}

static float random_value(uint64_t key, int64_t position)
{
    return (float)(2 * nw_random_unit(key, (uint64_t)position) - 1);
}

/* With no byte's second bit set, no f16 number among them is infinite. Half the bits of a mask are set. */
static void fill_array(const nw_tensor *tensor, const nw_tensor_array *array)
{
    void *data = nw_array_data(tensor, array);
    const int type = nw_array_memory_type(array);
    const int64_t count = nw_array_elements(array);
#pragma omp parallel for schedule(static)
    for (int64_t i = 0; i < count; i++) {
        const float value = tensor->layout.is_vector ? 1 : USUAL_WEIGHT * random_value(1, i);
        if (type == NW_BYTES)
            ((uint8_t *)data)[i] = data == tensor->mask ? 0x55 : (uint8_t)(nw_random(1, (uint64_t)i) & 0xBF);
        else
            nw_narrow((nw_dtype)type, &value, 1, (char *)data + i * nw_dtype_bytes((nw_dtype)type));
    }
}

/* The rows' gains bring any codes to the usual size, so that no pass meets subnormal numbers. */
static nw_status make_up(const nw_layout *layout, nw_tensor *tensor, nw_pool *pool)
{
    NW_TRY(nw_tensor_alloc(tensor, layout));
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    for (int i = 0, count = nw_layout_arrays(layout, arrays); i < count; i++)
        fill_array(tensor, &arrays[i]);
    if (tensor->mask)
        nw_tensor_count_rows(tensor);
    const nw_gain_layout places = nw_lay_out_gains(layout);
    float *gains = NW_NEW(pool, float, places.first[NW_GAIN_KINDS]),
          *row = NW_NEW(pool, float, layout->columns);
    NW_TRY(nw_pool_status(pool));
    nw_tensor_widen_rows(tensor, 0, 1, row);
    const float size = sqrtf(nw_dot(layout->columns, row, row) / (float)layout->columns);
    for (int64_t at = 0; at < nw_gains_of_kind(&places, NW_ROW_GAINS); at++)
        gains[at] = logf(USUAL_WEIGHT / fmaxf(size, 1e-12F));
    return nw_fold_gains(tensor, gains);
}

static nw_layout encoded_like(nw_layout like, const nw_layout *dense)
{
    like.encoding = like.encoding == NW_TILED_GGUF ? NW_GGUF : like.encoding;
    like.rows = dense->rows;
    like.columns = dense->columns;
    like.kept = like.rows * like.columns / 2;
    like.centroids = (int64_t)1 << like.index_bits;
    like.keep = 0;
    if (like.encoding == NW_SCHEME && !nw_schemes[like.scheme].group)
        like.group = (int32_t)like.columns;
    while (like.encoding == NW_INTEGER && like.columns % like.group != 0)
        like.group--;
    return like;
}

/* A plain block, cut down to a width that still fills the caches. Any block of weights divides its sides. */
static nw_status describe_stand_in(const nw_config *model, nw_config *config)
{
    enum { UNIT = 256, WIDEST = 2048, WIDEST_MLP = 3072, HEAD = 128 };
    const long long hidden = nw_min(nw_round_up(model->hidden, UNIT), WIDEST);
    char json[512];
    (void)snprintf(json, sizeof json,
                   "{\"model_type\": \"llama\", \"num_hidden_layers\": 1, \"hidden_size\": %lld, "
                   "\"intermediate_size\": %lld, \"head_dim\": %d, \"num_attention_heads\": %lld, "
                   "\"num_key_value_heads\": null}",
                   hidden, (long long)nw_min(3 * hidden, WIDEST_MLP), HEAD,
                   (long long)nw_min(hidden, WIDEST / 2) / HEAD);
    NW_TRY(nw_config_parse(json, (int64_t)strlen(json), "the trial block", config));
    config->dtype = model->dtype;
    return NW_OK;
}

typedef struct {
    nw_config config;
    int64_t tokens;
    nw_precision precision;
    nw_block_shape shape;
    nw_block block;
    nw_pool pool;
} trial;

/* Without `backward`, it times only the forward pass. The first turn warms the caches. */
static nw_status time_passes(trial *work, const nw_layout *like, double *forward, double *backward)
{
    const nw_config *config = &work->config;
    const int64_t floats = work->tokens * config->hidden;
    const int threads = omp_get_max_threads();
    nw_pool *pool = &work->pool;
    NW_TRY(nw_block_describe(config, 0, pool, &work->shape));
    NW_TRY(nw_block_create(&work->shape, &work->block));
    for (int slot = 0; slot < work->shape.slot_count; slot++) {
        nw_layout *layout = &work->shape.slots[slot].layout;
        *layout = like && slot < work->shape.matrix_count ? encoded_like(*like, layout) : *layout;
        NW_TRY(layout->rows ? make_up(layout, &work->block.tensors[slot], pool) : NW_OK);
    }
    nw_workspace *tape = nw_light_tape_create(config, work->tokens, threads, work->precision, pool);
    nw_gain_room *room = nw_gain_room_create(&work->shape, 1, work->tokens, threads, work->precision, pool);
    float *input = NW_NEW(pool, float, floats), *output = NW_NEW(pool, float, floats);
    int64_t *sums = NW_NEW(pool, int64_t, nw_block_gain_count(&work->shape));
    NW_TRY(nw_pool_status(pool));
    for (int64_t i = 0; i < floats; i++)
        input[i] = random_value(2, i);
    NW_TRY(nw_tape_forward(tape, &work->block, input, output));
    double seconds[2] = {0}, turns = 0;
    while (seconds[0] + seconds[1] < LEAST_SECONDS) {
        const double start = nw_now();
        NW_TRY(nw_tape_forward(tape, &work->block, input, output));
        const double turn = nw_now();
        NW_TRY(backward ? nw_gains_backward(room, tape, &work->block, output, sums) : NW_OK);
        seconds[0] += turn - start;
        seconds[1] += nw_now() - turn;
        turns++;
    }
    const double flops = turns * nw_block_flops(config, &work->shape, work->tokens);
    *forward = seconds[0] / flops;
    if (backward)
        *backward = seconds[1] / flops;
    return NW_OK;
}

static nw_status clean_up(trial *work, nw_status status)
{
    nw_block_free(&work->block);
    nw_pool_free(&work->pool);
    return status;
}

nw_status nw_distilling_rates_measure(const nw_config *config, const nw_layout *matrix,
                                      const nw_extent *extent, int64_t tokens, nw_distilling_rates *rates)
{
    enum { LONGEST = 512 };
    trial work = {.tokens = nw_min(nw_max(tokens, 1), LONGEST), .precision = extent->precision};
    NW_TRY(describe_stand_in(config, &work.config));
    NW_TRY(clean_up(&work, time_passes(&work, NULL, &rates->dense, NULL)));
    NW_TRY(clean_up(&work, time_passes(&work, matrix, &rates->forward, &rates->backward)));
    const double scale = (double)omp_get_max_threads() / extent->threads;
    *rates = (nw_distilling_rates){rates->dense * scale, rates->forward * scale, rates->backward * scale};
    return NW_OK;
}
