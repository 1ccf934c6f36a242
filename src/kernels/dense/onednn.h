/* One matmul of oneDNN 2 or 3, on the calling thread. Private to src/kernels, in builds that have it. */
#pragma once

#include <dnnl.h>
#include <stdbool.h>

enum { NW_MATMUL_LEFT, NW_MATMUL_RIGHT, NW_MATMUL_RESULT, NW_MATMUL_OPERANDS };

typedef struct {
    dnnl_dims_t shape;
    dnnl_data_type_t type;
    dnnl_format_tag_t layout;
} nw_matmul_operand;

/* oneDNN caches its generated code by engine and shape, so making one of these for each tile is cheap. */
typedef struct {
    dnnl_stream_t stream;
    dnnl_primitive_t primitive;
    dnnl_exec_arg_t arguments[NW_MATMUL_OPERANDS];
    char implementation[64]; /* oneDNN's name for it */
} nw_matmul;

/* Into a zeroed struct, inside a parallel region. False on failure. Freeing is due either way. */
bool nw_matmul_create(nw_matmul *made, const nw_matmul_operand operands[NW_MATMUL_OPERANDS]);
void nw_matmul_free(nw_matmul *made);

bool nw_matmul_run(const nw_matmul *matmul, const void *left, const void *right, void *result);
