/* Checkpoints in a folder of the user's choice, which many jobs may share. */
#pragma once

#include "base/paths.h"

/* Makes the folder, and names the checkpoint of `output` in it, after the output's name and whole path. The
 * folder that holds the output must exist. */
nw_status nw_checkpoint_in(const char *folder, const char *output, nw_path *checkpoint);

/* Removes what jobs that died left of a checkpoint. No other job may be writing it. */
nw_status nw_remove_unfinished(const char *checkpoint);

/* Whether `path`, which need not exist, is `folder` or is named as lying below it. */
nw_status nw_lies_within(const char *path, const char *folder, bool *within);
