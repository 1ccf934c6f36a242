/* libnowag: compress language models, and multiply by the result.
 *
 * A call that returns int returns a status. After a failure its outputs are NULL, and nowag_message says why.
 * Options are the words of the command line, in a list that ends with NULL. The library never exits, and
 * leaves stdout and signals alone. Work runs on the caller's OpenMP threads.
 *
 * Any number of threads may multiply at once, by the same matrix too. Make the other calls from one thread at
 * a time. */
#ifndef NOWAG_H
#define NOWAG_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#ifdef __GNUC__
#pragma GCC visibility push(default)
#endif

/* The statuses, which are also the program's exit statuses. */
enum {
    NOWAG_OK = 0,
    NOWAG_FAILED = 1,    /* while working: memory, disk */
    NOWAG_BAD_INPUT = 2, /* an argument, an option or a file */
    NOWAG_STOPPED = 75   /* at a checkpoint, as by --time-limit: run the job again to go on */
};

/* Of the library in use, as "1.2.3". */
const char *nowag_version(void);

/* Why this thread's latest call failed. It lasts until the thread's next call. */
const char *nowag_message(void);

/* The weights of a linear layer, [rows, columns] = [outputs, inputs], packed in memory. */
typedef struct nowag_matrix nowag_matrix;

/* Compresses weights[rows * columns], which are row-major. squares[columns] holds, for each input, the sum
 * of its squares over the calibration tokens. `options` is NULL for the defaults, or has the options of
 * `nowag compress` that describe a method, such as {"--method", "prune", "--sparsity", "2:4", NULL}. */
int nowag_matrix_compress(const float *weights, int64_t rows, int64_t columns, const double *squares,
                          const char *const *options, nowag_matrix **matrix);

/* y[rows] = matrix x[columns], straight from the packed weights. x and y do not overlap. */
int nowag_matrix_multiply(const nowag_matrix *matrix, const float *x, float *y);

int64_t nowag_matrix_rows(const nowag_matrix *matrix);
int64_t nowag_matrix_columns(const nowag_matrix *matrix);
/* The memory that it takes. */
int64_t nowag_matrix_bytes(const nowag_matrix *matrix);

/* Harmless on NULL. */
void nowag_matrix_free(nowag_matrix *matrix);

/* The linear layers in the blocks of a finished store, or of a Hugging Face folder. */
typedef struct nowag_store nowag_store;

int nowag_store_open(const char *path, nowag_store **store);

/* The tensor name of layer 0, 1, 2 and so on, in the model's order; NULL past the last. It lasts as long as
 * the store is open. */
const char *nowag_store_name(const nowag_store *store, int64_t layer);

/* Reads a layer's weights, without its bias; or the head or the embedding table, by its tensor's name. The
 * matrix may outlive the store. */
int nowag_store_load(nowag_store *store, const char *name, nowag_matrix **matrix);

/* Harmless on NULL. */
void nowag_store_close(nowag_store *store);

/* Runs a command of the program, such as {"compress", "model", "store", "--calib", "text", NULL}.
 *
 * `communicator` is NULL to run alone, without MPI. Otherwise it points at what MPI_Comm_c2f returns, and
 * every rank of that communicator makes the same call and gets the same status and message. MPI must have
 * been started, at MPI_THREAD_FUNNELED or above, by the calling thread; it is left running.
 *
 * Unless `result` is NULL, on rank 0 it receives what --json prints, to be released with free(), and on the
 * other ranks NULL. Progress goes to stderr, unless the arguments have --quiet. */
int nowag_run(const int *communicator, const char *const *arguments, char **result);

#ifdef __GNUC__
#pragma GCC visibility pop
#endif

#ifdef __cplusplus
}
#endif

#endif
