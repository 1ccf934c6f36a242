#include "base/shell_words.h"

#include <ctype.h>
#include <stdbool.h>
#include <string.h>

void nw_print_joined_word(FILE *line, const char *prefix, const char *text)
{
    bool plain = *text || *prefix;
    for (const char *at = text; *at; at++)
        plain = plain && (isalnum((unsigned char)*at) || strchr("+,-./:=@_%", *at));
    fprintf(line, plain ? " %s" : " '%s", prefix);
    for (const unsigned char *at = (const unsigned char *)text; *at; at++)
        if (*at == '\'')
            fputs("'\\''", line);
        else if (*at < ' ' || *at == 0x7F)
            fprintf(line, "'$'\\x%02x''", *at);
        else
            fputc(*at, line);
    fputs(plain ? "" : "'", line);
}

void nw_print_shell_word(FILE *line, const char *word)
{
    nw_print_joined_word(line, "", word);
}
