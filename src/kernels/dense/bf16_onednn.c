/* The bf16 precision: products of bf16 operands with f32 sums, through oneDNN. */
#include <dnnl.h>
#include <omp.h>
#include <pthread.h>
#include <stdlib.h>
#if defined(__x86_64__)
#include <cpuid.h>
#endif

#include "kernels/dense/precisions.h"
#include "kernels/tier.h"

enum { LEFT, RIGHT, RESULT, OPERANDS };

/* oneDNN caches its generated code by engine and shape, so making one of these for each tile is cheap. */
typedef struct {
    dnnl_stream_t stream;
    dnnl_primitive_t primitive;
    dnnl_exec_arg_t arguments[OPERANDS];
    void *buffers[OPERANDS];
} matmul;

static pthread_once_t engine_made = PTHREAD_ONCE_INIT;
static dnnl_engine_t engine;

static void make_engine(void)
{
    if (dnnl_engine_create(&engine, dnnl_cpu, 0) != dnnl_success)
        engine = NULL;
}

static bool cpu_has_bf16(void)
{
#if defined(__x86_64__)
    unsigned eax = 0, ebx = 0, ecx = 0, edx = 0;
    const unsigned avx512_bf16 = 1U << 5;
    return __get_cpuid_count(7, 1, &eax, &ebx, &ecx, &edx) && (eax & avx512_bf16);
#else
    return false;
#endif
}

nw_status nw_bf16_check(void)
{
    if (!cpu_has_bf16())
        return nw_fail(NW_BAD_INPUT,
                       "--precision bf16 needs a CPU with bf16 instructions (AVX512-BF16), which "
                       "this one lacks; use --precision f32");
    if (!nw_tier_includes(nw_tier_current(), NW_TIER_AVX512))
        return nw_fail(NW_BAD_INPUT,
                       "--precision bf16 needs the avx512 kernels, and the %s ones are in use; "
                       "unset NOWAG_KERNELS, or use --precision f32",
                       nw_tier_name(nw_tier_current()));
    return NW_OK;
}

/* Versions 2 and 3 of oneDNN differ in who owns a description of memory, and in how a matmul is described. */
#if DNNL_VERSION_MAJOR >= 3
typedef const_dnnl_memory_desc_t description;

static bool wrap(dnnl_memory_t *memory, const dnnl_dims_t shape, dnnl_data_type_t type, void *buffer)
{
    dnnl_memory_desc_t layout = NULL;
    if (dnnl_memory_desc_create_with_tag(&layout, 2, shape, type, dnnl_ab) != dnnl_success)
        return false;
    bool made = dnnl_memory_create(memory, layout, engine, buffer) == dnnl_success;
    dnnl_memory_desc_destroy(layout);
    return made;
}

static bool describe(dnnl_primitive_desc_t *plan, const description *layouts)
{
    return dnnl_matmul_primitive_desc_create(plan, engine, layouts[LEFT], layouts[RIGHT], NULL,
                                             layouts[RESULT], NULL) == dnnl_success;
}
#else
typedef const dnnl_memory_desc_t *description;

static bool wrap(dnnl_memory_t *memory, const dnnl_dims_t shape, dnnl_data_type_t type, void *buffer)
{
    dnnl_memory_desc_t layout;
    return dnnl_memory_desc_init_by_tag(&layout, 2, shape, type, dnnl_ab) == dnnl_success &&
           dnnl_memory_create(memory, &layout, engine, buffer) == dnnl_success;
}

static bool describe(dnnl_primitive_desc_t *plan, const description *layouts)
{
    dnnl_matmul_desc_t operation;
    return dnnl_matmul_desc_init(&operation, layouts[LEFT], layouts[RIGHT], NULL, layouts[RESULT]) ==
               dnnl_success &&
           dnnl_primitive_desc_create(plan, &operation, NULL, engine, NULL) == dnnl_success;
}
#endif

static bool matmul_create(matmul *made, int64_t rows, int64_t depth)
{
    static const int roles[OPERANDS] = {DNNL_ARG_SRC, DNNL_ARG_WEIGHTS, DNNL_ARG_DST};
    const dnnl_dims_t shapes[OPERANDS] = {{rows, depth}, {depth, NW_PANEL}, {rows, NW_PANEL}};
    description layouts[OPERANDS];
    pthread_once(&engine_made, make_engine);
    if (!engine || dnnl_stream_create(&made->stream, engine, dnnl_stream_default_flags) != dnnl_success)
        return false;
    for (int i = 0; i < OPERANDS; i++) {
        int64_t bytes = shapes[i][0] * shapes[i][1] * nw_dtype_bytes(i == RESULT ? NW_F32 : NW_BF16);
        made->buffers[i] = aligned_alloc(64, (size_t)nw_round_up(bytes, 64));
        made->arguments[i].arg = roles[i];
        if (!made->buffers[i] ||
            !wrap(&made->arguments[i].memory, shapes[i], i == RESULT ? dnnl_f32 : dnnl_bf16,
                  made->buffers[i]) ||
            dnnl_memory_get_memory_desc(made->arguments[i].memory, &layouts[i]) != dnnl_success)
            return false;
    }
    dnnl_primitive_desc_t plan = NULL;
    if (!describe(&plan, layouts))
        return false;
    bool created = dnnl_primitive_create(&made->primitive, plan) == dnnl_success;
    dnnl_primitive_desc_destroy(plan);
    return created;
}

static void matmul_free(matmul *made)
{
    if (made->primitive)
        dnnl_primitive_destroy(made->primitive);
    for (int i = 0; i < OPERANDS; i++) {
        if (made->arguments[i].memory)
            dnnl_memory_destroy(made->arguments[i].memory);
        free(made->buffers[i]);
    }
    if (made->stream)
        dnnl_stream_destroy(made->stream);
}

bool nw_bf16_multiply(const nw_product *product, int64_t count, nw_panels input, nw_panels sums)
{
    /* oneDNN would otherwise cut its sums by the thread count. The setting ends with the parallel region. */
    omp_set_num_threads(1);
    const nw_dense_kernels *kernels = nw_dense();
    int64_t rows = product->rows, depth = product->depth;
    matmul tile = {0};
    bool working = matmul_create(&tile, rows, depth);
    for (int64_t row = 0; working && row < rows; row++)
        kernels->narrow(depth, product->a + row * product->row_stride,
                        (uint16_t *)tile.buffers[LEFT] + row * depth);
    for (int64_t panel = 0; working && panel < count; panel++) {
        kernels->narrow(depth * NW_PANEL, nw_panel_at(input, panel, 0), tile.buffers[RIGHT]);
        working =
            dnnl_primitive_execute(tile.primitive, tile.stream, OPERANDS, tile.arguments) == dnnl_success &&
            dnnl_stream_wait(tile.stream) == dnnl_success;
        if (product->accumulate)
            kernels->add_scaled(rows * NW_PANEL, 1, tile.buffers[RESULT], nw_panel_at(sums, panel, 0));
        else
            memcpy(nw_panel_at(sums, panel, 0), tile.buffers[RESULT],
                   (size_t)rows * NW_PANEL * sizeof(float));
    }
    matmul_free(&tile);
    return working;
}
