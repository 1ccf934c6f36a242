/* Writing command lines that a shell reads back as the same words. A control character is written in the
 * quotes that understand escapes, since a terminal is never sent one. */
#pragma once

#include <stdio.h>

/* A space, and then one word. */
void nw_print_shell_word(FILE *line, const char *word);
/* The same for `prefix`, which needs no quotes, and the text joined to it. */
void nw_print_joined_word(FILE *line, const char *prefix, const char *text);
