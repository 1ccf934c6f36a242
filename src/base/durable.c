/* Files that exist whole or not at all. */
#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "base/claim.h"
#include "base/file.h"
#include "base/process.h"

/* Another node's temporary file that has not grown for this long was left by a job that died. */
enum { ABANDONED_SECONDS = 3600, NODE_DIGITS = 16 };

/* `tag` is what follows NAME in the name of the file at `path`. */
static bool is_abandoned(const char *path, const char *tag)
{
    nw_process writer = {0};
    char *end = (char *)tag;
    if (tag[0] == '.' && strspn(tag + 1, "0123456789abcdef") == NODE_DIGITS && tag[NODE_DIGITS + 1] == '-') {
        writer.node = strtoull(tag + 1, &end, 16);
        writer.id = strtoll(end + 1, &end, 10);
    }
    if (strcmp(end, NW_PARTIAL_SUFFIX) != 0)
        return false;
    nw_path_facts facts;
    return nw_process_probe(&writer) == NW_PROCESS_ENDED ||
           (nw_path_inspect(path, &facts) == NW_OK && facts.kind == NW_PATH_FILE &&
            time(NULL) - facts.modified.tv_sec > ABANDONED_SECONDS);
}

/* A failure only leaves litter. */
static void remove_abandoned(const char *path)
{
    const char *name = nw_path_name(path);
    const nw_path folder = nw_path_parent(path);
    nw_names names;
    (void)nw_list_folder(folder.text, &names);
    for (int64_t i = 0; i < names.count; i++) {
        if (strncmp(names.items[i], name, strlen(name)) != 0)
            continue;
        const nw_path other = nw_path_join(folder.text, names.items[i]);
        if (is_abandoned(other.text, names.items[i] + strlen(name)))
            (void)unlink(other.text);
    }
    nw_names_free(&names);
}

static char *temporary_name(const char *path)
{
    if (nw_claim_covers(path))
        return nw_format("%s" NW_PARTIAL_SUFFIX, path);
    remove_abandoned(path);
    const nw_process self = nw_process_self();
    return nw_format("%s.%016" PRIx64 "-%" PRId64 NW_PARTIAL_SUFFIX, path, self.node, self.id);
}

/* *error is that of the system, if it is the one that refused. */
static nw_status create(nw_durable *file, const char *path, int *error)
{
    *file = (nw_durable){nw_format("%s", path), temporary_name(path), -1, 0};
    if (!file->path || !file->temporary)
        return NW_FAILED;
    NW_TRY(nw_claim_confirm(path));
    const int flags = O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC;
    file->descriptor = open(file->temporary, flags, 0666);
    /* A leftover might be a link to some other file. */
    if (file->descriptor < 0 && errno == EEXIST && unlink(file->temporary) == 0)
        file->descriptor = open(file->temporary, flags, 0666);
    *error = file->descriptor >= 0 ? 0 : errno;
    return file->descriptor >= 0 ? NW_OK : nw_cannot_write(path);
}

nw_status nw_durable_create(nw_durable *file, const char *path)
{
    int error = 0;
    return create(file, path, &error);
}

nw_status nw_durable_append(nw_durable *file, const void *bytes, int64_t size)
{
    NW_TRY(nw_write_at(file->descriptor, file->path, bytes, size, file->size));
    file->size += size;
    return NW_OK;
}

static nw_status sync_folder(const char *folder)
{
    int descriptor = open(folder, O_RDONLY | O_CLOEXEC);
    if (descriptor < 0)
        return nw_cannot_write(folder);
    const nw_status status = nw_sync(descriptor, folder);
    close(descriptor);
    return status;
}

static nw_status publish(const nw_durable *file)
{
    NW_TRY(nw_claim_confirm(file->path));
    if (rename(file->temporary, file->path) != 0)
        return nw_cannot_write(file->path);
    return sync_folder(nw_path_parent(file->path).text);
}

/* Once a claim is lost, the temporary name may be the successor's. */
static void discard(const nw_durable *file)
{
    const nw_kept_message cause = nw_keep_message();
    (void)nw_remove_file(file->temporary);
    nw_set_message("%s", cause.text);
}

nw_status nw_durable_close(nw_durable *file, nw_status status)
{
    if (file->temporary && file->descriptor >= 0) {
        if (status == NW_OK)
            status = nw_sync(file->descriptor, file->path);
        if (close(file->descriptor) != 0 && status == NW_OK)
            status = nw_cannot_write(file->path);
        if (status == NW_OK)
            status = publish(file);
        if (status != NW_OK)
            discard(file);
    }
    free(file->path);
    free(file->temporary);
    *file = (nw_durable){0};
    return status;
}

nw_status nw_check_writable(const char *path)
{
    nw_durable probe;
    int error = 0;
    const nw_status status = create(&probe, path, &error);
    nw_durable_close(&probe, NW_FAILED);
    return error ? nw_status_of_creating(error) : status;
}

nw_status nw_write_file(const char *path, const void *bytes, int64_t size)
{
    nw_durable file;
    nw_status status = nw_durable_create(&file, path);
    if (status == NW_OK)
        status = nw_durable_append(&file, bytes, size);
    return nw_durable_close(&file, status);
}

nw_status nw_remove_file(const char *path)
{
    NW_TRY(nw_claim_confirm(path));
    if (unlink(path) != 0 && errno != ENOENT)
        return nw_fail(NW_FAILED, "cannot remove %s: %s", path, strerror(errno));
    return NW_OK;
}

static int remove_visited(const char *path, __attribute__((unused)) const struct stat *about,
                          __attribute__((unused)) int kind, __attribute__((unused)) struct FTW *place)
{
    return remove(path) == 0 || errno == ENOENT ? 0 : -1;
}

static nw_status remove_tree(const char *path)
{
    enum { MOST_OPEN_FOLDERS = 8 };
    return nftw(path, remove_visited, MOST_OPEN_FOLDERS, FTW_DEPTH | FTW_PHYS) == 0 || errno == ENOENT
               ? NW_OK
               : nw_fail(NW_FAILED, "cannot remove %s: %s", path, strerror(errno));
}

nw_status nw_discard_folder(const char *path)
{
    nw_path discarded;
    (void)snprintf(discarded.text, sizeof discarded.text, "%s.discarded", path);
    NW_TRY(nw_claim_confirm(path));
    NW_TRY(remove_tree(discarded.text));
    if (rename(path, discarded.text) != 0)
        return errno == ENOENT ? NW_OK : nw_fail(NW_FAILED, "cannot remove %s: %s", path, strerror(errno));
    return remove_tree(discarded.text);
}
