#include "store/paths.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

nw_path nw_path_join(const char *folder, const char *name)
{
    nw_path path;
    size_t length = strlen(folder);
    const char *slash = length > 0 && folder[length - 1] != '/' ? "/" : "";
    if (snprintf(path.text, sizeof path.text, "%s%s%s", folder, slash, name) < 0)
        path.text[0] = '\0';
    return path;
}

int64_t nw_file_size(const char *path)
{
    struct stat facts;
    return stat(path, &facts) == 0 && S_ISREG(facts.st_mode) ? facts.st_size : -1;
}

bool nw_is_folder(const char *path)
{
    struct stat facts;
    return stat(path, &facts) == 0 && S_ISDIR(facts.st_mode);
}

bool nw_same_file(const char *first, const char *second)
{
    struct stat one;
    struct stat other;
    return stat(first, &one) == 0 && stat(second, &other) == 0 && one.st_dev == other.st_dev &&
           one.st_ino == other.st_ino;
}

bool nw_name_exists(const char *path)
{
    struct stat facts;
    return lstat(path, &facts) == 0;
}

nw_status nw_open_regular(const char *path, int *descriptor, int64_t *size)
{
    *descriptor = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    if (*descriptor < 0)
        return nw_fail(NW_BAD_INPUT, "cannot open %s: %s", path, strerror(errno));
    struct stat facts;
    if (fstat(*descriptor, &facts) != 0 || !S_ISREG(facts.st_mode)) {
        close(*descriptor);
        *descriptor = -1;
        return nw_fail(NW_BAD_INPUT, "%s is not a regular file", path);
    }
    *size = facts.st_size;
    return NW_OK;
}

bool nw_file_head_has(const char *path, const char *mark)
{
    int descriptor = -1;
    int64_t size = 0;
    if (nw_file_size(path) <= 0 || nw_open_regular(path, &descriptor, &size) != NW_OK)
        return false;
    char head[4096];
    ssize_t length = pread(descriptor, head, sizeof head, 0);
    close(descriptor);
    return length > 0 && memmem(head, (size_t)length, mark, strlen(mark));
}

nw_status nw_remove_file(const char *path)
{
    if (unlink(path) != 0 && errno != ENOENT)
        return nw_fail(NW_FAILED, "cannot remove %s: %s", path, strerror(errno));
    return NW_OK;
}

bool nw_name_matches(const char *name, const char *const *patterns)
{
    for (; *patterns; patterns++)
        if (fnmatch(*patterns, name, FNM_PATHNAME) == 0)
            return true;
    return false;
}

nw_status nw_names_add(nw_names *names, const char *name)
{
    bool full = (names->count & (names->count - 1)) == 0;
    if (full) {
        char **items = realloc(names->items, (size_t)(2 * names->count + 1) * sizeof *items);
        if (!items)
            return nw_fail(NW_FAILED, "out of memory");
        names->items = items;
    }
    names->items[names->count] = strdup(name);
    if (!names->items[names->count])
        return nw_fail(NW_FAILED, "out of memory");
    names->count++;
    return NW_OK;
}

void nw_names_free(nw_names *names)
{
    for (int64_t i = 0; i < names->count; i++)
        free(names->items[i]);
    free(names->items);
    *names = (nw_names){0};
}

static int by_bytes(const void *first, const void *second)
{
    return strcmp(*(char *const *)first, *(char *const *)second);
}

nw_status nw_list_folder(const char *folder, nw_names *names)
{
    static const char *const litter[] = {".", "..", "lost+found", ".nfs*", ".DS_Store", NULL};
    *names = (nw_names){0};
    DIR *listing = opendir(folder);
    if (!listing)
        return nw_fail(NW_BAD_INPUT, "cannot list %s: %s", folder, strerror(errno));
    nw_status status = NW_OK;
    while (status == NW_OK) {
        errno = 0;
        const struct dirent *item = readdir(listing);
        if (!item && errno != 0)
            status = nw_fail(NW_FAILED, "cannot list %s: %s", folder, strerror(errno));
        if (!item)
            break;
        if (!nw_name_matches(item->d_name, litter))
            status = nw_names_add(names, item->d_name);
    }
    closedir(listing);
    if (status != NW_OK)
        nw_names_free(names);
    else if (names->count > 0)
        qsort(names->items, (size_t)names->count, sizeof *names->items, by_bytes);
    return status;
}
