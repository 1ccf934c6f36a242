#include "store/file_watch.h"

#include <stdlib.h>
#include <string.h>

#include "base/stop.h"
#include "parse/buffer.h"

nw_status nw_file_watch_after_read(const nw_file_watch *watch, int64_t file, nw_status status)
{
    const nw_path_facts *then = &watch->facts[file];
    nw_path_facts now;
    NW_TRY(nw_path_inspect(watch->paths.items[file], &now));
    if (now.size == then->size && now.inode == then->inode && now.modified.tv_sec == then->modified.tv_sec &&
        now.modified.tv_nsec == then->modified.tv_nsec)
        return status;
    return nw_fail(NW_FAILED, "%s has changed while this job was reading it; if only its date has, %s",
                   watch->paths.items[file], nw_stop_advice());
}

nw_status nw_file_watch_check(const nw_file_watch *watch)
{
    for (int64_t file = 0; file < watch->paths.count; file++)
        NW_TRY(nw_file_watch_after_read(watch, file, NW_OK));
    return NW_OK;
}

nw_status nw_file_watch_add(nw_file_watch *watch, const char *path)
{
    for (int64_t file = 0; file < watch->paths.count; file++)
        if (strcmp(watch->paths.items[file], path) == 0)
            return nw_file_watch_after_read(watch, file, NW_OK);
    NW_TRY(NW_RESERVE(watch, facts, watch->paths.count + 1));
    NW_TRY(nw_path_inspect(path, &watch->facts[watch->paths.count]));
    return nw_names_add(&watch->paths, path);
}

void nw_file_watch_free(nw_file_watch *watch)
{
    nw_names_free(&watch->paths);
    free(watch->facts);
    *watch = (nw_file_watch){0};
}
