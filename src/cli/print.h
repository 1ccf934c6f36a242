/* Results on stdout. */
#pragma once

#include "request/request.h"

/* As JSON or as tables, as the request says. Write errors stay in ferror(stdout). */
void nw_print_result(const nw_request *request, const json_t *result);
