#include "parse/python_json.h"

#include <ctype.h>
#include <errno.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/file.h"
#include "parse/buffer.h"

/* U+FDD0, which Unicode keeps for a program's own use. */
#define MARK "\"\xEF\xB7\x90"
enum { ESCAPE_BYTES = 6, LONGEST_NUMBER = 4400 }; /* Python prints no more digits */

/* The length of the word or number that starts `text`, and whether it is one that jansson refuses. */
static int64_t measure_word(nw_text text, size_t flags, bool *is_odd)
{
    int64_t size = 0;
    while (size < text.size && (isalnum((unsigned char)text.bytes[size]) ||
                                (text.bytes[size] && strchr("+-.", text.bytes[size]))))
        size++;
    *is_odd = false;
    if (size == 0 || size > LONGEST_NUMBER)
        return size;
    char word[LONGEST_NUMBER + 1], *end = NULL;
    memcpy(word, text.bytes, (size_t)size);
    word[size] = '\0';
    errno = 0;
    (void)strtoll(word, &end, 10);
    const bool is_huge =
        !*end && errno == ERANGE && (!(flags & JSON_DECODE_INT_AS_REAL) || isinf(strtod(word, NULL)));
    *is_odd = is_huge || strcmp(word, "NaN") == 0 || strcmp(word + (*word == '-'), "Infinity") == 0;
    return size;
}

/* 1 for the escape of a pair's first half, 2 for that of a second, else 0. */
static int half_at(nw_text text, int64_t at)
{
    const char *escape = text.bytes + at;
    if (text.size - at < ESCAPE_BYTES || escape[0] != '\\' || escape[1] != 'u' ||
        tolower((unsigned char)escape[2]) != 'd')
        return 0;
    for (int digit = 3; digit < ESCAPE_BYTES; digit++)
        if (!isxdigit((unsigned char)escape[digit]))
            return 0;
    return escape[3] < '8' ? 0 : strchr("89abAB", escape[3]) ? 1 : 2;
}

static nw_status append(nw_buffer *buffer, const char *text)
{
    return nw_buffer_append(buffer, text, (int64_t)strlen(text));
}

static nw_status mend(nw_text text, size_t flags, nw_odd_numbers odd, int64_t *halves, nw_buffer *mended)
{
    bool in_string = false;
    for (int64_t at = 0, size = 1; at < text.size; at += size) {
        const char *here = text.bytes + at;
        const int half = in_string ? half_at(text, at) : 0;
        const bool is_pair = half == 1 && half_at(text, at + ESCAPE_BYTES) == 2;
        bool is_odd = false;
        size = half         ? (1 + is_pair) * ESCAPE_BYTES
               : !in_string ? measure_word((nw_text){here, text.size - at}, flags, &is_odd)
               : *here == '\\' && at + 1 < text.size ? 2
                                                     : 1;
        size += size == 0;
        in_string ^= *here == '"';
        *halves += half && !is_pair;
        if (half && !is_pair) {
            NW_TRY(append(mended, "\\ufffd"));
        } else if (is_odd && odd == NW_ODD_NUMBERS_NULL) {
            NW_TRY(append(mended, "null"));
        } else {
            NW_TRY(append(mended, is_odd ? MARK : ""));
            NW_TRY(nw_buffer_append(mended, here, size));
            NW_TRY(append(mended, is_odd ? "\"" : ""));
        }
    }
    return NW_OK;
}

/* jansson says what it expected, which hides the slips that are usual in a file that was edited by hand. */
static void name_usual_slip(nw_text text, json_error_t *error)
{
    int64_t at = error->position - 1;
    const char *slip = text.size == 0 ? "it is empty" : NULL;
    if (at >= 0 && at < text.size && json_error_code(error) == json_error_invalid_syntax &&
        !strstr(error->text, "near '\"")) {
        const char found = text.bytes[at];
        while (at > 0 && isspace((unsigned char)text.bytes[at - 1]))
            at--;
        if ((found == '}' || found == ']') && at > 0 && text.bytes[at - 1] == ',')
            slip = "a comma before a closing bracket";
        else if (found == '/' || found == '#' || found == '`')
            slip = "a comment or code fence";
    }
    if (slip)
        snprintf(error->text, sizeof error->text, "%s", slip);
}

json_t *nw_json_load(nw_text text, size_t flags, nw_odd_numbers odd, int64_t *halves, json_error_t *error)
{
    json_t *value = json_loadb(text.bytes, (size_t)text.size, flags, error);
    nw_buffer mended = {0};
    int64_t count = 0;
    if (!value && text.size > 0 && mend(text, flags, odd, &count, &mended) == NW_OK)
        value = json_loadb(mended.bytes, (size_t)mended.size, flags, error);
    if (!value)
        name_usual_slip(mended.bytes ? nw_buffer_text(&mended) : text, error);
    if (value && halves)
        *halves += count;
    free(mended.bytes);
    return value;
}

char *nw_json_dumps(const json_t *value, size_t flags, const char *ending)
{
    char *text = json_dumps(value, flags);
    if (!text)
        return NULL;
    for (char *mark = text; (mark = strstr(mark, MARK)); mark++) {
        char *word = mark + strlen(MARK);
        bool is_odd = false;
        const int64_t size = measure_word((nw_text){word, (int64_t)strlen(word)}, 0, &is_odd);
        if (!is_odd || word[size] != '"' || word[size + 1] == ':' || mark == text || mark[-1] != ' ')
            continue;
        memmove(mark, word, (size_t)size);
        memmove(mark + size, word + size + 1, strlen(word + size + 1) + 1);
    }
    char *ended = nw_format("%s%s", text, ending);
    free(text);
    return ended;
}
