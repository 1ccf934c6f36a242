/* Preloaded by the `fault` fixture. FAULT_AT numbers the changes to files under FAULT_FOLDER, from 1, and
 * FAULT says what happens at that one: "kill", "pause", "full" (which lasts), or "published" (a kill just
 * after a rename). FAULT_LOCKS is "none" if flock fails, and "local" if it keeps nobody out, as between
 * nodes. FAULT_HOST replaces the host's name. The fault "slow" holds that one change up for as long as the
 * file FAULT_WHILE exists, and "mute" loses every datagram sent over IP.
 *
 * Under "unreadable", FAULT_AT numbers the looks at those files instead: each stat, open, read and listing.
 * That one fails with EIO, and gives FAULT_WHILE a byte. FAULT_FREE is the free space of every disk. Under
 * "beegfs", fsync does nothing for a file that was only opened for reading, and names on stderr what it does
 * sync. Before each rename and removal, the file FAULT_SIZES gets a line with the bytes under FAULT_FOLDER.
 */
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&(name)))dlsym(RTLD_NEXT, #name))

static int is_fault(const char *fault)
{
    return getenv("FAULT") && strcmp(getenv("FAULT"), fault) == 0;
}

static int is_due(const char *path)
{
    static _Atomic long changes;
    const char *folder = getenv("FAULT_FOLDER");
    return folder && strncmp(path, folder, strlen(folder)) == 0 &&
           ++changes >= strtol(getenv("FAULT_AT"), NULL, 10);
}

static const char *path_of(int descriptor)
{
    static _Thread_local char path[4096];
    char link[64];
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    const ssize_t length = readlink(link, path, sizeof path - 1);
    path[length > 0 ? length : 0] = '\0';
    return path;
}

static int cannot_read(const char *path)
{
    static _Atomic int has_failed;
    if (!is_fault("unreadable") || !is_due(path) || has_failed++ || truncate(getenv("FAULT_WHILE"), 1) != 0)
        return 0;
    errno = EIO;
    return 1;
}

static int cannot_read_from(int descriptor)
{
    return is_fault("unreadable") && cannot_read(path_of(descriptor));
}

static void before_naming(const char *path)
{
    if (is_fault("kill") && is_due(path))
        raise(SIGKILL);
    if (is_fault("pause") && is_due(path))
        for (;;)
            pause();
    /* Giving the file a byte tells the test that the moment has come. */
    if (is_fault("slow") && is_due(path))
        while (truncate(getenv("FAULT_WHILE"), 1) == 0)
            usleep(10000);
}

static _Thread_local long long folder_bytes;

static int add_size(const char *path, const struct stat *about, int kind)
{
    (void)path;
    folder_bytes += kind == FTW_F ? about->st_size : 0;
    return 0;
}

static void note_size(void)
{
    FILE *sizes = getenv("FAULT_SIZES") ? fopen(getenv("FAULT_SIZES"), "a") : NULL;
    if (!sizes)
        return;
    folder_bytes = 0;
    ftw(getenv("FAULT_FOLDER"), add_size, 8);
    fprintf(sizes, "%lld\n", folder_bytes);
    fclose(sizes);
}

int rename(const char *from, const char *to)
{
    note_size();
    before_naming(to);
    int result = REAL(rename)(from, to);
    if (is_fault("published") && is_due(to))
        raise(SIGKILL);
    return result;
}

int unlink(const char *path)
{
    note_size();
    before_naming(path);
    return REAL(unlink)(path);
}

ssize_t pwrite64(int descriptor, const void *bytes, size_t size, off64_t offset)
{
    if (is_fault("full") && is_due(path_of(descriptor))) {
        errno = ENOSPC;
        return -1;
    }
    return REAL(pwrite64)(descriptor, bytes, size, offset);
}

ssize_t pwrite(int descriptor, const void *bytes, size_t size, off_t offset)
{
    return pwrite64(descriptor, bytes, size, offset);
}

int open64(const char *path, int flags, ...)
{
    va_list arguments;
    va_start(arguments, flags);
    const mode_t mode = flags & (O_CREAT | O_TMPFILE) ? va_arg(arguments, mode_t) : 0;
    va_end(arguments);
    if (is_fault("kill") && (flags & O_CREAT) && is_due(path))
        raise(SIGKILL);
    return cannot_read(path) ? -1 : REAL(open64)(path, flags, mode);
}

int stat64(const char *path, struct stat64 *facts)
{
    return cannot_read(path) ? -1 : REAL(stat64)(path, facts);
}

int lstat64(const char *path, struct stat64 *facts)
{
    return cannot_read(path) ? -1 : REAL(lstat64)(path, facts);
}

int fstat64(int descriptor, struct stat64 *facts)
{
    return cannot_read_from(descriptor) ? -1 : REAL(fstat64)(descriptor, facts);
}

ssize_t read(int descriptor, void *bytes, size_t size)
{
    return cannot_read_from(descriptor) ? -1 : REAL(read)(descriptor, bytes, size);
}

ssize_t pread64(int descriptor, void *bytes, size_t size, off64_t offset)
{
    return cannot_read_from(descriptor) ? -1 : REAL(pread64)(descriptor, bytes, size, offset);
}

DIR *opendir(const char *path)
{
    return cannot_read(path) ? NULL : REAL(opendir)(path);
}

struct dirent64 *readdir64(DIR *listing)
{
    return cannot_read_from(dirfd(listing)) ? NULL : REAL(readdir64)(listing);
}

int fsync(int descriptor)
{
    struct stat64 facts;
    if (is_fault("beegfs") && (fcntl(descriptor, F_GETFL) & O_ACCMODE) == O_RDONLY &&
        fstat64(descriptor, &facts) == 0 && S_ISREG(facts.st_mode))
        return 0;
    if (is_fault("beegfs"))
        dprintf(STDERR_FILENO, "synced %s\n", path_of(descriptor));
    return REAL(fsync)(descriptor);
}

int statvfs64(const char *path, struct statvfs64 *disk)
{
    const int result = REAL(statvfs64)(path, disk);
    if (result == 0 && getenv("FAULT_FREE"))
        disk->f_bavail = strtoul(getenv("FAULT_FREE"), NULL, 10) / disk->f_frsize;
    return result;
}

int flock(int descriptor, int operation)
{
    const char *locks = getenv("FAULT_LOCKS");
    if (!locks)
        return REAL(flock)(descriptor, operation);
    if (strcmp(locks, "local") == 0)
        return 0;
    errno = ENOSYS;
    return -1;
}

ssize_t sendto(int descriptor, const void *bytes, size_t size, int flags, __CONST_SOCKADDR_ARG to,
               socklen_t to_size)
{
    if (is_fault("mute") && to.__sockaddr__ && to.__sockaddr__->sa_family == AF_INET)
        return (ssize_t)size;
    return REAL(sendto)(descriptor, bytes, size, flags, to, to_size);
}

int gethostname(char *name, size_t size)
{
    if (!getenv("FAULT_HOST"))
        return REAL(gethostname)(name, size);
    snprintf(name, size, "%s", getenv("FAULT_HOST"));
    return 0;
}
