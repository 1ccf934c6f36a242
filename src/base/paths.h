/* Names in folders. Every question about a file returns a status, since a cluster's file system may fail to
 * answer, and no answer must never be taken for "no". */
#pragma once

#include <limits.h>
#include <time.h>

#include "base/status.h"

/* Returned by value, so that it needs no freeing. It is longer than any path that the system takes, so one
 * that was cut short fails to open. */
typedef struct {
    char text[PATH_MAX + 2];
} nw_path;

nw_path nw_path_join(const char *folder, const char *name);
/* The two sides of the last slash. The folder of a bare name is ".". */
nw_path nw_path_parent(const char *path);
const char *nw_path_name(const char *path);
/* What a file or folder is called, even if the path is "." or ends in a slash. It tells nothing of its place.
 */
nw_path nw_path_own_name(const char *path);

typedef enum {
    NW_PATH_ABSENT,
    NW_PATH_BROKEN_LINK,
    NW_PATH_FILE,
    NW_PATH_FOLDER,
    NW_PATH_SPECIAL /* a pipe, a device or a socket */
} nw_path_kind;

typedef struct {
    nw_path_kind kind;
    int64_t size; /* 0 for anything but a regular file */
    uint64_t device, inode;
    struct timespec modified;
} nw_path_facts;

/* The status of a call on a file that failed with this errno. It is NW_BAD_INPUT only if the name leads to no
 * file. So NW_BAD_INPUT from any reader means absence or bad contents, and NW_FAILED means that we do not
 * know: a caller may redo or replace a file after the first, and never after the second. */
nw_status nw_status_of_errno(int error);
/* Fails with that status for errno, and the message "cannot VERB PATH: CAUSE". */
nw_status nw_fail_on_file(const char *verb, const char *path);

/* Follows links. A name that is absent is no failure. */
nw_status nw_path_inspect(const char *path, nw_path_facts *facts);
/* These answer one question each. A link to nothing exists too. */
nw_status nw_path_exists(const char *path, bool *exists);
nw_status nw_path_is_folder(const char *path, bool *is_folder);
nw_status nw_path_size(const char *path, int64_t *size);
nw_status nw_same_file(const char *first, const char *second, bool *same);

/* NW_BAD_INPUT if the user lacks the right to read an input that they named. */
nw_status nw_check_permission(const char *path);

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
