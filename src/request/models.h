/* The models that a request names. */
#pragma once

#include "request/request.h"

/* Local, on the coordinator, which alone opens them. Puts a folder of the Hugging Face cache in place of each
 * name that is no path here, and tells of what the folders hold that we do not read. */
nw_status nw_request_find_models(nw_request *request);
