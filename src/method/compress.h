/* Compressing one matrix, by any method. */
#pragma once

#include "encoding/tensor.h"
#include "method/refine/site_hessian.h"
#include "method/settings.h"

/* The same on every rank. */
typedef struct {
    const char *name; /* for messages, and with `seed` for random draws */
    uint64_t seed;
    nw_settings settings;
    const nw_tensor *weights;  /* dense, [d_out, d_in], finite */
    const double *squares;     /* [d_in], the Hessian's diagonal (the paper's h): finite, not negative */
    const nw_moments *moments; /* needed under settings.refine */
    nw_site_hessian
        *site_hessian; /* likewise; it is made from them on first use, and the caller frees it with them */
    /* For block formats: this many times a typical column's importance is added to every column's, for a
     * matrix that is also used in a way that the statistics do not see. */
    double even_share;
    /* For NVFP4: the largest magnitude among the matrices that read this one's input, which servers join
     * under one global scale, or 0 for its own; and that of the input, or 0 if it is not known. */
    double fused_peak, input_peak;
    /* For NoWag-P: NULL, or [d_out], what an error in each row does to the model's loss. */
    const float *row_importance;
    /* Under refine: it gives queries, keys or values, whose scale is to be kept though that adds error. */
    bool feeds_attention;
    bool everywhere; /* every rank needs the whole result, not only the coordinator */
} nw_problem;

/* What was learnt on the way. Plain data. */
typedef struct {
    double relative_error; /* sum h (W - W')^2 over sum h W^2 */
    double size;           /* sum h W^2 */
    nw_history history;    /* VQ */
    /* Under refine: the error of the outputs, on held-out tokens if there are any, of the result and of the
     * paper's method, and the damping used. The paper's result is kept unless `refined`. */
    double output_error, plain_output_error, damping;
    bool refined;
} nw_outcome;

/* Collective, and agrees on its status. Ranks split the rows, and threads a rank's rows; the bits depend on
 * neither. Allocates `result` on every rank, and leaves it zeroed on failure. */
nw_status nw_compress_matrix(nw_cluster *cluster, const nw_problem *problem, nw_tensor *result,
                             nw_outcome *outcome);

/* Collective, and agrees on its status. The relative error of `result`, of which each rank needs its own
 * rows. */
nw_status nw_relative_error(nw_cluster *cluster, const nw_problem *problem, const nw_tensor *result,
                            double *error);

/* Local. The layout that a dense one is given. */
nw_layout nw_compressed_layout(const nw_layout *dense, const nw_settings *settings);

/* Local. The most that nw_compress_matrix holds on a rank, besides its problem, its result, and the
 * regression's part of an nw_site_hessian that several matrices use; and the part of that which the ranks of
 * a node hold once between them. */
int64_t nw_compress_matrix_bytes(const nw_layout *dense, const nw_settings *settings, int ranks, int threads);
int64_t nw_compress_matrix_shared_bytes(const nw_layout *dense, const nw_settings *settings);

/* What nw_compress_matrix does, in units that a machine's rates turn into time. */
typedef struct {
    /* Totals, which the ranks divide among them. */
    double flops;    /* in GEMM */
    double weights;  /* scored and selected, or otherwise passed over */
    double searches; /* for a subvector's nearest centroid */
    /* What one thread does while all others wait. */
    double seeded_centroids; /* chosen by K-means++ */
    double tree_centroids;   /* put into a search tree */
    double factored_rows;    /* of the diagonal squares of a Cholesky factor */
    /* The arrays that every rank gathers from all, besides the result and the factors. A sum counts twice. */
    double gathered_bytes, gathers;
    bool meets_often; /* ranks wait for each other at every step, so small teams run it faster */
} nw_method_work;

/* Local. All zero for a matrix that is left as it is. */
nw_method_work nw_compress_matrix_work(const nw_layout *dense, const nw_settings *settings);
