#include "base/paths.h"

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

const char *nw_path_name(const char *path)
{
    const char *slash = strrchr(path, '/');
    return slash ? slash + 1 : path;
}

nw_path nw_path_parent(const char *path)
{
    const int length = (int)(nw_path_name(path) - path);
    nw_path folder = {"."};
    if (length > 0)
        (void)snprintf(folder.text, sizeof folder.text, "%.*s", length - (length > 1), path);
    return folder;
}

nw_status nw_status_of_errno(int error)
{
    return error == ENOENT || error == ENOTDIR || error == ELOOP || error == ENAMETOOLONG ? NW_BAD_INPUT
                                                                                          : NW_FAILED;
}

nw_status nw_fail_on_file(const char *verb, const char *path)
{
    const int error = errno;
    return nw_fail(nw_status_of_errno(error), "cannot %s %s: %s", verb, path, strerror(error));
}

nw_status nw_path_inspect(const char *path, nw_path_facts *facts)
{
    *facts = (nw_path_facts){0};
    struct stat about;
    if (stat(path, &about) != 0 && (nw_status_of_errno(errno) == NW_FAILED || lstat(path, &about) != 0))
        return errno == ENOENT || errno == ENOTDIR ? NW_OK : nw_fail_on_file("look at", path);
    facts->kind = S_ISREG(about.st_mode)   ? NW_PATH_FILE
                  : S_ISDIR(about.st_mode) ? NW_PATH_FOLDER
                  : S_ISLNK(about.st_mode) ? NW_PATH_BROKEN_LINK
                                           : NW_PATH_SPECIAL;
    facts->size = facts->kind == NW_PATH_FILE ? about.st_size : 0;
    facts->device = about.st_dev;
    facts->inode = about.st_ino;
    facts->modified = about.st_mtim;
    return NW_OK;
}

nw_status nw_path_exists(const char *path, bool *exists)
{
    nw_path_facts facts;
    const nw_status status = nw_path_inspect(path, &facts);
    *exists = facts.kind != NW_PATH_ABSENT;
    return status;
}

nw_status nw_path_is_folder(const char *path, bool *is_folder)
{
    nw_path_facts facts;
    const nw_status status = nw_path_inspect(path, &facts);
    *is_folder = facts.kind == NW_PATH_FOLDER;
    return status;
}

nw_status nw_path_size(const char *path, int64_t *size)
{
    nw_path_facts facts;
    const nw_status status = nw_path_inspect(path, &facts);
    *size = facts.size;
    return status;
}

nw_status nw_same_file(const char *first, const char *second, bool *same)
{
    nw_path_facts one, other;
    *same = false;
    NW_TRY(nw_path_inspect(first, &one));
    NW_TRY(nw_path_inspect(second, &other));
    *same = one.kind >= NW_PATH_FILE && one.device == other.device && one.inode == other.inode;
    return NW_OK;
}

nw_status nw_check_permission(const char *path)
{
    if (faccessat(AT_FDCWD, path, R_OK, AT_EACCESS) != 0 && errno == EACCES)
        return nw_fail(NW_BAD_INPUT, "cannot open %s: %s", path, strerror(errno));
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
        return nw_fail_on_file("list", folder);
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

nw_path nw_path_own_name(const char *path)
{
    nw_path copy = nw_path_join("", path);
    for (size_t length = strlen(copy.text); length > 1 && copy.text[length - 1] == '/';)
        copy.text[--length] = '\0';
    const char *name = nw_path_name(copy.text);
    char whole[PATH_MAX];
    if (strspn(name, ".") == strlen(name) && realpath(path, whole))
        name = nw_path_name(whole);
    return nw_path_join("", name);
}
