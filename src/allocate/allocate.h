/* --target-size, --target-bits, --allocate and --sensitivity, as `compress` and `plan` see them. Calls are
 * collective and agree on their status. */
#pragma once

#include "allocate/choose.h"
#include "store/store.h"
#include "sweep/sweep.h"

/* Refuses a target that cannot be reached, and gives the recipe a first choice: by the job's --sensitivity if
 * that exists, and else as if all weights mattered alike. It writes nothing. Free allocation->space.pool
 * whatever the status. */
nw_status nw_allocation_prepare(nw_sweep *sweep, nw_recipe *recipe, nw_allocation *allocation);

/* Local, on the coordinator. Whether the job names no measurement that exists. */
bool nw_may_measure(const nw_recipe_options *options);

/* Gives the recipe the choice that the coordinator's open store holds, or else makes it and puts it there,
 * measuring first unless that has been saved. If rows are to be weighed, every rank gets their levels. The
 * sweep must have no streams. */
nw_status nw_allocate(nw_sweep *sweep, nw_store *store, nw_allocation *allocation);
