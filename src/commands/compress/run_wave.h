/* Compressing the matrices of one wave. */
#pragma once

#include "commands/compress/step.h"

/* Collective, and agrees on its status. Each matrix that is finished is marked done, and its result and
 * outcome are with the coordinator, also when another of the wave has stopped. */
nw_status nw_compress_wave(nw_sweep *sweep, nw_compression *work, const nw_wave *wave);
