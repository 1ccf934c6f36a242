#include "base/stop.h"

#include <stdatomic.h>

#include "base/log.h"

#define POLL_SECONDS 0.05

static atomic_bool requested;
static double stop_at;
static atomic_bool has_overwritten;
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
    requested = has_overwritten = false;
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

void nw_stop_note_overwritten(void)
{
    has_overwritten = true;
}

const char *nw_stop_advice(void)
{
    return has_overwritten ? "to go on, run the command without --overwrite, which would start afresh"
                           : "run the same command again to go on";
}

nw_status nw_stop_status(void)
{
    return nw_stop_requested() ? nw_fail(NW_STOPPED, "stopped on request; %s", nw_stop_advice()) : NW_OK;
}
