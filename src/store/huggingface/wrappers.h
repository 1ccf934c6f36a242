/* Training tools wrap a model, or each of its blocks, and a checkpoint saved from there has the wrapper's
 * name within those of its tensors: "_orig_mod." from torch.compile, for one. */
#pragma once

#include "store/entry.h"

/* Local. Takes those out of the names, and sorts the entries again. */
nw_status nw_unwrap_names(const char *folder, nw_entries *entries);
