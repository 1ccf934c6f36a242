/* Between checkpoint.c and checkpoint_bulk.c. */
#pragma once

#include "sweep/checkpoint/checkpoint.h"

/* Collective, once the coordinator has opened the file. Finds out which other ranks can open it too. */
void nw_checkpoint_open_bulk(nw_checkpoint *checkpoint);

/* Local, and always due. Makes what this rank wrote durable. */
nw_status nw_checkpoint_close_bulk(nw_checkpoint *checkpoint);
