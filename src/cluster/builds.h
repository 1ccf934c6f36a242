/* Refusing ranks whose builds differ. Builds of any age meet here, so the record's layout and the order of
 * the messages must never change. */
#pragma once

#include "base/status.h"

/* Local. Adds to this build's identity, or replaces the part of that name. Both texts are copied, and cut to
 * 23 and 103 bytes. Call it before a cluster is opened or adopted. */
void nw_builds_declare(const char *name, const char *value);

/* Collective over a communicator as MPI_Comm_c2f gives it, and the first thing that its ranks exchange.
 * NW_BAD_INPUT on every rank, with the same message, unless all have one identity and one MPI library. */
nw_status nw_builds_match(int communicator);

/* Collective over all ranks. Ends MPI after a refusal, once every rank has had its say. */
void nw_builds_part(void);
