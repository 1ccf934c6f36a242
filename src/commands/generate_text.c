#include "commands/generate_text.h"

#include <stdlib.h>
#include <string.h>

static const char replacement[] = "\xEF\xBF\xBD";
enum { REPLACEMENT_BYTES = sizeof replacement - 1 };

/* 0 for a byte that starts no character of a C string. */
static int announced_length(unsigned char lead)
{
    if (lead < 0x80)
        return lead != 0;
    return lead < 0xC2 || lead > 0xF4 ? 0 : lead < 0xE0 ? 2 : lead < 0xF0 ? 3 : 4;
}

/* The second byte's range rules out overlong forms, surrogates and code points past U+10FFFF. */
static bool continues(unsigned char lead, int place, unsigned char byte)
{
    int least = place > 1 ? 0x80 : lead == 0xE0 ? 0xA0 : lead == 0xF0 ? 0x90 : 0x80;
    int most = place > 1 ? 0xBF : lead == 0xED ? 0x9F : lead == 0xF4 ? 0x8F : 0xBF;
    return byte >= least && byte <= most;
}

char *nw_whole_characters(const char *bytes, int64_t size, bool finished)
{
    char *text = malloc((size_t)size * REPLACEMENT_BYTES + 1), *end = text;
    if (!text) {
        nw_set_message("out of memory");
        return NULL;
    }
    for (int64_t at = 0; at < size;) {
        const unsigned char *start = (const unsigned char *)bytes + at;
        int due = announced_length(*start), found = 1;
        while (found < due && at + found < size && continues(*start, found, start[found]))
            found++;
        at += found;
        if (found == due)
            end = (char *)memcpy(end, start, (size_t)found) + found;
        else if (finished || at < size || due == 0)
            end = (char *)memcpy(end, replacement, REPLACEMENT_BYTES) + REPLACEMENT_BYTES;
    }
    *end = '\0';
    return text;
}
