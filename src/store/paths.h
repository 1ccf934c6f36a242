/* Names in folders. */
#pragma once

#include <limits.h>

#include "base/status.h"

/* Returned by value, so that it needs no freeing. It is longer than any path that the system takes, so one
 * that was cut short fails to open. */
typedef struct {
    char text[PATH_MAX + 2];
} nw_path;

nw_path nw_path_join(const char *folder, const char *name);

/* These follow links. nw_file_size is -1 for anything but a regular file. */
int64_t nw_file_size(const char *path);
bool nw_is_folder(const char *path);
bool nw_same_file(const char *first, const char *second);

/* True for a link to nothing, too. */
bool nw_name_exists(const char *path);

/* NW_BAD_INPUT unless it is a regular file that we may read. Never waits on a pipe. */
nw_status nw_open_regular(const char *path, int *descriptor, int64_t *size);

/* Whether the file's first 4096 bytes contain `mark`. */
bool nw_file_head_has(const char *path, const char *mark);

/* Succeeds if there was no such file. */
nw_status nw_remove_file(const char *path);

/* Whether `name` matches one of the shell patterns, which end with NULL. */
bool nw_name_matches(const char *name, const char *const *patterns);

/* Start from {0}. Owns its strings. */
typedef struct {
    char **items;
    int64_t count;
} nw_names;

nw_status nw_names_add(nw_names *names, const char *name);
void nw_names_free(nw_names *names);

/* Sorted by bytes, without what file systems and desktops leave in any folder. */
nw_status nw_list_folder(const char *folder, nw_names *names);
