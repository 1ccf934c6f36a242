/* The log-probabilities that a model gives to tokens, in one sweep over its blocks. */
#pragma once

#include "commands/job.h"
#include "sweep/budget.h"

/* Windows of equal length, each packed with one sequence or several. */
typedef struct {
    int64_t windows, length;
    int32_t *ids;       /* [windows, length] */
    int32_t *positions; /* [windows, length], with 0 where a sequence starts; NULL for one a window */
    int32_t *targets;   /* [windows, length]: the token to score after this one, or -1 */
} nw_sequences;

/* The arrays are [windows, length], for nw_free, and 0 where there is no target. */
typedef struct {
    float *log_probabilities;
    float *divergences; /* with `against`: KL(against || model), in nats */
    float *agreements;  /* with `against`: 1 where both models rank the same token first */
} nw_scores;

/* On the coordinator: the checkpoints of an evaluation, which are of use until all of it has finished. */
typedef struct {
    char *paths[4]; /* of text and of tasks, for each of two models */
    int count;
} nw_score_checkpoints;

/* Local. Frees the list, and removes the files if the evaluation has `finished`. */
void nw_score_checkpoints_close(nw_score_checkpoints *checkpoints, bool finished);

/* Collective. `sequences` is read, and `scores` is filled, on the coordinator alone. The model is job->model,
 * compared with job->eval.against if that is set. Under job->checkpoint_dir it adds to `checkpoints`. */
nw_status nw_score(nw_cluster *cluster, const nw_job *job, const nw_sequences *sequences,
                   nw_score_checkpoints *checkpoints, nw_scores *scores);
void nw_scores_free(nw_scores *scores);

/* Local. The needs of the first of one or two models. They run one after the other, but the hidden states of
 * both last to the end, so those that the first has in memory are added for the second. */
nw_needs nw_scoring_needs(const nw_model *const *models, int count, const nw_extent *extent);
void nw_add_lasting_states(nw_needs *needs, int64_t bytes);
