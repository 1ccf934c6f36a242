/* From an argument vector to a result. */
#pragma once

#include "request/request.h"

/* Collective: every rank passes the same arguments, which start with the command, as in
 * {"compress", "model", "store", "--calib", "text"}. Every rank returns the same status and message.
 * On the coordinator, *result is what --json prints, owned by the caller; elsewhere it is NULL.
 * Sets the log level and the OpenMP threads. Prints nothing on stdout, and leaves signals and an earlier
 * wish to stop alone. */
nw_status nw_run(nw_cluster *cluster, int count, const char *const *arguments, json_t **result);

/* The two halves of nw_run that follow nw_request_parse, both collective. */

/* Adds the job file's options, checks the whole, and starts the job. */
nw_status nw_request_prepare(nw_cluster *cluster, nw_request *request);
/* With `streaming`, token ids and generated text go straight to stdout instead of into *result. */
nw_status nw_request_run(nw_cluster *cluster, const nw_request *request, bool streaming, json_t **result);
