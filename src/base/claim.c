/* The claim is a file that its holder locks, signs, and rewrites every second.
 *
 * A lock that is held keeps a newcomer out. A lock that is free proves nothing: the file system may have no
 * locks, or keep them apart for each node (Lustre's localflock, NFS's nolock). So a newcomer that finds the
 * file asks the kernel about the process that signed it, or, if that ran on another node, watches for a
 * heartbeat. */
#include "base/claim.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "base/file.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/paths.h"
#include "base/process.h"
#include "base/stop.h"

enum {
    POLL_NANOSECONDS = 50000000,
    DYING_POLLS = 20,    /* a killed job takes a moment to die */
    SILENT_POLLS = 100,  /* a holder whose file stays the same for this long is dead */
    SETTLING_POLLS = 10, /* for the write of a rival that takes over at the same moment to arrive */
    HEARTBEAT_SECONDS = 1,
    LONG_DEAD_SECONDS = 3600 /* more than the clocks of two nodes differ */
};

/* The file's bytes. Those that it lacks read as zero, which names no process. */
typedef struct {
    uint64_t beat;
    nw_process holder;
    uint64_t device, inode; /* of the folder, which tell it from a copy */
    char host[64];
    /* The rest is stale unless its author is the holder, since an earlier release overwrites only the start.
     */
    nw_process author;
    int64_t slurm_job;
    nw_progress_note progress;
} signature;

struct nw_claim {
    nw_path path, covered;
    int descriptor;
    signature own;
    atomic_bool lost;
    bool ending;
    pthread_t heart;
    pthread_mutex_t mutex;
    pthread_cond_t end;
    nw_claim *next;
};

static nw_claim *held_claims;
static pthread_mutex_t held_mutex = PTHREAD_MUTEX_INITIALIZER;

nw_status nw_prepare_output(const char *folder, const char *input, const char *other_input)
{
    if (!folder[0])
        return nw_fail(NW_BAD_INPUT, "the output's name is empty; give a new folder");
    nw_path_facts facts;
    NW_TRY(nw_check_permission(folder));
    NW_TRY(nw_path_inspect(folder, &facts));
    if (facts.kind != NW_PATH_ABSENT && facts.kind != NW_PATH_FOLDER)
        return nw_fail(NW_BAD_INPUT, "the output %s is not a folder; choose another", folder);
    NW_TRY(nw_make_folders(folder));
    bool is_input = false;
    NW_TRY(input ? nw_same_file(folder, input, &is_input) : NW_OK);
    NW_TRY(other_input && !is_input ? nw_same_file(folder, other_input, &is_input) : NW_OK);
    if (is_input)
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

/* Opens the file anew, which is when NFS shows another node's writes. A missing file names nobody. */
static nw_status read_signature(const nw_path *path, signature *found)
{
    *found = (signature){0};
    int descriptor = open(path->text, O_RDONLY | O_CLOEXEC | O_NOFOLLOW);
    if (descriptor < 0)
        return errno == ENOENT ? NW_OK : nw_fail_on_file("open", path->text);
    const nw_status status =
        pread(descriptor, found, sizeof *found, 0) < 0 ? nw_fail_on_file("read", path->text) : NW_OK;
    close(descriptor);
    found->host[sizeof found->host - 1] = '\0';
    found->progress.doing[sizeof found->progress.doing - 1] = '\0';
    return status;
}

static bool sign(const nw_claim *claim)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    signature own = claim->own;
    own.beat = (uint64_t)now.tv_sec << 32 | (uint64_t)now.tv_nsec;
    own.progress = nw_last_progress();
    return pwrite(claim->descriptor, &own, sizeof own, 0) == (ssize_t)sizeof own &&
           fdatasync(claim->descriptor) == 0;
}

/* A job that was suspended may wake to find that it was taken for dead, even by a job that has ended since.
 */
static nw_status note_loss(nw_claim *claim)
{
    signature found;
    NW_TRY(read_signature(&claim->path, &found));
    if (memcmp(&found.holder, &claim->own.holder, sizeof found.holder) != 0)
        claim->lost = true;
    return NW_OK;
}

#define LOSS "another job has taken over %s, or it was removed, so this one writes nothing more"

static void *keep_beating(void *context)
{
    nw_claim *claim = context;
    pthread_mutex_lock(&claim->mutex);
    while (!claim->ending) {
        struct timespec next;
        clock_gettime(CLOCK_REALTIME, &next);
        next.tv_sec += HEARTBEAT_SECONDS;
        if (pthread_cond_timedwait(&claim->end, &claim->mutex, &next) != ETIMEDOUT ||
            note_loss(claim) != NW_OK)
            continue;
        if (claim->lost) {
            nw_warn(LOSS, claim->path.text);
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

/* Earlier releases signed no folder. Inode numbers need not agree between nodes, so this is only a hint. */
static bool may_be_copy(uint64_t device, uint64_t inode, const signature *found)
{
    return found->inode != 0 && (found->inode != inode || found->device != device);
}

static nw_status refuse_live_holder(const nw_claim *claim, const char *folder, const signature *first)
{
    for (int poll = 0; poll < SILENT_POLLS; poll++) {
        signature now;
        NW_TRY(read_signature(&claim->path, &now));
        const nw_process_state state = nw_process_probe(&first->holder);
        if (now.beat != first->beat || (state == NW_PROCESS_LIVES && poll >= DYING_POLLS &&
                                        !may_be_copy(claim->own.device, claim->own.inode, first)))
            return refuse_second_job(folder);
        if (state == NW_PROCESS_ENDED)
            break;
        pause_briefly();
    }
    return NW_OK;
}

/* An NFS server keeps a dead client's lock until its lease ends, or under NFS 3 until that client is back. */
static nw_status refuse_held_lock(const nw_claim *claim, const char *folder)
{
    signature found;
    NW_TRY(read_signature(&claim->path, &found));
    NW_TRY(refuse_live_holder(claim, folder, &found));
    return nw_fail(NW_STOPPED,
                   "%s is still locked for process %lld on %s, which shows no sign of life; run the same "
                   "command again in a few minutes, or remove that file if the job is gone",
                   claim->path.text, (long long)found.holder.id,
                   found.host[0] ? found.host : "an unknown host");
}

/* A job that ends removes the file, so the one that we opened may no longer be the claim. And a copy made of
 * hard links shares its file with the original, so it must get its own. */
static nw_status check_opened(const nw_claim *claim, bool *is_current)
{
    struct stat held;
    nw_path_facts named;
    signature found;
    if (fstat(claim->descriptor, &held) != 0)
        return nw_fail_on_file("look at", claim->path.text);
    NW_TRY(nw_path_inspect(claim->path.text, &named));
    NW_TRY(read_signature(&claim->path, &found));
    const bool is_linked = held.st_nlink > 1 && found.inode != 0 && found.inode != claim->own.inode;
    *is_current = named.kind == NW_PATH_FILE && held.st_ino == named.inode && !is_linked;
    return is_linked ? nw_remove_file(claim->path.text) : NW_OK;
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
        const bool is_free = *locked || (errno != EWOULDBLOCK && errno != EINTR);
        bool is_current = false;
        NW_TRY(check_opened(claim, &is_current));
        if (is_free && is_current)
            return NW_OK;
        close(claim->descriptor);
        claim->descriptor = -1;
        pause_briefly();
    }
    return refuse_held_lock(claim, folder);
}

static nw_status take(nw_claim *claim, const char *folder)
{
    nw_path_facts facts;
    NW_TRY(nw_path_inspect(folder, &facts));
    claim->own = (signature){.holder = nw_process_self(), .device = facts.device, .inode = facts.inode};
    claim->own.author = claim->own.holder;
    claim->own.slurm_job = nw_slurm_job();
    nw_progress_forget();
    (void)gethostname(claim->own.host, sizeof claim->own.host - 1);
    bool created = false, locked = false;
    NW_TRY(open_claim(claim, folder, &created, &locked));
    signature found;
    NW_TRY(read_signature(&claim->path, &found));
    NW_TRY(created ? NW_OK : refuse_live_holder(claim, folder, &found));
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
    NW_TRY(note_loss(claim));
    return claim->lost ? refuse_second_job(folder) : start_beating(claim);
}

nw_status nw_claim_take(const char *folder, nw_claim **claim)
{
    nw_claim *made = nw_alloc(1, sizeof *made);
    *claim = NULL;
    if (!made)
        return NW_FAILED;
    made->path = nw_path_join(folder, NW_CLAIM_NAME);
    made->covered = nw_path_join(folder, "");
    made->descriptor = -1;
    const nw_status status = take(made, folder);
    if (status != NW_OK) {
        if (made->descriptor >= 0)
            close(made->descriptor);
        nw_free(made);
        return status;
    }
    pthread_mutex_lock(&held_mutex);
    made->next = held_claims;
    *claim = held_claims = made;
    pthread_mutex_unlock(&held_mutex);
    return NW_OK;
}

/* Leaves the newest signature in *last. */
static nw_status await_heartbeat(const nw_path *path, signature *last, bool *has_beaten)
{
    const uint64_t first = last->beat;
    for (int poll = 0; poll < SILENT_POLLS && last->beat == first; poll++) {
        pause_briefly();
        NW_TRY(read_signature(path, last));
    }
    *has_beaten = last->beat != first && last->beat != 0; /* a job that ends removes the file */
    return NW_OK;
}

nw_status nw_claim_observe(const char *folder, nw_claim_news *news)
{
    *news = (nw_claim_news){.progress.seconds_left = -1};
    const nw_path path = nw_path_join(folder, NW_CLAIM_NAME);
    nw_path_facts file, place;
    signature found;
    NW_TRY(nw_path_inspect(path.text, &file));
    if (file.kind != NW_PATH_FILE)
        return NW_OK;
    NW_TRY(read_signature(&path, &found));
    /* Only now, since opening the file has made NFS look at it anew. */
    NW_TRY(nw_path_inspect(path.text, &file));
    NW_TRY(nw_path_inspect(folder, &place));
    const nw_process_state state = nw_process_probe(&found.holder);
    if (state == NW_PROCESS_LIVES && !may_be_copy(place.device, place.inode, &found))
        news->is_running = true;
    else if (state != NW_PROCESS_ENDED && time(NULL) - file.modified.tv_sec < LONG_DEAD_SECONDS)
        NW_TRY(await_heartbeat(&path, &found, &news->is_running));
    if (news->is_running && found.author.id != 0 &&
        memcmp(&found.author, &found.holder, sizeof found.holder) == 0) {
        news->slurm_job = found.slurm_job;
        news->progress = found.progress;
    }
    return NW_OK;
}

void nw_claim_cover(nw_claim *claim, const char *prefix, int length)
{
    pthread_mutex_lock(&held_mutex);
    (void)snprintf(claim->covered.text, sizeof claim->covered.text, "%.*s", length, prefix);
    pthread_mutex_unlock(&held_mutex);
}

/* Only the job that holds a claim writes under it, so the claim outlives the caller's use of it. */
static nw_claim *claim_over(const char *path)
{
    pthread_mutex_lock(&held_mutex);
    nw_claim *claim = held_claims;
    for (; claim; claim = claim->next) {
        const size_t length = strlen(claim->covered.text);
        if (strncmp(path, claim->covered.text, length) == 0)
            break;
    }
    pthread_mutex_unlock(&held_mutex);
    return claim;
}

bool nw_claim_covers(const char *path)
{
    return claim_over(path) != NULL;
}

nw_status nw_claim_confirm(const char *path)
{
    nw_claim *claim = claim_over(path);
    NW_TRY(claim ? note_loss(claim) : NW_OK);
    return claim && claim->lost ? nw_fail(NW_STOPPED, LOSS, claim->path.text) : NW_OK;
}

void nw_claim_release(nw_claim *claim)
{
    if (!claim)
        return;
    pthread_mutex_lock(&held_mutex);
    nw_claim **link = &held_claims;
    while (*link != claim)
        link = &(*link)->next;
    *link = claim->next;
    pthread_mutex_unlock(&held_mutex);

    pthread_mutex_lock(&claim->mutex);
    claim->ending = true;
    pthread_cond_signal(&claim->end);
    pthread_mutex_unlock(&claim->mutex);
    pthread_join(claim->heart, NULL);
    pthread_cond_destroy(&claim->end);
    pthread_mutex_destroy(&claim->mutex);
    const nw_kept_message cause = nw_keep_message();
    if (note_loss(claim) == NW_OK && !claim->lost)
        unlink(claim->path.text);
    nw_set_message("%s", cause.text);
    close(claim->descriptor);
    nw_free(claim);
}
