/* Tying a compressed store to the dense model that it came from. */
#pragma once

#include "store/source.h"

/* NW_BAD_INPUT, naming both, unless `dense` is the model behind `store`, or an import of it. */
nw_status nw_check_origin(const nw_source *store, nw_source *dense);
