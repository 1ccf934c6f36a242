/* A model's statistics as llama.cpp's importance matrix holds them. All calls are local. */
#pragma once

#include "store/gguf/imatrix.h"
#include "sweep/outline.h"

typedef struct {
    char text[NW_NAME_BYTES];
} nw_imatrix_name;

nw_imatrix_name nw_imatrix_name_of(const nw_config *config, int64_t block, nw_matrix matrix);

/* Reads job->stats, and refuses by name an entry that the job needs and that is missing, of the wrong width,
 * negative or not finite. `fingerprint` identifies those entries. */
nw_status nw_load_statistics(const nw_job *job, const nw_outline *outline, nw_imatrix *imatrix,
                             uint64_t *fingerprint);

/* squares[d_in] for one matrix; ones if the file lacks it. */
void nw_saved_squares(const nw_imatrix *imatrix, const nw_outline *outline, int64_t block, nw_matrix matrix,
                      double *squares);
