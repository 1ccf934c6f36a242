#include "text/documents/file_list.h"

#include <dirent.h>
#include <errno.h>
#include <fnmatch.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "base/file.h"
#include "base/log.h"
#include "base/numbers.h"
#include "base/stop.h"
#include "parse/buffer.h"

#define WILDCARDS "*?["

enum { MAX_FILES = 1 << 20 };

/* The folders that a walk is inside of, to know a link that leads back. */
typedef struct ancestor {
    const struct ancestor *parent;
    nw_path_facts facts;
} ancestor;

void nw_file_list_free(nw_file_list *list)
{
    for (int64_t i = 0; i < list->count; i++)
        free(list->paths[i]);
    free((void *)list->paths);
    *list = (nw_file_list){0};
}

/* Takes `path`, which is NULL if it could not be made. */
static nw_status append(nw_file_list *list, char *path)
{
    nw_status status =
        path ? nw_grow((void *)&list->paths, &list->capacity, list->count + 1, sizeof(char *)) : NW_FAILED;
    if (status == NW_OK && list->count == MAX_FILES)
        status = nw_fail(NW_BAD_INPUT, "%s: there are more than the limit of %d files", path, MAX_FILES);
    if (status == NW_OK)
        list->paths[list->count++] = path;
    else
        free(path);
    return status;
}

static char *join(const char *folder, const char *name, size_t size)
{
    bool needs_slash = folder[0] && folder[strlen(folder) - 1] != '/';
    return nw_format("%s%s%.*s", folder, needs_slash ? "/" : "", (int)size, name);
}

static int compare_paths(const void *one, const void *other)
{
    return strcmp(*(char *const *)one, *(char *const *)other);
}

/* The paths in `folder` whose names match. "" is the current folder. */
static nw_status list_folder(const char *folder, const char *pattern, nw_file_list *entries)
{
    if (nw_stop_requested())
        return nw_stop_status();
    DIR *stream = opendir(folder[0] ? folder : ".");
    if (!stream)
        return nw_fail(errno == EACCES ? NW_BAD_INPUT : nw_status_of_errno(errno), "%s: cannot list it: %s",
                       folder, strerror(errno));
    nw_status status = NW_OK;
    for (const struct dirent *entry; status == NW_OK && (errno = 0, entry = readdir(stream));) {
        const char *name = entry->d_name;
        if (strcmp(name, ".") != 0 && strcmp(name, "..") != 0 && fnmatch(pattern, name, FNM_PERIOD) == 0)
            status = append(entries, join(folder, name, strlen(name)));
    }
    if (status == NW_OK && errno != 0)
        status = nw_fail(NW_FAILED, "%s: cannot list it: %s", folder, strerror(errno));
    closedir(stream);
    if (entries->count > 1)
        qsort((void *)entries->paths, (size_t)entries->count, sizeof *entries->paths, compare_paths);
    return status;
}

/* What the hub, `datasets`, Spark and the tasks' authors put beside the records. */
static bool describes_data(const char *name)
{
    static const char *const patterns[] = {
        "_*",         "readme",       "readme.*",          "licen[cs]e",         "licen[cs]e.*",
        "state.json", "*-labels.lst", "dataset_info.json", "dataset_infos.json", "dataset_dict.json",
    };
    for (size_t i = 0; i < NW_COUNT(patterns); i++)
        if (fnmatch(patterns[i], name, FNM_CASEFOLD) == 0)
            return true;
    return false;
}

static nw_status add_tree(nw_file_list *list, const char *path, const ancestor *parent)
{
    ancestor self = {.parent = parent};
    /* A broken link is kept, to be refused when it is opened. A stray pipe would never end. */
    NW_TRY(nw_path_inspect(path, &self.facts));
    if (self.facts.kind != NW_PATH_FOLDER)
        return self.facts.kind == NW_PATH_SPECIAL ? NW_OK : append(list, nw_format("%s", path));
    for (; parent; parent = parent->parent)
        if (parent->facts.device == self.facts.device && parent->facts.inode == self.facts.inode)
            return NW_OK;
    nw_file_list entries = {0};
    nw_status status = list_folder(path, "*", &entries);
    for (int64_t i = 0; i < entries.count && status == NW_OK; i++)
        if (!describes_data(nw_path_name(entries.paths[i])))
            status = add_tree(list, entries.paths[i], &self);
    nw_file_list_free(&entries);
    return status;
}

/* Adds what `pattern` matches below `base`, which exists. */
static nw_status add_matches(nw_file_list *list, const char *base, const char *pattern)
{
    pattern += strspn(pattern, "/");
    if (!*pattern || strcmp(pattern, "**") == 0)
        return add_tree(list, base[0] ? base : ".", NULL);
    bool is_folder = true, exists = false;
    NW_TRY(base[0] ? nw_path_is_folder(base, &is_folder) : NW_OK);
    if (!is_folder)
        return NW_OK;
    size_t size = strcspn(pattern, "/");
    char *path = join(base, pattern, size);
    if (!path)
        return NW_FAILED;
    const char *name = nw_path_name(path);
    bool is_any_depth = strcmp(name, "**") == 0;
    nw_file_list entries = {0};
    nw_status status = nw_path_exists(path, &exists);
    if (exists) {
        status = add_matches(list, path, pattern + size);
    } else if (status == NW_OK && strpbrk(name, WILDCARDS)) {
        status = list_folder(base, name, &entries);
        if (status == NW_OK && is_any_depth)
            status = add_matches(list, base, pattern + size);
    }
    for (int64_t i = 0; i < entries.count && status == NW_OK; i++) {
        struct stat about;
        /* As in a shell, ** follows no links. */
        if (!is_any_depth)
            status = add_matches(list, entries.paths[i], pattern + size);
        else if (lstat(entries.paths[i], &about) != 0)
            status = nw_fail_on_file("look at", entries.paths[i]);
        else if (S_ISDIR(about.st_mode))
            status = add_matches(list, entries.paths[i], pattern);
    }
    nw_file_list_free(&entries);
    free(path);
    return status;
}

static bool has_split(char *const *paths, int64_t count, const char *split)
{
    for (int64_t i = 0; i < count; i++)
        if (strncmp(nw_path_name(paths[i]), split, strlen(split)) == 0)
            return true;
    return false;
}

nw_status nw_file_list_add(nw_file_list *list, const char *name)
{
    int64_t first = list->count;
    nw_path_facts facts;
    NW_TRY(nw_check_permission(name));
    NW_TRY(nw_path_inspect(name, &facts));
    const bool is_tree = facts.kind == NW_PATH_FOLDER;
    if (!is_tree && (facts.kind != NW_PATH_ABSENT || !strpbrk(name, WILDCARDS)))
        return append(list, nw_format("%s", name));
    NW_TRY(is_tree ? add_tree(list, name, NULL) : add_matches(list, name[0] == '/' ? "/" : "", name));
    int64_t count = list->count - first;
    if (count == 0)
        return nw_fail(NW_BAD_INPUT, "%s: %s", name,
                       is_tree ? "this is a folder with no files of data" : "no file matches this pattern");
    char **paths = list->paths + first;
    qsort((void *)paths, (size_t)count, sizeof *paths, compare_paths);
    if (count > 1)
        nw_log("%s: %" PRId64 " files, from %s to %s", name, count, paths[0], paths[count - 1]);
    if (has_split(paths, count, "train") + has_split(paths, count, "valid") +
            has_split(paths, count, "test") >
        1)
        nw_warn("%s holds several splits, and all are read; name one with a pattern, as in 'FOLDER/test*'",
                name);
    return NW_OK;
}
