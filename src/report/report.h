/* One self-contained HTML page about a store: no scripts, no outside resources. */
#pragma once

#include <jansson.h>

#include "commands/job.h"

/* Local. job->model is the store, finished or not, and job->output the page. job->dense, unless NULL, is the
 * store's source, and adds pictures of its weights. job->export.scores adds those of `nowag eval`. A file
 * that is not a report is replaced only under job->overwrite. The result has "page", "bytes" and "pictures",
 * and is the caller's. */
nw_status nw_report(const nw_job *job, json_t **result);
