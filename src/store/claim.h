/* One job's hold on an output folder. It ends with the job, however the job ends. */
#pragma once

#include "base/status.h"

#define NW_CLAIM_NAME "nowag.lock"

typedef struct nw_claim nw_claim;

/* Makes the folder unless it exists. NW_BAD_INPUT if it cannot be had, or is one of the inputs, either of
 * which may be NULL. */
nw_status nw_prepare_output(const char *folder, const char *input, const char *other_input);

/* NW_BAD_INPUT while another live job holds the folder. Taking over from a job that died on another node
 * takes about five seconds. A holder that is itself taken for dead calls nw_stop_request. */
nw_status nw_claim_take(const char *folder, nw_claim **claim);
/* Removes the claim's file. Harmless on NULL. */
void nw_claim_release(nw_claim *claim);
