/* Zero-shot tasks, scored as lm-evaluation-harness scores them. */
#pragma once

#include <jansson.h>

#include "cluster/cluster.h"
#include "commands/eval/score.h"

/* Collective; only the coordinator opens files, and checks them all before the model runs. There it adds to
 * `result`: tasks.NAME.{acc, acc_stderr, acc_norm, acc_norm_stderr, items}, `average` (the mean acc) and
 * `task_bos` (whether prompts began with a BOS token). Under job->eval.against it adds `kl` and
 * `top1_agreement` over the scored tokens, unless `result` has them. Other ranks may pass NULL. */
nw_status nw_eval_tasks(nw_cluster *cluster, const nw_job *job, nw_score_checkpoints *checkpoints,
                        json_t *result);

/* Local. Reads the task files only to refuse a bad one, for a caller with other long work to do first. */
nw_status nw_check_tasks(const nw_job *job);

/* Local. The number and the length of the windows that the tasks are packed into. */
nw_status nw_count_task_windows(const nw_job *job, int64_t *windows, int64_t *length);
