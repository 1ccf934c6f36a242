/* What each setting would cost one matrix, from compressing a sample of its rows. All calls are local. */
#pragma once

#include "method/allocate/fisher.h"
#include "method/compress.h"

/* The trials: each GGUF type, pruning by tenths, and one small codebook. */
enum { NW_FIRST_PRUNING_TRIAL = NW_TYPES, NW_VQ_TRIAL = NW_TYPES + 9, NW_TRIALS, NW_MOST_TRIAL_ROWS = 64 };

#define NW_TRIAL_VQ_BITS 1.5
enum { NW_TRIAL_VQ_DIM = 4 };

nw_settings nw_trial_settings(int trial);

/* Stands for a setting that cannot hold the matrix. */
#define NW_IMPOSSIBLE_LOSS 1e20F

/* KL divergence in nats a token: plain, and under --refine. */
typedef struct {
    float trials[2][NW_TRIALS];
} nw_losses;

typedef struct {
    int64_t count;
    int64_t rows[NW_MOST_TRIAL_ROWS];
    double weights[NW_MOST_TRIAL_ROWS]; /* of each in the mean over all rows */
    double peak; /* the largest magnitude in any row, sampled or not, which a type must reach */
} nw_row_sample;

/* Draws rows in proportion to fisher->rows, times their squared size if `matrix` is not NULL. */
nw_status nw_sample_rows(const nw_fisher *fisher, const nw_tensor *matrix, nw_row_sample *sample);

/* Copies the sampled rows that lie in `slice`, which starts at `first_row`, into `rows`, allocating that if
 * it is zeroed. It raises the peak to that of the slice. */
nw_status nw_take_sampled_rows(nw_row_sample *sample, const nw_tensor *slice, int64_t first_row,
                               nw_tensor *rows);

/* `tokens` are those that the sums are over, and `even_share` is as in nw_problem. */
nw_status nw_run_trials(const char *name, const nw_fisher *fisher, int64_t tokens,
                        const nw_row_sample *sample, const nw_tensor *rows, double even_share,
                        nw_losses *losses);

/* The most that those three hold, and their work. */
int64_t nw_trials_bytes(const nw_layout *matrix, int threads);
nw_method_work nw_trials_work(const nw_layout *matrix);
