/* The one table of kernels. Plain C fills it, and each tier overrides the entries that it does better.
 * Private to src/kernels. */
#pragma once

#include "kernels/dense/table.h"
#include "kernels/integer/table.h"
#include "kernels/matvec/arrangements.h"
#include "kernels/nearest/nearest.h"
#include "kernels/nearest/totals.h"
#include "kernels/rounding/rounding.h"

typedef struct {
    nw_dense_kernels dense;
    nw_integer_kernels integer;
    nw_matvec_kernels matvec;
    /* As nw_tree_search_roots, for roots that are not all zero. */
    void (*search)(const nw_tree *tree, const nw_queries *queries);
    /* As nw_add_totals. */
    void (*add_totals)(const nw_total_units *units, const float *points, const uint16_t *indices,
                       int64_t count, int64_t *totals);
    /* As nw_round_blocks. */
    void (*round_blocks)(const nw_rounding *rounding, int64_t rows, float *values, int64_t stride,
                         nw_block_scales *scales, int8_t *codes);
} nw_kernel_table;

/* That of the current tier. */
const nw_kernel_table *nw_kernels(void);

static inline const nw_dense_kernels *nw_dense(void)
{
    return &nw_kernels()->dense;
}

/* Each file of kernels has one of these, which sets its entries. It is compiled with its tier's instructions,
 * so it runs only on a CPU that has them. */
typedef void nw_installer(nw_kernel_table *table);

nw_installer nw_install_dense_reference, nw_install_search_reference, nw_install_totals_reference,
    nw_install_rounding_reference;
nw_installer nw_install_dense_avx2, nw_install_matvec_avx2, nw_install_search_avx2, nw_install_totals_avx2,
    nw_install_rounding_avx2;
nw_installer nw_install_dense_avx512, nw_install_matvec_avx512, nw_install_search_avx512,
    nw_install_rounding_avx512;
nw_installer nw_install_integer_reference, nw_install_integer_avx2, nw_install_integer_avx512;
nw_installer nw_install_dense_neon, nw_install_integer_neon, nw_install_matvec_neon, nw_install_search_neon,
    nw_install_rounding_neon;
