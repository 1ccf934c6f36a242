#include "base/stop.h"

#include <stdatomic.h>

#include "base/log.h"

#define POLL_SECONDS 0.05

static atomic_bool requested;
static double stop_at;
static _Thread_local struct {
    bool (*poll)(void *context);
    void *context;
    double next;
    bool eagerly;
} polling;

void nw_stop_request(void)
{
    requested = true;
}

void nw_stop_reset(double deadline)
{
    requested = false;
    stop_at = deadline;
}

void nw_stop_set_deadline(double deadline)
{
    stop_at = deadline;
}

void nw_stop_set_poll(bool (*poll)(void *context), void *context)
{
    polling.poll = poll;
    polling.context = context;
}

void nw_stop_poll_eagerly(bool eagerly)
{
    polling.eagerly = eagerly;
}

bool nw_stop_requested(void)
{
    if (requested)
        return true;
    double now = nw_now();
    if (stop_at > 0 && now >= stop_at)
        requested = true;
    if (polling.poll && (polling.eagerly || now >= polling.next)) {
        polling.next = now + POLL_SECONDS;
        if (polling.poll(polling.context))
            requested = true;
    }
    return requested;
}

nw_status nw_stop_status(void)
{
    return nw_stop_requested()
               ? nw_fail(NW_STOPPED, "stopped on request; run the same command again to go on")
               : NW_OK;
}
