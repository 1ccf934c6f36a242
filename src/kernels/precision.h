/* The arithmetic of the products in linear layers. Every call is local. */
#pragma once

#include "base/status.h"

typedef enum { NW_PRECISION_F32, NW_PRECISION_BF16, NW_PRECISION_INT8, NW_PRECISIONS } nw_precision;

/* As in --precision and the manifest, such as "bf16". */
const char *nw_precision_name(nw_precision precision);
/* All of them, in order, ending with NULL. */
extern const char *const nw_precision_names[];

/* NW_BAD_INPUT, with the reason, if this build, CPU or tier cannot run linear layers in `precision`. */
nw_status nw_precision_check(nw_precision precision);
