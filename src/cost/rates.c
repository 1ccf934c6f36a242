/* Measuring this CPU on small stand-ins for a job's work. */
#include <math.h>
#include <omp.h>
#include <stdio.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "cost/rates.h"
#include "kernels/gemm.h"
#include "method/methods.h"
#include "sweep/meter.h"

/* The whole of a tree, and of the seeding besides its searches, in floating-point operations of GEMM. */
#define FLOPS_A_TREE_CENTROID 1e4
#define FLOPS_A_SEED 1.5e5

nw_rates nw_rates_typical(int threads)
{
    /* Round guesses for a server's core. They only order the waves, and decide whether to measure. */
    return (nw_rates){.flops = NW_TYPICAL_FLOPS_A_THREAD * threads,
                      .subvectors = 4e6 * threads,
                      .weights = 1e8 * threads,
                      .sweep_bytes = 3e9 * threads,
                      .product_flops = NW_TYPICAL_FLOPS_A_THREAD * threads};
}

double nw_work_seconds_at(nw_method_work work, const nw_rates *rates)
{
    const double flops =
        work.flops + FLOPS_A_SEED * work.seeded_centroids + FLOPS_A_TREE_CENTROID * work.tree_centroids;
    return flops / rates->product_flops + work.weights / rates->weights + work.searches / rates->subvectors;
}

double nw_typical_searches(const nw_settings *settings)
{
    /* Through the measured 2.6 million at 12 bits of index, and 1.2 million at 14. */
    const double index_bits = settings->method == NW_METHOD_VQ ? settings->bits * (double)settings->dim : 12;
    return 2.6e6 * exp2(0.56 * (12 - index_bits));
}

/* Bell-shaped enough: the sum of four uniform draws. */
static float random_weight(uint64_t key, int64_t position)
{
    uint64_t bits = nw_random(key, (uint64_t)position);
    int64_t sum = (int64_t)((bits & 0xFFFF) + (bits >> 16 & 0xFFFF) + (bits >> 32 & 0xFFFF) + (bits >> 48));
    return (float)(sum - 0x20000) * 5e-7F;
}

static nw_status random_tensor(nw_tensor *tensor, nw_layout layout)
{
    layout.dtype = NW_BF16;
    NW_TRY(nw_tensor_alloc(tensor, &layout));
    uint16_t *values = tensor->values;
#pragma omp parallel for
    for (int64_t i = 0; i < layout.rows * layout.columns; i++)
        values[i] = nw_to_bf16(random_weight(1, i));
    return NW_OK;
}

typedef struct {
    const nw_settings *settings;
    nw_precision precision;
    nw_pool pool;
    nw_block_shape shape;
    nw_block block;
    nw_tensor matrix;
    nw_workspace *workspace;
    nw_pass pass;
    nw_problem problem;
    nw_points points;
    nw_codebook codebook;
    float *factor, *product;
} trial;

/* The mean seconds of a call, after one that warms the caches. */
static nw_status time_calls(nw_status (*call)(trial *), trial *work, double seconds, double *mean)
{
    NW_TRY(call(work));
    double start = nw_now();
    int calls = 0;
    do {
        NW_TRY(call(work));
        calls++;
    } while (nw_now() - start < seconds);
    *mean = (nw_now() - start) / calls;
    return NW_OK;
}

static nw_status forward_once(trial *work)
{
    return nw_block_forward(work->workspace, &work->block, &work->pass);
}

/* A plain block that stands in for the model's, cut down to a width that still fills the caches. It has few
 * enough experts that each has many tokens, as in a job. */
static nw_status measure_forward(trial *work, const nw_config *model, int64_t length, double seconds,
                                 double *flops)
{
    enum { WIDEST = 1024, LONGEST = 1024 };
    const nw_mixture *mixture = &model->mixture;
    const long long head_dim = nw_round_up(model->head_dim, 2), experts = nw_min(mixture->chosen, 2);
    char json[512];
    (void)snprintf(json, sizeof json,
                   "{\"model_type\": \"%s\", \"num_hidden_layers\": 1, \"hidden_size\": %lld, "
                   "\"intermediate_size\": %lld, "
                   "\"head_dim\": %lld, \"num_attention_heads\": %lld, \"num_key_value_heads\": null, "
                   "\"num_local_experts\": %lld, \"num_experts_per_tok\": %lld}",
                   experts ? "mixtral" : "llama", (long long)nw_min(model->hidden, 2 * (int64_t)WIDEST),
                   (long long)(experts ? nw_min(mixture->width, 2 * (int64_t)WIDEST)
                                       : nw_min(model->intermediate, 3 * (int64_t)WIDEST)),
                   head_dim, (long long)nw_min(model->heads, nw_max(1, WIDEST / head_dim)), experts, experts);
    nw_config config;
    NW_TRY(nw_config_parse(json, (int64_t)strlen(json), "the trial block", &config));
    config.dtype = model->dtype;
    const int64_t tokens = nw_min(nw_max(length, 1), LONGEST);
    const nw_block_shape *shape = &work->shape;
    NW_TRY(nw_block_describe(&config, config.blocks - 1, &work->pool, &work->shape));
    NW_TRY(nw_block_create(shape, &work->block));
    for (int slot = 0; slot < shape->slot_count; slot++)
        if (shape->slots[slot].layout.rows)
            NW_TRY(random_tensor(&work->block.tensors[slot], shape->slots[slot].layout));
    float *input = NW_NEW(&work->pool, float, tokens *config.hidden);
    work->pass = (nw_pass){.tokens = tokens,
                           .to = nw_last_site(&work->block),
                           .input = input,
                           .output = NW_NEW(&work->pool, float, tokens *config.hidden)};
    work->pass.squares = NW_NEW(&work->pool, double, shape->features);
    work->workspace =
        nw_workspace_create(&config, tokens, omp_get_max_threads(), work->precision, &work->pool);
    NW_TRY(nw_pool_status(&work->pool));
    for (int64_t i = 0; i < tokens * config.hidden; i++)
        input[i] = random_weight(2, i);
    NW_TRY(time_calls(forward_once, work, seconds, &seconds));
    *flops = nw_block_flops(&config, shape, tokens) / seconds;
    return NW_OK;
}

enum { PRODUCT_SIDE = 1024, PRODUCT_FLOATS = PRODUCT_SIDE * PRODUCT_SIDE };

static nw_status multiply_once(trial *work)
{
    nw_view factor = nw_row_major(work->factor, PRODUCT_SIDE);
    return nw_gemm_threaded(PRODUCT_SIDE, PRODUCT_SIDE, PRODUCT_SIDE, 1, factor, factor, 0, work->product,
                            PRODUCT_SIDE);
}

static nw_status measure_products(trial *work, double seconds, double *flops)
{
    work->factor = NW_NEW(&work->pool, float, PRODUCT_FLOATS);
    work->product = NW_NEW(&work->pool, float, PRODUCT_FLOATS);
    NW_TRY(nw_pool_status(&work->pool));
    for (int64_t i = 0; i < PRODUCT_FLOATS; i++)
        work->factor[i] = random_weight(7, i);
    NW_TRY(time_calls(multiply_once, work, seconds, &seconds));
    *flops = 2.0 * PRODUCT_SIDE * PRODUCT_FLOATS / seconds;
    return NW_OK;
}

static nw_status prune_once(trial *work)
{
    nw_tensor result;
    nw_outcome outcome;
    NW_TRY(nw_compress_matrix(nw_cluster_alone(), &work->problem, &result, &outcome));
    nw_tensor_free(&result);
    return NW_OK;
}

static nw_status measure_pruning(trial *work, double seconds, double *weights)
{
    enum { ROWS = 1024, COLUMNS = 4096 };
    nw_tensor *matrix = &work->matrix;
    NW_TRY(random_tensor(matrix, (nw_layout){.rows = ROWS, .columns = COLUMNS}));
    double *squares = NW_NEW(&work->pool, double, COLUMNS);
    NW_TRY(nw_pool_status(&work->pool));
    for (int64_t j = 0; j < COLUMNS; j++)
        squares[j] = 0.5 + nw_random_unit(3, (uint64_t)j);
    work->problem =
        (nw_problem){.name = "trial", .settings = *work->settings, .weights = matrix, .squares = squares};
    work->problem.settings.refine = false;
    if (nw_methods[work->problem.settings.method]->encoding != NW_SPARSE) {
        work->problem.settings = nw_settings_default();
        work->problem.settings.method = NW_METHOD_PRUNE;
    }
    NW_TRY(time_calls(prune_once, work, seconds, &seconds));
    *weights = (double)ROWS * COLUMNS / seconds;
    return NW_OK;
}

static nw_status iterate_once(trial *work)
{
    return nw_kmeans_refit(nw_cluster_alone(), &work->points, 1, &work->codebook);
}

static nw_status measure_search(trial *work, double seconds, double *subvectors)
{
    enum { ROWS = 4096, GROUPS = 64 };
    nw_settings settings = work->settings->method == NW_METHOD_VQ ? *work->settings : nw_settings_default();
    nw_layout layout =
        nw_compressed_layout(&(nw_layout){.rows = ROWS, .columns = GROUPS * settings.dim}, &settings);
    int64_t count = layout.rows * layout.columns;
    float *values = NW_NEW(&work->pool, float, count + 16),
          *weights = NW_NEW(&work->pool, float, layout.columns);
    work->codebook = (nw_codebook){layout.centroids, NW_NEW(&work->pool, float, layout.centroids *layout.dim),
                                   NW_NEW(&work->pool, uint16_t, (int64_t)ROWS * GROUPS)};
    NW_TRY(nw_pool_status(&work->pool));
    for (int64_t i = 0; i < count; i++)
        values[i] = random_weight(4, i);
    for (int64_t i = 0; i < layout.centroids * layout.dim; i++)
        work->codebook.centroids[i] = random_weight(5, i);
    for (int64_t j = 0; j < layout.columns; j++)
        weights[j] = 0.5F + (float)nw_random_unit(6, (uint64_t)j);
    work->points = (nw_points){ROWS, {0, ROWS}, GROUPS, layout.dim, values, weights};
    NW_TRY(time_calls(iterate_once, work, seconds, &seconds));
    *subvectors = (double)ROWS * GROUPS / seconds;
    return NW_OK;
}

enum { FRESH_BYTES = 16 << 20 };

static nw_status touch_fresh_memory(__attribute__((unused)) trial *work)
{
    char *bytes = nw_alloc(FRESH_BYTES, 1);
    if (bytes)
        memset(bytes, 1, FRESH_BYTES);
    nw_free(bytes);
    return bytes ? NW_OK : NW_FAILED;
}

static nw_status clean_up(trial *work, nw_status status)
{
    nw_tensor_free(&work->matrix);
    nw_block_free(&work->block);
    nw_pool_free(&work->pool);
    *work = (trial){.settings = work->settings, .precision = work->precision};
    return status;
}

nw_status nw_rates_measure(const nw_settings *settings, const nw_config *config, const nw_extent *extent,
                           double seconds, nw_rates *rates)
{
    trial work = {.settings = settings, .precision = extent->precision};
    double touching = 0;
    NW_TRY(clean_up(&work, measure_forward(&work, config, extent->length, 0.5 * seconds, &rates->flops)));
    NW_TRY(clean_up(&work, measure_products(&work, 0.1 * seconds, &rates->product_flops)));
    NW_TRY(clean_up(&work, measure_pruning(&work, 0.15 * seconds, &rates->weights)));
    NW_TRY(clean_up(&work, measure_search(&work, 0.2 * seconds, &rates->subvectors)));
    NW_TRY(time_calls(touch_fresh_memory, &work, 0.05 * seconds, &touching));
    double scale = (double)extent->threads / omp_get_max_threads();
    *rates = (nw_rates){rates->flops * scale, rates->subvectors * scale, rates->weights * scale,
                        FRESH_BYTES / touching * extent->threads, rates->product_flops * scale};
    return NW_OK;
}

nw_status nw_forward_rate_measure(const nw_config *config, const nw_extent *extent, double *flops)
{
    const double seconds = 0.5;
    trial work = {.precision = extent->precision};
    NW_TRY(clean_up(&work, measure_forward(&work, config, extent->length, seconds, flops)));
    *flops *= (double)extent->threads / omp_get_max_threads();
    return NW_OK;
}

nw_rates nw_rates_scaled(nw_rates rates, double factor)
{
    return (nw_rates){rates.flops * factor, rates.subvectors * factor, rates.weights * factor,
                      rates.sweep_bytes * factor, rates.product_flops * factor};
}

nw_status nw_int8_gain_measure(const nw_config *config, const nw_extent *extent, const nw_rates *rates,
                               double *gain)
{
    const double seconds = 0.3;
    double flops[NW_PRECISIONS] = {0};
    flops[extent->precision] = rates ? rates->flops * omp_get_max_threads() / extent->threads : 0;
    const nw_precision compared[] = {NW_PRECISION_F32, NW_PRECISION_INT8};
    for (size_t i = 0; i < NW_COUNT(compared); i++) {
        trial work = {.precision = compared[i]};
        if (flops[compared[i]] == 0)
            NW_TRY(clean_up(&work,
                            measure_forward(&work, config, extent->length, seconds, &flops[compared[i]])));
    }
    *gain = flops[NW_PRECISION_INT8] / flops[NW_PRECISION_F32];
    return NW_OK;
}
