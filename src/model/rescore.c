#include "model/rescore.h"

#include <omp.h>

#include "base/memory.h"
#include "kernels/dense/rows.h"

static int64_t count_above(const float *logits, int64_t count, float least)
{
    int64_t above = 0;
    for (int64_t id = 0; id < count; id++)
        above += logits[id] > least;
    return above;
}

/* Narrows in on the lowest bound that few enough logits exceed. */
static float find_bound(const float *logits, int64_t count)
{
    enum { HALVINGS = 10, WIDEST_MARGIN = 32 };
    float bound = nw_largest(count, logits), step = WIDEST_MARGIN;
    for (int halving = 0; halving < HALVINGS; halving++) {
        step /= 2;
        if (count_above(logits, count, bound - step) <= NW_MOST_RESCORED)
            bound -= step;
    }
    return bound;
}

nw_status nw_rescore(const nw_tensor *head, const float *x, float *logits)
{
    const int64_t rows = head->layout.rows, columns = head->layout.columns;
    const float bound = find_bound(logits, rows);
    int64_t ids[NW_MOST_RESCORED], count = 0;
    for (int64_t id = 0; id < rows && count < NW_MOST_RESCORED; id++)
        if (logits[id] > bound)
            ids[count++] = id;
    float *buffers = nw_alloc(omp_get_max_threads() * columns, sizeof *buffers);
    if (!buffers)
        return NW_FAILED;
#pragma omp parallel for schedule(static)
    for (int64_t at = 0; at < count; at++) {
        float *weights = buffers + omp_get_thread_num() * columns;
        nw_tensor_widen_rows(head, ids[at], 1, weights);
        logits[ids[at]] = nw_dot(columns, weights, x);
    }
    nw_free(buffers);
    return NW_OK;
}
