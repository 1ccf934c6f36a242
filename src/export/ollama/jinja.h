/* Telling one Jinja chat template from another, without running it. All calls are local. */
#pragma once

#include "base/paths.h"
#include "parse/unicode.h"

/* Two templates with the same fingerprint are the same program, except for the words of their passages. A
 * passage is a string constant of three words or more, such as a default system prompt. */
typedef struct {
    uint64_t fingerprint;
    nw_names passages; /* in their order, with escapes undone */
} nw_jinja_outline;

/* Any text has an outline. Free `passages` whatever the status. */
nw_status nw_jinja_outline_of(nw_text source, nw_jinja_outline *outline);
