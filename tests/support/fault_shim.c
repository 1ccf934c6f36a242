/* Preloaded by the `fault` fixture. FAULT_AT numbers the changes to files under FAULT_FOLDER, from 1, and
 * FAULT says what happens at that one: "kill", "pause", "full" (which lasts), or "published" (a kill just
 * after a rename). FAULT_LOCKS is "none" if flock fails, and "local" if it keeps nobody out, as between
 * nodes. FAULT_HOST replaces the host's name. The fault "slow" holds that one change up for as long as the
 * file FAULT_WHILE exists, and "mute" loses every datagram sent over IP. */
#include <dlfcn.h>
#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/socket.h>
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

int rename(const char *from, const char *to)
{
    before_naming(to);
    int result = REAL(rename)(from, to);
    if (is_fault("published") && is_due(to))
        raise(SIGKILL);
    return result;
}

int unlink(const char *path)
{
    before_naming(path);
    return REAL(unlink)(path);
}

ssize_t pwrite64(int descriptor, const void *bytes, size_t size, off64_t offset)
{
    char link[64];
    char path[4096] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    if (is_fault("full") && readlink(link, path, sizeof path - 1) > 0 && is_due(path)) {
        errno = ENOSPC;
        return -1;
    }
    return REAL(pwrite64)(descriptor, bytes, size, offset);
}

ssize_t pwrite(int descriptor, const void *bytes, size_t size, off_t offset)
{
    return pwrite64(descriptor, bytes, size, offset);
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
