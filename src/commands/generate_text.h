/* From any bytes to text that can be printed or put in JSON. */
#pragma once

#include "base/status.h"

/* A UTF-8 string for free(), with U+FFFD for each NUL and each broken sequence. Unless `finished`, a
 * character cut short by the end is left out, so that the text of more bytes starts with this one. NULL, with
 * the message set, for lack of memory. */
char *nw_whole_characters(const char *bytes, int64_t size, bool finished);
