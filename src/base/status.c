#include "base/status.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

static _Thread_local char message[NW_MESSAGE_BYTES];

void nw_set_message(const char *format, ...)
{
    char next[NW_MESSAGE_BYTES];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(next, sizeof next, format, arguments);
    va_end(arguments);
    memcpy(message, next, strlen(next) + 1);
}

const char *nw_message(void)
{
    return message;
}

nw_kept_message nw_keep_message(void)
{
    nw_kept_message kept;
    memcpy(kept.text, message, sizeof message);
    return kept;
}
