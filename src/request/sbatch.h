/* The sbatch line that would run what a plan describes. */
#pragma once

#include "request/request.h"

/* Adds it to the result of nw_plan, as "sbatch". `job` is the request's, as it was planned. */
nw_status nw_sbatch_suggest(const nw_request *request, const nw_job *job, json_t *plan);

/* Writes a space, and the word in the quotes that a shell needs, if any. */
void nw_print_shell_word(FILE *line, const char *word);
