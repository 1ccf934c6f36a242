#include "base/file.h"

#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/log.h"
#include "base/numbers.h"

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

nw_status nw_cannot_write(const char *path)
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
            return nw_cannot_write(path);
        done += put > 0 ? put : 0;
    }
    return NW_OK;
}

nw_status nw_sync(int descriptor, const char *path)
{
    /* Some network file systems cannot sync a folder, and say EINVAL. */
    return fsync(descriptor) == 0 || errno == EINVAL ? NW_OK : nw_cannot_write(path);
}

nw_status nw_open_regular(const char *path, int *descriptor, int64_t *size)
{
    *descriptor = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    if (*descriptor < 0)
        return nw_fail_on_file("open", path);
    struct stat facts;
    const nw_status status = fstat(*descriptor, &facts) != 0 ? nw_fail_on_file("look at", path)
                             : S_ISREG(facts.st_mode)
                                 ? NW_OK
                                 : nw_fail(NW_BAD_INPUT, "%s is not a regular file", path);
    if (status == NW_OK) {
        *size = facts.st_size;
    } else {
        close(*descriptor);
        *descriptor = -1;
    }
    return status;
}

static nw_status read_whole(int descriptor, const char *path, int64_t limit, char **bytes, int64_t size)
{
    if (size > limit)
        return nw_fail(NW_BAD_INPUT, "%s: %s is over the limit of %s for such a file", path,
                       nw_bytes_text(size).text, nw_bytes_text(limit).text);
    *bytes = malloc((size_t)size + 1);
    if (!*bytes)
        return nw_fail(NW_FAILED, "%s: out of memory", path);
    (*bytes)[size] = '\0';
    return nw_read_at(descriptor, path, *bytes, size, 0);
}

nw_status nw_read_file(const char *path, int64_t limit, char **bytes, int64_t *size)
{
    *bytes = NULL;
    int descriptor = -1;
    NW_TRY(nw_open_regular(path, &descriptor, size));
    nw_status status = read_whole(descriptor, path, limit, bytes, *size);
    close(descriptor);
    if (status != NW_OK) {
        free(*bytes);
        *bytes = NULL;
    }
    return status;
}

nw_status nw_read_head(const char *path, nw_file_head *head)
{
    *head = (nw_file_head){0};
    nw_path_facts facts;
    NW_TRY(nw_path_inspect(path, &facts));
    if (facts.size == 0)
        return NW_OK;
    int descriptor = -1;
    NW_TRY(nw_open_regular(path, &descriptor, &head->file_size));
    head->size = nw_min(head->file_size, sizeof head->bytes);
    const nw_status status = nw_read_at(descriptor, path, head->bytes, head->size, 0);
    close(descriptor);
    return status;
}

bool nw_head_has(const nw_file_head *head, const char *mark)
{
    return memmem(head->bytes, (size_t)head->size, mark, strlen(mark)) != NULL;
}

nw_status nw_file_head_has(const char *path, const char *mark, bool *has)
{
    nw_file_head head;
    const nw_status status = nw_read_head(path, &head);
    *has = status == NW_OK && nw_head_has(&head, mark);
    return status;
}

nw_status nw_status_of_creating(int error)
{
    const bool is_bad_place = error == EACCES || error == EPERM || error == EROFS || error == EEXIST;
    return is_bad_place ? NW_BAD_INPUT : nw_status_of_errno(error);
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
        bool is_folder = cause == 0;
        status = is_folder ? NW_OK : nw_path_is_folder(prefix, &is_folder);
        if (!is_folder && (status == NW_OK || cause == EACCES))
            status = nw_fail(nw_status_of_creating(cause), "%s: cannot make the folder: %s", prefix,
                             strerror(cause));
        *slash = '/';
    }
    free(prefix);
    return status;
}
