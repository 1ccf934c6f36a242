/* The releases of the libraries that make a shard, as loaded. */
#pragma once

#include "base/log.h"

nw_short_text nw_hdf5_version(void);
const char *nw_zstd_version(void);
