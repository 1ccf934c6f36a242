/* What --help prints, and the pieces of it that the manual page shares. */
#pragma once

#include "request/options.h"

/* A heading and its text. The list ends with a row of NULLs. */
typedef struct {
    const char *heading, *text;
} nw_help_topic;

extern const char nw_help_tagline[];
extern const nw_help_topic nw_help_topics[];

typedef struct {
    char text[512];
} nw_help_line;

/* "nowag stats MODEL FILE --calib TEXT [OPTION...]" */
nw_help_line nw_help_synopsis(const nw_command *command);
/* "--samples N" */
nw_help_line nw_help_flag(const nw_option *option);
/* "calibration windows (default: 128)" */
nw_help_line nw_help_meaning(const nw_option *option);

/* On stdout: the help of one command, or with NULL the overview. */
void nw_help_print(const nw_command *command);
