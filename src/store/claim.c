/* The claim is a file that its holder locks, signs, and rewrites every second.
 *
 * A lock that is held proves a live job. A lock that is free proves nothing: the file system may have no
 * locks, or keep them apart for each node (Lustre's localflock, NFS's nolock). So a newcomer that finds the
 * file asks the kernel about the process that signed it, or, if that ran on another node, watches for a
 * heartbeat. */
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
#include "base/log.h"
#include "base/memory.h"
#include "base/stop.h"
#include "store/paths.h"
#include "store/process.h"

enum {
    POLL_NANOSECONDS = 50000000,
    DYING_POLLS = 20,    /* a killed job takes a moment to die */
    SILENT_POLLS = 100,  /* a holder whose file stays the same for this long is dead */
    SETTLING_POLLS = 10, /* for the write of a rival that takes over at the same moment to arrive */
    HEARTBEAT_SECONDS = 1
};

/* The file's bytes. Those that it lacks read as zero, which names no process. */
typedef struct {
    uint64_t beat;
    nw_process holder;
} signature;

struct nw_claim {
    nw_path path;
    int descriptor;
    nw_process self;
    bool ending;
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
static signature read_signature(const nw_claim *claim)
{
    signature found = {0};
    int descriptor = open(claim->path.text, O_RDONLY | O_CLOEXEC | O_NOFOLLOW);
    if (descriptor >= 0) {
        if (pread(descriptor, &found, sizeof found, 0) < 0)
            found = (signature){0};
        close(descriptor);
    }
    return found;
}

static bool sign(const nw_claim *claim)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    signature own = {(uint64_t)now.tv_sec << 32 | (uint64_t)now.tv_nsec, claim->self};
    return pwrite(claim->descriptor, &own, sizeof own, 0) == (ssize_t)sizeof own &&
           fdatasync(claim->descriptor) == 0;
}

static bool is_signed_by_another(const nw_claim *claim)
{
    nw_process holder = read_signature(claim).holder;
    return holder.id != 0 && memcmp(&holder, &claim->self, sizeof holder) != 0;
}

/* A job that was suspended may wake to find that it was taken for dead. */
static void *keep_beating(void *context)
{
    nw_claim *claim = context;
    pthread_mutex_lock(&claim->mutex);
    while (!claim->ending) {
        struct timespec next;
        clock_gettime(CLOCK_REALTIME, &next);
        next.tv_sec += HEARTBEAT_SECONDS;
        if (pthread_cond_timedwait(&claim->end, &claim->mutex, &next) != ETIMEDOUT)
            continue;
        if (is_signed_by_another(claim)) {
            nw_warn("another job has taken over %s, so this one stops", claim->path.text);
            nw_stop_request();
            break;
        }
        sign(claim);
    }
    pthread_mutex_unlock(&claim->mutex);
    return NULL;
}

static nw_status start_beating(nw_claim *claim)
{
    pthread_mutex_init(&claim->mutex, NULL);
    pthread_cond_init(&claim->end, NULL);
    if (pthread_create(&claim->heart, NULL, keep_beating, claim) != 0)
        return nw_fail(NW_FAILED, "cannot start a thread to hold %s", claim->path.text);
    return NW_OK;
}

static bool holder_lives(const nw_claim *claim, const signature *first)
{
    for (int poll = 0; poll < SILENT_POLLS; poll++) {
        signature now = read_signature(claim);
        if (memcmp(&now, first, sizeof now) != 0)
            return true;
        nw_process_state state = nw_process_probe(&first->holder);
        if (state == NW_PROCESS_ENDED || (state == NW_PROCESS_LIVES && poll >= DYING_POLLS))
            return state == NW_PROCESS_LIVES;
        pause_briefly();
    }
    return false;
}

/* A job that ends removes the file, so the one that we opened may no longer be the claim. */
static bool still_named(const nw_claim *claim)
{
    struct stat held;
    struct stat named;
    return fstat(claim->descriptor, &held) == 0 && stat(claim->path.text, &named) == 0 &&
           held.st_ino == named.st_ino;
}

/* Leaves the file open, and locked if the file system has locks. */
static nw_status open_claim(nw_claim *claim, const char *folder, bool *created, bool *locked)
{
    const int flags = O_RDWR | O_CLOEXEC | O_NOFOLLOW;
    for (int poll = 0; poll < DYING_POLLS; poll++) {
        claim->descriptor = open(claim->path.text, flags | O_CREAT | O_EXCL, 0666);
        *created = claim->descriptor >= 0;
        if (!*created && errno == EEXIST) {
            claim->descriptor = open(claim->path.text, flags);
            if (claim->descriptor < 0 && errno == ENOENT)
                continue;
        }
        if (claim->descriptor < 0)
            return nw_fail(errno == EACCES || errno == EROFS ? NW_BAD_INPUT : NW_FAILED,
                           "cannot write in %s: %s", folder, strerror(errno));
        *locked = flock(claim->descriptor, LOCK_EX | LOCK_NB) == 0;
        if ((*locked || (errno != EWOULDBLOCK && errno != EINTR)) && still_named(claim))
            return NW_OK;
        close(claim->descriptor);
        claim->descriptor = -1;
        pause_briefly();
    }
    return refuse_second_job(folder);
}

static nw_status take(nw_claim *claim, const char *folder)
{
    bool created = false, locked = false;
    NW_TRY(open_claim(claim, folder, &created, &locked));
    signature found = read_signature(claim);
    if (!created && holder_lives(claim, &found))
        return refuse_second_job(folder);
    if (!sign(claim)) {
        nw_status status = nw_fail(NW_FAILED, "cannot write %s: %s", claim->path.text, strerror(errno));
        unlink(claim->path.text);
        return status;
    }
    /* Of rivals that found the same dead job, the last to sign wins. There are none if that job ran on this
     * node and we have the lock: it keeps out those on this node, and the others are still watching. */
    bool unrivalled = created || (locked && nw_process_probe(&found.holder) == NW_PROCESS_ENDED);
    for (int poll = 0; !unrivalled && poll < SETTLING_POLLS; poll++)
        pause_briefly();
    return is_signed_by_another(claim) ? refuse_second_job(folder) : start_beating(claim);
}

nw_status nw_claim_take(const char *folder, nw_claim **claim)
{
    *claim = nw_alloc(1, sizeof **claim);
    if (!*claim)
        return NW_FAILED;
    (*claim)->path = nw_path_join(folder, NW_CLAIM_NAME);
    (*claim)->self = nw_process_self();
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
    pthread_mutex_lock(&claim->mutex);
    claim->ending = true;
    pthread_cond_signal(&claim->end);
    pthread_mutex_unlock(&claim->mutex);
    pthread_join(claim->heart, NULL);
    pthread_cond_destroy(&claim->end);
    pthread_mutex_destroy(&claim->mutex);
    if (still_named(claim) && !is_signed_by_another(claim))
        unlink(claim->path.text);
    close(claim->descriptor);
    nw_free(claim);
}
