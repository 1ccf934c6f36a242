/* Telling the user what a model's folder means beyond what we read. */
#pragma once

#include "base/status.h"

/* Warns of an adapter, and refuses a folder that holds nothing else. With `is_copied`, it also lists the
 * files that a store or an export leaves behind. A path that is no model's folder is left to whoever opens
 * it. */
nw_status nw_remark_on_folder(const char *path, bool is_copied);
