/* The releases of the libraries behind the products, as loaded. Asking starts neither of them. */
#pragma once

#include "base/log.h"

const char *nw_blis_version(void);

/* "none" in a build without oneDNN. */
nw_short_text nw_onednn_version(void);
