/* What plain and refined vector quantization share. */
#pragma once

#include "method/methods.h"

/* Collective, and agrees on its status. Packs assignment[groups, own rows] into this rank's rows of the
 * indices. */
nw_status nw_pack_assignment(nw_cluster *cluster, const uint16_t *assignment, nw_tensor *result);

/* Local. Rounds to the type in which a codebook rests. */
void nw_round_codebook(nw_tensor *result);

extern const nw_refine_step nw_vq_refine_step;
