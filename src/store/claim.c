/* The claim is a lock on a file, which the system drops when its holder dies. Where the file system has no
 * locks, the holder rewrites the file every second, and a file that stays the same belongs to a dead job. */
#include "store/claim.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "base/file.h"
#include "base/memory.h"
#include "store/paths.h"

/* A killed job takes a moment to die, so a held lock is tried again for a little while. */
enum { POLL_NANOSECONDS = 50000000, LOCK_POLLS = 20, HEARTBEAT_POLLS = 100, HEARTBEAT_SECONDS = 1 };

struct nw_claim {
    nw_path path;
    int descriptor;
    bool beating, ending;
    pthread_t heart;
    pthread_mutex_t mutex;
    pthread_cond_t end;
};

nw_status nw_prepare_output(const char *folder, const char *input, const char *other_input)
{
    if (!folder[0])
        return nw_fail(NW_BAD_INPUT, "the output's name is empty; give a new folder");
    if (nw_name_exists(folder) && !nw_is_folder(folder))
        return nw_fail(NW_BAD_INPUT, "the output %s is not a folder; choose another", folder);
    NW_TRY(nw_make_folders(folder));
    if ((input && nw_same_file(folder, input)) || (other_input && nw_same_file(folder, other_input)))
        return nw_fail(NW_BAD_INPUT, "the output %s is also the input; choose another folder", folder);
    return NW_OK;
}

static void pause_briefly(void)
{
    nanosleep(&(struct timespec){.tv_nsec = POLL_NANOSECONDS}, NULL);
}

static nw_status refuse_second_job(const char *folder)
{
    return nw_fail(NW_BAD_INPUT,
                   "another job is writing to %s; wait for it, stop it, or choose another output", folder);
}

/* Opens the file anew, which is when NFS shows another node's writes. */
static uint64_t read_beat(const nw_claim *claim)
{
    uint64_t beat = 0;
    int descriptor = open(claim->path.text, O_RDONLY | O_CLOEXEC);
    if (descriptor >= 0) {
        if (pread(descriptor, &beat, sizeof beat, 0) != (ssize_t)sizeof beat)
            beat = 0;
        close(descriptor);
    }
    return beat;
}

static bool write_beat(const nw_claim *claim)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    uint64_t beat = (uint64_t)now.tv_sec << 32 | (uint64_t)now.tv_nsec;
    return pwrite(claim->descriptor, &beat, sizeof beat, 0) == (ssize_t)sizeof beat &&
           fsync(claim->descriptor) == 0;
}

static void *keep_beating(void *context)
{
    nw_claim *claim = context;
    pthread_mutex_lock(&claim->mutex);
    while (!claim->ending) {
        write_beat(claim);
        struct timespec next;
        clock_gettime(CLOCK_REALTIME, &next);
        next.tv_sec += HEARTBEAT_SECONDS;
        pthread_cond_timedwait(&claim->end, &claim->mutex, &next);
    }
    pthread_mutex_unlock(&claim->mutex);
    return NULL;
}

static nw_status take_by_heartbeat(nw_claim *claim, const char *folder, bool created)
{
    uint64_t first = read_beat(claim);
    for (int poll = 0; !created && poll < HEARTBEAT_POLLS; poll++) {
        pause_briefly();
        if (read_beat(claim) != first)
            return refuse_second_job(folder);
    }
    if (!write_beat(claim))
        return nw_fail(NW_FAILED, "cannot write %s: %s", claim->path.text, strerror(errno));
    pthread_mutex_init(&claim->mutex, NULL);
    pthread_cond_init(&claim->end, NULL);
    claim->beating = pthread_create(&claim->heart, NULL, keep_beating, claim) == 0;
    return claim->beating ? NW_OK : nw_fail(NW_FAILED, "cannot start a thread to hold %s", claim->path.text);
}

/* A job that ends removes the file, so the one that we locked may no longer be the claim. */
static bool still_named(const nw_claim *claim)
{
    struct stat held;
    struct stat named;
    return fstat(claim->descriptor, &held) == 0 && stat(claim->path.text, &named) == 0 &&
           held.st_ino == named.st_ino;
}

static nw_status take(nw_claim *claim, const char *folder)
{
    const int flags = O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW;
    for (int poll = 0; poll < LOCK_POLLS; poll++) {
        claim->descriptor = open(claim->path.text, flags | O_EXCL, 0666);
        bool created = claim->descriptor >= 0;
        if (!created && errno == EEXIST)
            claim->descriptor = open(claim->path.text, flags, 0666);
        if (claim->descriptor < 0)
            return nw_fail(errno == EACCES || errno == EROFS ? NW_BAD_INPUT : NW_FAILED,
                           "cannot write in %s: %s", folder, strerror(errno));
        if (flock(claim->descriptor, LOCK_EX | LOCK_NB) == 0) {
            if (still_named(claim))
                return NW_OK;
        } else if (errno != EWOULDBLOCK && errno != EINTR) {
            return take_by_heartbeat(claim, folder, created);
        }
        close(claim->descriptor);
        claim->descriptor = -1;
        pause_briefly();
    }
    return refuse_second_job(folder);
}

nw_status nw_claim_take(const char *folder, nw_claim **claim)
{
    *claim = nw_alloc(1, sizeof **claim);
    if (!*claim)
        return NW_FAILED;
    (*claim)->path = nw_path_join(folder, NW_CLAIM_NAME);
    nw_status status = take(*claim, folder);
    if (status != NW_OK) {
        if ((*claim)->descriptor >= 0)
            close((*claim)->descriptor);
        nw_free(*claim);
        *claim = NULL;
    }
    return status;
}

void nw_claim_release(nw_claim *claim)
{
    if (!claim)
        return;
    if (claim->beating) {
        pthread_mutex_lock(&claim->mutex);
        claim->ending = true;
        pthread_cond_signal(&claim->end);
        pthread_mutex_unlock(&claim->mutex);
        pthread_join(claim->heart, NULL);
        pthread_cond_destroy(&claim->end);
        pthread_mutex_destroy(&claim->mutex);
    }
    if (still_named(claim))
        unlink(claim->path.text);
    close(claim->descriptor);
    nw_free(claim);
}
