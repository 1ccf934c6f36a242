/* The files that the user's paths, folders and patterns stand for. */
#pragma once

#include "base/status.h"

/* Start from {0}. It owns the paths. */
typedef struct {
    char **paths;
    int64_t count, capacity;
} nw_file_list;

/* Appends the files under a folder or those that match a pattern, in the byte order of their names, and
 * refuses one that stands for none. Any other name, and any file that exists, is appended as it is. */
nw_status nw_file_list_add(nw_file_list *list, const char *name);
void nw_file_list_free(nw_file_list *list);
