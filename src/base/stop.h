/* The process-wide wish to stop: from a signal, a deadline, or another rank. Once set it stays set.
 *
 * A long loop skips its remaining work when nw_stop_requested(), and then returns nw_stop_status(). */
#pragma once

#include "base/status.h"

/* Safe in a signal handler. */
void nw_stop_request(void);

/* Forgets an earlier wish. `deadline` is a time of nw_now(), or 0 for none. */
void nw_stop_reset(double deadline);
/* Keeps an earlier wish, such as a signal that came while the job was starting. */
void nw_stop_set_deadline(double deadline);

/* `poll` is then called now and again, on the calling thread only; true means stop. NULL removes it. */
void nw_stop_set_poll(bool (*poll)(void *context), void *context);

/* Any thread may ask. Costs a clock reading. */
bool nw_stop_requested(void);

/* How to go on, for the end of a message. It changes once --overwrite has removed the old output. */
const char *nw_stop_advice(void);
void nw_stop_note_overwritten(void);

/* NW_STOPPED, with its message, or NW_OK. */
nw_status nw_stop_status(void);

/* While this is on, the calling thread's poll runs at every check, and not just now and then. */
void nw_stop_poll_eagerly(bool eagerly);
