#include "cluster/watch.h"

#include <math.h>
#include <pthread.h>
#include <stdatomic.h>
#include <string.h>
#include <time.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/stop.h"
#include "cluster/ring.h"

#define SHORTEST_TIMEOUT 1.0
#define LONGEST_BEAT 1.0
#define LONGEST_GREETING 10.0

enum { BEATS_IN_TIMEOUT = 20, LAST_WORD_REPEATS = 3, NAPS_A_SECOND = 1000 };

typedef enum { ALIVE, LEAVING, JOB_LOST } word;
typedef enum { UNHEARD, WATCHED, LEFT } neighbour_state;

struct nw_watch {
    nw_ring *ring;
    nw_loss_handler *on_loss;
    double timeout;
    pthread_t thread;
    bool running;
    atomic_bool ending;
    _Atomic neighbour_state states[NW_RING_SIDES];
    /* Counted in this rank's own beats and not by the clock, which runs on while a whole job is suspended. */
    int64_t silent_beats[NW_RING_SIDES];
};

static double beat_seconds(const nw_watch *watch)
{
    return fmin(watch->timeout / BEATS_IN_TIMEOUT, LONGEST_BEAT);
}

static bool is_silent(const nw_watch *watch, nw_ring_side side, double seconds)
{
    return watch->states[side] == WATCHED &&
           (double)watch->silent_beats[side] * beat_seconds(watch) >= seconds;
}

static void send_last_word(const nw_watch *watch, word last)
{
    for (int repeat = 0; repeat < LAST_WORD_REPEATS; repeat++)
        nw_ring_send(watch->ring, (int32_t)last);
}

/* slurm/requeue looks for the first words. Both ends are named, since either may be the one cut off. */
static const char *describe_loss(const nw_watch *watch, nw_ring_side side)
{
    nw_ring_side other_side = side == NW_RING_BEFORE ? NW_RING_AFTER : NW_RING_BEFORE;
    const char *lost = nw_ring_neighbour_name(watch->ring, side);
    const char *other = nw_ring_neighbour_name(watch->ring, other_side);
    bool both = is_silent(watch, other_side, watch->timeout / 2) && strcmp(lost, other) != 0;
    nw_set_message("lost contact with %s%s%s: %s has had no answer within --peer-timeout %g%s; %s", lost,
                   both ? " and " : "", both ? other : "", nw_ring_own_name(watch->ring), watch->timeout,
                   both ? ", and may itself be cut off" : "", nw_stop_advice());
    return nw_message();
}

/* False if a neighbour says that the job is lost. */
static bool listen_for_one_beat(nw_watch *watch)
{
    double end = nw_now() + beat_seconds(watch);
    do {
        nw_ring_side side;
        int32_t heard;
        if (!nw_ring_receive(watch->ring, end - nw_now(), &side, &heard))
            continue;
        if (heard == JOB_LOST)
            return false;
        if (watch->states[side] != LEFT)
            watch->states[side] = heard == LEAVING ? LEFT : WATCHED;
        watch->silent_beats[side] = 0;
    } while (!watch->ending && nw_now() < end);
    return true;
}

static void *give_up(const nw_watch *watch, const char *message)
{
    send_last_word(watch, JOB_LOST);
    watch->on_loss(message);
    return NULL;
}

static void *keep_watch(void *context)
{
    nw_watch *watch = context;
    /* Leaves time for the news to go round. */
    double patience = watch->timeout * 0.9;
    while (!watch->ending) {
        for (nw_ring_side side = 0; side < NW_RING_SIDES; side++) {
            if (is_silent(watch, side, patience))
                return give_up(watch, describe_loss(watch, side));
            watch->silent_beats[side]++;
        }
        nw_ring_send(watch->ring, ALIVE);
        if (!listen_for_one_beat(watch))
            return give_up(watch, NULL);
    }
    send_last_word(watch, LEAVING);
    return NULL;
}

static nw_status greet_neighbours(nw_watch *watch)
{
    watch->running = pthread_create(&watch->thread, NULL, keep_watch, watch) == 0;
    if (!watch->running)
        return nw_fail(NW_FAILED, "%s cannot start a thread", nw_ring_own_name(watch->ring));
    int naps = (int)(fmin(watch->timeout, LONGEST_GREETING) * NAPS_A_SECOND);
    for (nw_ring_side side = 0; side < NW_RING_SIDES; side++) {
        while (watch->states[side] == UNHEARD && naps-- > 0)
            nanosleep(&(struct timespec){.tv_nsec = 1000000000 / NAPS_A_SECOND}, NULL);
        if (watch->states[side] == UNHEARD)
            return nw_fail(NW_FAILED, "no UDP from %s reaches %s", nw_ring_neighbour_name(watch->ring, side),
                           nw_ring_own_name(watch->ring));
    }
    return NW_OK;
}

static nw_status set_up(nw_cluster *cluster, nw_watch *watch)
{
    NW_TRY(nw_ring_open(cluster, &watch->ring));
    return nw_cluster_agree(cluster, greet_neighbours(watch));
}

nw_watch *nw_watch_start(nw_cluster *cluster, double timeout, nw_loss_handler *on_loss)
{
    nw_cluster_broadcast(cluster, &timeout, sizeof timeout, 0);
    if (nw_cluster_size(cluster) == 1 || timeout == 0)
        return NULL;
    nw_watch *watch = nw_alloc(1, sizeof *watch);
    if (nw_cluster_agree(cluster, watch ? NW_OK : NW_FAILED) == NW_OK && watch) {
        watch->on_loss = on_loss;
        watch->timeout = fmax(timeout, SHORTEST_TIMEOUT);
        if (set_up(cluster, watch) == NW_OK)
            return watch;
    }
    nw_warn("%s, so a lost host will go unnoticed; --peer-timeout 0 skips the attempt", nw_message());
    nw_watch_end(watch);
    return NULL;
}

void nw_watch_end(nw_watch *watch)
{
    if (!watch)
        return;
    if (watch->running) {
        watch->ending = true;
        nw_ring_wake(watch->ring);
        pthread_join(watch->thread, NULL);
    }
    nw_ring_close(watch->ring);
    nw_free(watch);
}
