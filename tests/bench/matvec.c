/* Usage: matvec ROWS COLUMNS
 * Builds each encoding of a bf16 matrix and prints their bytes. Then, for every line on stdin, prints the
 * seconds of one nw_matvec by each; so each finds the cache filled by another. The output is JSON Lines. */
#include <omp.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "../unit/kernels/random_matrix.h"
#include "base/log.h"
#include "base/memory.h"
#include "kernels/matvec/matvec.h"

static const struct {
    const char *name;
    nw_layout layout;
    nw_matvec_rounding rounding;
} cases[] = {
    {"dense", {.encoding = NW_DENSE}, NW_EXACT},
    {"2:4", {.encoding = NW_SPARSE, .keep = 2, .group = 4}, NW_EXACT},
    {"VQ, d = 6", {.encoding = NW_VQ, .dim = 6, .index_bits = 12}, NW_EXACT},
    {"4:8", {.encoding = NW_SPARSE, .keep = 4, .group = 8}, NW_EXACT},
    {"VQ, d = 7", {.encoding = NW_VQ, .dim = 7, .index_bits = 14}, NW_EXACT},
    {"unstructured", {.encoding = NW_SPARSE}, NW_EXACT},
    {"dense, int8", {.encoding = NW_DENSE}, NW_ROUNDED},
    {"VQ, d = 6, int8", {.encoding = NW_VQ, .dim = 6, .index_bits = 12}, NW_ROUNDED},
    {"Q4_K, int8", {.encoding = NW_GGUF, .type = NW_TYPE_Q4_K}, NW_ROUNDED},
    {"VQ, d = 7, int8", {.encoding = NW_VQ, .dim = 7, .index_bits = 14}, NW_ROUNDED},
    {"Q2_K, int8", {.encoding = NW_GGUF, .type = NW_TYPE_Q2_K}, NW_ROUNDED},
};
enum { CASES = NW_COUNT(cases) };

/* One thread is timed by its CPU time, which other work on the machine disturbs less. */
static double clock_seconds(void)
{
    struct timespec time;
    clock_gettime(omp_get_max_threads() == 1 ? CLOCK_THREAD_CPUTIME_ID : CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

static void print_line(const double *figures)
{
    for (int i = 0; i < CASES; i++)
        printf("%s\"%s\": %.10g", i ? ", " : "{", cases[i].name, figures[i]);
    puts("}");
    fflush(stdout);
}

static nw_status measure(int64_t rows, int64_t columns, nw_pool *pool, nw_packed **matrices)
{
    float *x = random_values(pool, columns, 0, 1), *y = NW_NEW(pool, float, rows);
    NW_TRY(nw_pool_status(pool));
    double figures[CASES];
    for (int i = 0; i < CASES; i++) {
        nw_layout layout = cases[i].layout;
        layout.dtype = NW_BF16;
        layout.rows = rows;
        layout.columns = columns;
        nw_tensor tensor = random_matrix(layout, 0.5, 1);
        NW_TRY(nw_packed_create_with(&tensor, cases[i].rounding, &matrices[i]));
        figures[i] = (double)nw_packed_bytes(matrices[i]);
    }
    print_line(figures);
    for (char line[16]; fgets(line, sizeof line, stdin); print_line(figures))
        for (int i = 0; i < CASES; i++) {
            double start = clock_seconds();
            NW_TRY(nw_matvec(matrices[i], x, y));
            figures[i] = clock_seconds() - start;
        }
    return NW_OK;
}

int main(int count, char **words)
{
    int64_t rows = count == 3 ? strtoll(words[1], NULL, 10) : 0,
            columns = rows ? strtoll(words[2], NULL, 10) : 0;
    nw_pool pool = {0};
    nw_packed *matrices[CASES] = {0};
    nw_status status =
        rows > 0 && columns > 0 && columns % NW_GGUF_BLOCK == 0
            ? measure(rows, columns, &pool, matrices)
            : nw_fail(NW_BAD_INPUT, "usage: matvec ROWS COLUMNS, the second a multiple of 256");
    if (status != NW_OK)
        nw_log_error(nw_message());
    for (int i = 0; i < CASES; i++)
        nw_packed_release(matrices[i]);
    nw_pool_free(&pool);
    return (int)status;
}
