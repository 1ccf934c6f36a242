/* Models by name, from the cache that Hugging Face's tools download into. Nothing here uses the network. */
#pragma once

#include "base/paths.h"

/* Whether `text` has the form NAME or OWNER/NAME, perhaps with @REVISION. Such a text is safe in a shell. */
bool nw_is_hub_name(const char *text);

/* The snapshot's folder. If the cache lacks it, or lacks weights that are needed, the message has the command
 * that downloads it. */
nw_status nw_cache_find(const char *name, bool needs_weights, nw_path *folder);
