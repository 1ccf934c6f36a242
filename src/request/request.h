/* What the user asked for, on the command line and in a job file. */
#pragma once

#include <jansson.h>

#include "base/memory.h"
#include "cluster/cluster.h"
#include "commands/job.h"
#include "request/options.h"

enum { NW_PEER_TIMEOUT = 120 };

struct nw_request {
    const nw_command *command; /* NULL with --help or --version alone */
    nw_job job;
    const char *job_file;
    double peer_timeout; /* seconds; 0 for none */
    bool json, quiet, help, version;

    nw_option_set given;    /* on the command line */
    nw_option_set replaced; /* given there with more than one value */
    nw_strings flags;       /* the command line's options, each as one word, for repeating them */
    json_t *job_values;     /* owns the strings that came from the job file */
    nw_pool pool;
};

/* Local. Reads the arguments after the program's name, and borrows them. Free the request whatever the
 * status. */
nw_status nw_request_parse(int count, const char *const *arguments, nw_request *request);
void nw_request_free(nw_request *request);

/* Local. Adds what nw_job_file_read gave, where the command line has not decided. Takes over `values`. */
nw_status nw_request_add_job(nw_request *request, json_t *values);

/* Local. Notes what follows from which options were given, once all of them are there. */
void nw_request_complete(nw_request *request);

/* Local. Refuses a request that lacks something or whose settings cannot work, and warns of idle options. */
nw_status nw_request_check(const nw_request *request);

/* Local. The command that the request is about: its own, or the one that it asks `plan` to plan. */
const nw_command *nw_request_subject(const nw_request *request);
