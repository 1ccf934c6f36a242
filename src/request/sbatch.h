/* The sbatch line that would run what a plan describes. */
#pragma once

#include "request/request.h"

/* Adds it to the result of nw_plan, as "sbatch". */
nw_status nw_sbatch_suggest(const nw_request *request, json_t *plan);

/* Writes a space, and the word in the quotes that a shell needs, if any. */
void nw_print_shell_word(FILE *line, const char *word);
