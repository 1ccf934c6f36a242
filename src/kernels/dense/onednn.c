#include "kernels/dense/onednn.h"

#include <omp.h>
#include <pthread.h>
#include <stdio.h>

static pthread_once_t engine_made = PTHREAD_ONCE_INIT;
static dnnl_engine_t engine;

static void make_engine(void)
{
    if (dnnl_engine_create(&engine, dnnl_cpu, 0) != dnnl_success)
        engine = NULL;
}

/* Versions 2 and 3 of oneDNN differ in who owns a description of memory, and in how a matmul is described. */
#if DNNL_VERSION_MAJOR >= 3
typedef const_dnnl_memory_desc_t description;

static bool wrap(dnnl_memory_t *memory, const nw_matmul_operand *operand)
{
    dnnl_memory_desc_t layout = NULL;
    if (dnnl_memory_desc_create_with_tag(&layout, 2, operand->shape, operand->type, operand->layout) !=
        dnnl_success)
        return false;
    bool made = dnnl_memory_create(memory, layout, engine, DNNL_MEMORY_NONE) == dnnl_success;
    dnnl_memory_desc_destroy(layout);
    return made;
}

static bool describe(dnnl_primitive_desc_t *plan, const description *layouts)
{
    return dnnl_matmul_primitive_desc_create(plan, engine, layouts[NW_MATMUL_LEFT], layouts[NW_MATMUL_RIGHT],
                                             NULL, layouts[NW_MATMUL_RESULT], NULL) == dnnl_success;
}
#else
typedef const dnnl_memory_desc_t *description;

static bool wrap(dnnl_memory_t *memory, const nw_matmul_operand *operand)
{
    dnnl_memory_desc_t layout;
    return dnnl_memory_desc_init_by_tag(&layout, 2, operand->shape, operand->type, operand->layout) ==
               dnnl_success &&
           dnnl_memory_create(memory, &layout, engine, DNNL_MEMORY_NONE) == dnnl_success;
}

static bool describe(dnnl_primitive_desc_t *plan, const description *layouts)
{
    dnnl_matmul_desc_t operation;
    return dnnl_matmul_desc_init(&operation, layouts[NW_MATMUL_LEFT], layouts[NW_MATMUL_RIGHT], NULL,
                                 layouts[NW_MATMUL_RESULT]) == dnnl_success &&
           dnnl_primitive_desc_create(plan, &operation, NULL, engine, NULL) == dnnl_success;
}
#endif

bool nw_matmul_create(nw_matmul *made, const nw_matmul_operand operands[NW_MATMUL_OPERANDS])
{
    static const int roles[NW_MATMUL_OPERANDS] = {DNNL_ARG_SRC, DNNL_ARG_WEIGHTS, DNNL_ARG_DST};
    description layouts[NW_MATMUL_OPERANDS];
    /* oneDNN would otherwise cut its sums by the thread count. The setting ends with the parallel region. */
    omp_set_num_threads(1);
    pthread_once(&engine_made, make_engine);
    if (!engine || dnnl_stream_create(&made->stream, engine, dnnl_stream_default_flags) != dnnl_success)
        return false;
    for (int i = 0; i < NW_MATMUL_OPERANDS; i++) {
        made->arguments[i].arg = roles[i];
        if (!wrap(&made->arguments[i].memory, &operands[i]) ||
            dnnl_memory_get_memory_desc(made->arguments[i].memory, &layouts[i]) != dnnl_success)
            return false;
    }
    dnnl_primitive_desc_t plan = NULL;
    if (!describe(&plan, layouts))
        return false;
    const char *name = NULL;
    if (dnnl_primitive_desc_query(plan, dnnl_query_impl_info_str, 0, (void *)&name) == dnnl_success)
        (void)snprintf(made->implementation, sizeof made->implementation, "%s", name);
    bool created = dnnl_primitive_create(&made->primitive, plan) == dnnl_success;
    dnnl_primitive_desc_destroy(plan);
    return created;
}

void nw_matmul_free(nw_matmul *made)
{
    if (made->primitive)
        dnnl_primitive_destroy(made->primitive);
    for (int i = 0; i < NW_MATMUL_OPERANDS; i++)
        if (made->arguments[i].memory)
            dnnl_memory_destroy(made->arguments[i].memory);
    if (made->stream)
        dnnl_stream_destroy(made->stream);
}

bool nw_matmul_run(const nw_matmul *matmul, const void *left, const void *right, void *result)
{
    void *const buffers[NW_MATMUL_OPERANDS] = {(void *)left, (void *)right, result};
    omp_set_num_threads(1);
    for (int i = 0; i < NW_MATMUL_OPERANDS; i++)
        if (dnnl_memory_set_data_handle(matmul->arguments[i].memory, buffers[i]) != dnnl_success)
            return false;
    return dnnl_primitive_execute(matmul->primitive, matmul->stream, NW_MATMUL_OPERANDS, matmul->arguments) ==
               dnnl_success &&
           dnnl_stream_wait(matmul->stream) == dnnl_success;
}
