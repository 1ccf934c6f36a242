#pragma once

#include <jansson.h>

#include "base/status.h"

/* Local. What `nowag info` says of a folder of `nowag quantize`, for the caller to free. *description stays
 * NULL for any other path. */
nw_status nw_describe_shelf(const char *folder, json_t **description);
