/* One job's hold on an output folder. It ends with the job, however the job ends. */
#pragma once

#include "base/log.h"

#define NW_CLAIM_NAME "nowag.lock"

typedef struct nw_claim nw_claim;

/* Makes the folder unless it exists. NW_BAD_INPUT if it cannot be had, or is one of the inputs, either of
 * which may be NULL. */
nw_status nw_prepare_output(const char *folder, const char *input, const char *other_input);

/* NW_BAD_INPUT while another live job holds the folder, and NW_STOPPED while the file system still keeps the
 * lock of a silent one. Taking over from a job that died on another node takes about five seconds. A holder
 * that is itself taken for dead calls nw_stop_request. */
nw_status nw_claim_take(const char *folder, nw_claim **claim);
/* A claim covers the paths in its folder. This makes it cover those that start with prefix[length] instead.
 */
void nw_claim_cover(nw_claim *claim, const char *prefix, int length);
/* Removes the claim's file. Harmless on NULL. */
void nw_claim_release(nw_claim *claim);

/* What anyone can learn of the job that holds a folder. One of an earlier release tells only that it runs. */
typedef struct {
    bool is_running;
    int64_t slurm_job; /* or 0 */
    nw_progress_note progress;
} nw_claim_news;

/* Writes nothing and takes no lock. It waits for a heartbeat of a job on another node: up to a second for a
 * live one, and five for one that has just died. */
nw_status nw_claim_observe(const char *folder, nw_claim_news *news);

/* For durable.c. Whether one of this process's claims covers the path; and NW_STOPPED if that one is lost. */
bool nw_claim_covers(const char *path);
nw_status nw_claim_confirm(const char *path);
