/* The commands. Each leaves a result on the coordinator: what --json prints, owned by the caller.
 * nw_job_start must have been called. */
#pragma once

#include <jansson.h>

#include "commands/job.h"

/* Collective: every rank calls with the same job, and returns the same status and message. */
nw_status nw_quantize(nw_cluster *cluster, const nw_job *job, json_t **result);
nw_status nw_compress(nw_cluster *cluster, const nw_job *job, json_t **result);
nw_status nw_finetune(nw_cluster *cluster, const nw_job *job, json_t **result);
nw_status nw_distill(nw_cluster *cluster, const nw_job *job, json_t **result);
nw_status nw_stats(nw_cluster *cluster, const nw_job *job, json_t **result);
nw_status nw_eval(nw_cluster *cluster, const nw_job *job, json_t **result);

/* Local: only the coordinator calls. */
nw_status nw_import(const nw_job *job, json_t **result);
nw_status nw_info(const nw_job *job, json_t **result);
nw_status nw_plan(const nw_job *job, json_t **result);
nw_status nw_tokenize(const nw_job *job, nw_tokens *tokens);

/* Local. `emit`, unless NULL, receives the text as it is made, in whole characters. */
nw_status nw_generate(const nw_job *job, void (*emit)(const char *text), json_t **result);
