/* `nowag export`. */
#pragma once

#include <jansson.h>

#include "base/status.h"
#include "export/request.h"

/* Local. The caller owns the result. */
nw_status nw_export(const nw_export_request *request, json_t **result);
