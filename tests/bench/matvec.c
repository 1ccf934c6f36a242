/* Usage: matvec ROWS COLUMNS REPEATS
 * Times nw_matvec on each encoding of a bf16 matrix, and prints JSON. The encodings take turns, so that each
 * meets the same noise and finds the cache filled by another. */
#include <omp.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "../random_tensor.h"
#include "base/log.h"
#include "base/memory.h"
#include "kernels/matvec/matvec.h"
#include "kernels/tier.h"

static const struct {
    const char *name;
    nw_layout layout;
} cases[] = {
    {"dense", {.encoding = NW_DENSE}},
    {"2:4", {.encoding = NW_SPARSE, .keep = 2, .group = 4}},
    {"vq6", {.encoding = NW_VQ, .dim = 6, .index_bits = 12, .centroids = 4096}},
    {"4:8", {.encoding = NW_SPARSE, .keep = 4, .group = 8}},
    {"vq7", {.encoding = NW_VQ, .dim = 7, .index_bits = 14, .centroids = 16384}},
    {"unstructured", {.encoding = NW_SPARSE}},
};
enum { CASES = NW_COUNT(cases) };

/* One thread is timed by its CPU time, which other work on the machine disturbs less. */
static double clock_seconds(void)
{
    struct timespec time;
    clock_gettime(omp_get_max_threads() == 1 ? CLOCK_THREAD_CPUTIME_ID : CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

static nw_status measure(int64_t rows, int64_t columns, int64_t repeats, nw_pool *pool, nw_packed **matrices)
{
    float *x = NW_NEW(pool, float, columns), *y = NW_NEW(pool, float, rows);
    NW_TRY(nw_pool_status(pool));
    random_bf16(0, columns, x);
    for (int i = 0; i < CASES; i++) {
        nw_layout layout = cases[i].layout;
        layout.dtype = NW_BF16;
        layout.rows = rows;
        layout.columns = columns;
        nw_tensor tensor;
        NW_TRY(random_tensor(layout, 0.5, 1, &tensor));
        NW_TRY(nw_packed_create(&tensor, &matrices[i]));
    }
    double best[CASES];
    for (int64_t repeat = 0; repeat < repeats; repeat++)
        for (int i = 0; i < CASES; i++) {
            double start = clock_seconds();
            NW_TRY(nw_matvec(matrices[i], x, y));
            double seconds = clock_seconds() - start;
            best[i] = repeat == 0 || seconds < best[i] ? seconds : best[i];
        }
    printf("{\"kernels\": \"%s\"", nw_tier_name(nw_tier_current()));
    for (int i = 0; i < CASES; i++)
        printf(",\n \"%s\": {\"seconds\": %.6f, \"bytes\": %lld}", cases[i].name, best[i],
               (long long)nw_packed_bytes(matrices[i]));
    puts("}");
    return NW_OK;
}

int main(int count, char **words)
{
    int64_t sizes[3] = {0};
    for (int i = 0; i < 3 && count == 4; i++)
        sizes[i] = strtoll(words[i + 1], NULL, 10);
    nw_pool pool = {0};
    nw_packed *matrices[CASES] = {0};
    nw_status status = sizes[0] > 0 && sizes[1] > 0 && sizes[2] > 0
                           ? measure(sizes[0], sizes[1], sizes[2], &pool, matrices)
                           : nw_fail(NW_BAD_INPUT, "usage: matvec ROWS COLUMNS REPEATS");
    if (status != NW_OK)
        nw_log_error(nw_message());
    for (int i = 0; i < CASES; i++)
        nw_packed_free(matrices[i]);
    nw_pool_free(&pool);
    return (int)status;
}
