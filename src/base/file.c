#include "base/file.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/log.h"

char *nw_format(const char *format, ...)
{
    char *text = NULL;
    va_list arguments;
    va_start(arguments, format);
    int length = vasprintf(&text, format, arguments);
    va_end(arguments);
    if (length >= 0)
        return text;
    nw_set_message("out of memory");
    return NULL;
}

static nw_status cannot_write(const char *path)
{
    return nw_fail(NW_FAILED, "%s: cannot write: %s", path, strerror(errno));
}

nw_status nw_read_at(int descriptor, const char *path, void *bytes, int64_t size, int64_t offset)
{
    for (int64_t done = 0; done < size;) {
        ssize_t got = pread(descriptor, (char *)bytes + done, (size_t)(size - done), offset + done);
        if (got == 0)
            return nw_fail(NW_BAD_INPUT, "%s: the file is cut short at byte %lld", path,
                           (long long)(offset + done));
        if (got < 0 && errno != EINTR)
            return nw_fail(NW_FAILED, "%s: cannot read: %s", path, strerror(errno));
        done += got > 0 ? got : 0;
    }
    return NW_OK;
}

nw_status nw_read_threaded(int descriptor, const char *path, void *bytes, int64_t size, int64_t offset)
{
    enum { PIECE = 1 << 19 };
    bool whole = true;
#pragma omp parallel for schedule(static) reduction(&& : whole) if (size > PIECE)
    for (int64_t done = 0; done < size; done += PIECE)
        whole = whole && nw_read_at(descriptor, path, (char *)bytes + done,
                                    size - done < PIECE ? size - done : PIECE, offset + done) == NW_OK;
    /* A message is its thread's own, so this one must meet the failure itself. */
    return whole ? NW_OK : nw_read_at(descriptor, path, bytes, size, offset);
}

nw_status nw_write_at(int descriptor, const char *path, const void *bytes, int64_t size, int64_t offset)
{
    for (int64_t done = 0; done < size;) {
        ssize_t put = pwrite(descriptor, (const char *)bytes + done, (size_t)(size - done), offset + done);
        if (put == 0)
            errno = ENOSPC;
        if (put <= 0 && errno != EINTR)
            return cannot_write(path);
        done += put > 0 ? put : 0;
    }
    return NW_OK;
}

static nw_status read_whole(int descriptor, const char *path, int64_t limit, char **bytes, int64_t *size)
{
    struct stat facts;
    if (fstat(descriptor, &facts) != 0 || !S_ISREG(facts.st_mode))
        return nw_fail(NW_BAD_INPUT, "%s: not a regular file", path);
    if (facts.st_size > limit)
        return nw_fail(NW_BAD_INPUT, "%s: %s is over the limit of %s for such a file", path,
                       nw_bytes_text(facts.st_size).text, nw_bytes_text(limit).text);
    *size = facts.st_size;
    *bytes = malloc((size_t)*size + 1);
    if (!*bytes)
        return nw_fail(NW_FAILED, "%s: out of memory", path);
    (*bytes)[*size] = '\0';
    return nw_read_at(descriptor, path, *bytes, *size, 0);
}

nw_status nw_read_file(const char *path, int64_t limit, char **bytes, int64_t *size)
{
    *bytes = NULL;
    int descriptor = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK); /* a FIFO must not hang us */
    if (descriptor < 0)
        return nw_fail(NW_BAD_INPUT, "%s: %s", path, strerror(errno));
    nw_status status = read_whole(descriptor, path, limit, bytes, size);
    close(descriptor);
    if (status != NW_OK) {
        free(*bytes);
        *bytes = NULL;
    }
    return status;
}

static nw_status sync_path(const char *path)
{
    int descriptor = open(path, O_RDONLY | O_CLOEXEC);
    if (descriptor < 0)
        return cannot_write(path);
    /* Some network file systems cannot sync a folder, and say EINVAL. */
    nw_status status = fsync(descriptor) == 0 || errno == EINVAL ? NW_OK : cannot_write(path);
    close(descriptor);
    return status;
}

nw_status nw_publish(const char *temporary, const char *path)
{
    nw_status status = sync_path(temporary);
    if (status == NW_OK && rename(temporary, path) != 0)
        status = cannot_write(path);
    if (status != NW_OK) {
        unlink(temporary);
        return status;
    }
    char *copy = nw_format("%s", path);
    status = copy ? sync_path(dirname(copy)) : NW_FAILED;
    free(copy);
    return status;
}

nw_status nw_durable_create(nw_durable *file, const char *path)
{
    *file = (nw_durable){nw_format("%s", path), nw_format("%s" NW_PARTIAL_SUFFIX, path), -1, 0};
    if (!file->path || !file->temporary)
        return NW_FAILED;
    unlink(file->temporary); /* a leftover, which might be a link to some other file */
    file->descriptor = open(file->temporary, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0666);
    return file->descriptor >= 0 ? NW_OK : cannot_write(path);
}

nw_status nw_durable_append(nw_durable *file, const void *bytes, int64_t size)
{
    NW_TRY(nw_write_at(file->descriptor, file->path, bytes, size, file->size));
    file->size += size;
    return NW_OK;
}

nw_status nw_durable_close(nw_durable *file, nw_status status)
{
    if (file->temporary && file->descriptor >= 0) {
        if (close(file->descriptor) != 0 && status == NW_OK)
            status = cannot_write(file->path);
        if (status == NW_OK)
            status = nw_publish(file->temporary, file->path);
        else
            unlink(file->temporary);
    }
    free(file->path);
    free(file->temporary);
    *file = (nw_durable){0};
    return status;
}

nw_status nw_check_writable(const char *path)
{
    nw_durable probe;
    nw_status status = nw_durable_create(&probe, path);
    nw_durable_close(&probe, NW_FAILED);
    return status == NW_OK ? NW_OK : NW_BAD_INPUT;
}

nw_status nw_write_file(const char *path, const void *bytes, int64_t size)
{
    nw_durable file;
    nw_status status = nw_durable_create(&file, path);
    if (status == NW_OK)
        status = nw_durable_append(&file, bytes, size);
    return nw_durable_close(&file, status);
}

nw_status nw_make_folders(const char *path)
{
    char *prefix = nw_format("%s/", path);
    if (!prefix)
        return NW_FAILED;
    nw_status status = NW_OK;
    for (char *slash = strchr(prefix + 1, '/'); slash && status == NW_OK; slash = strchr(slash + 1, '/')) {
        *slash = '\0';
        int cause = mkdir(prefix, 0777) == 0 ? 0 : errno;
        struct stat facts;
        if (cause && (stat(prefix, &facts) != 0 || !S_ISDIR(facts.st_mode)))
            status = nw_fail(cause == ENOSPC || cause == EDQUOT || cause == EIO ? NW_FAILED : NW_BAD_INPUT,
                             "%s: cannot make the folder: %s", prefix, strerror(cause));
        *slash = '/';
    }
    free(prefix);
    return status;
}
