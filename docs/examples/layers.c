/* Usage: layers [STORE]
 * Prunes a small matrix to 2:4 and multiplies by it. Then multiplies each layer of a store by ones. */
#include <nowag.h>
#include <stdio.h>
#include <stdlib.h>

static int prune_one_matrix(void)
{
    const float weights[2 * 4] = {1, -2, 3, 4, 8, 7, -6, 5}, x[4] = {1, 10, 100, 1000};
    const double squares[4] = {1, 1, 1, 1};
    const char *options[] = {"--method", "wanda", "--sparsity", "2:4", NULL};
    float y[2];
    nowag_matrix *matrix;
    int status = nowag_matrix_compress(weights, 2, 4, squares, options, &matrix);
    if (status == NOWAG_OK)
        status = nowag_matrix_multiply(matrix, x, y);
    if (status == NOWAG_OK)
        printf("pruned: %g %g\n", y[0], y[1]);
    nowag_matrix_free(matrix);
    return status;
}

static int show_layer(const char *name, const nowag_matrix *matrix)
{
    long long rows = nowag_matrix_rows(matrix), columns = nowag_matrix_columns(matrix);
    float *x = malloc((size_t)(columns + rows) * sizeof *x);
    if (!x)
        return NOWAG_FAILED;
    float *y = x + columns;
    for (long long column = 0; column < columns; column++)
        x[column] = 1;
    int status = nowag_matrix_multiply(matrix, x, y);
    if (status == NOWAG_OK)
        printf("%s %lld x %lld, %lld bytes, first output %g\n", name, rows, columns,
               (long long)nowag_matrix_bytes(matrix), y[0]);
    free(x);
    return status;
}

static int show_store(const char *path)
{
    nowag_store *store;
    int status = nowag_store_open(path, &store);
    for (int64_t layer = 0; status == NOWAG_OK && nowag_store_name(store, layer); layer++) {
        const char *name = nowag_store_name(store, layer);
        nowag_matrix *matrix;
        status = nowag_store_load(store, name, &matrix);
        if (status == NOWAG_OK)
            status = show_layer(name, matrix);
        nowag_matrix_free(matrix);
    }
    nowag_store_close(store);
    return status;
}

int main(int count, char **words)
{
    int status = prune_one_matrix();
    if (status == NOWAG_OK && count > 1)
        status = show_store(words[1]);
    if (status != NOWAG_OK)
        fprintf(stderr, "libnowag %s: %s\n", nowag_version(), nowag_message());
    return status;
}
