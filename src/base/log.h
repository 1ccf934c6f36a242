/* Messages and progress on stderr. Control characters in them are escaped, so text stays text. */
#pragma once

#include <stdio.h>

#include "base/status.h"

/* SILENT is for every rank but the coordinator, and is the default; QUIET keeps warnings. */
typedef enum { NW_LOG_SILENT, NW_LOG_QUIET, NW_LOG_NORMAL } nw_log_level;

/* Returns the level that it had. */
nw_log_level nw_log_set_level(nw_log_level level);
void nw_log(const char *format, ...) NW_PRINTF(1);
void nw_warn(const char *format, ...) NW_PRINTF(1);
/* The same, unless its last call had this text: for a file that one command opens several times. */
void nw_warn_once(const char *format, ...) NW_PRINTF(1);
/* Printed at every level. */
void nw_log_error(const char *message);

/* A bar on a terminal, a timestamped line now and then elsewhere. Cheap enough to call often.
 * `seconds_left` is negative when unknown. */
void nw_progress(double fraction, double seconds_left, const char *format, ...) NW_PRINTF(3);
/* Takes the bar off the terminal. */
void nw_progress_end(void);

typedef struct {
    double seconds_left; /* negative when unknown */
    char doing[128];
} nw_progress_note;

/* What nw_progress was last told, whether or not it was shown, and since the last nw_progress_forget. */
nw_progress_note nw_last_progress(void);
void nw_progress_forget(void);

/* Writes `text` with control characters, other than those in `allowed`, as \xNN. */
void nw_print_text(FILE *stream, const char *text, const char *allowed);

/* Returned by value, so that several can be arguments of one printf: nw_bytes_text(n).text. */
typedef struct {
    char text[32];
} nw_short_text;

nw_short_text nw_bytes_text(int64_t bytes);
nw_short_text nw_duration_text(double seconds);

/* Seconds on a clock that never steps back. */
double nw_now(void);
