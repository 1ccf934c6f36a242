/* Noticing that a model's files change while a job reads them, which would make one result of two models. */
#pragma once

#include "base/paths.h"

/* Start from {0}. */
typedef struct {
    nw_names paths;
    nw_path_facts *facts; /* of each, when it was added */
    int64_t capacity;
} nw_file_watch;

/* Comes before the first read of a file. For one that is watched already, it checks that one. */
nw_status nw_file_watch_add(nw_file_watch *watch, const char *path);
void nw_file_watch_free(nw_file_watch *watch);

/* These give NW_FAILED for a file of another size, time or inode. The first checks all files. The second
 * checks one by its place, and otherwise returns the `status` of the read that was just made of it. */
nw_status nw_file_watch_check(const nw_file_watch *watch);
nw_status nw_file_watch_after_read(const nw_file_watch *watch, int64_t file, nw_status status);
