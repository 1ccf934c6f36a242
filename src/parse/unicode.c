#include "parse/unicode.h"

#include <stdlib.h>
#include <string.h>
#include <utf8proc.h>

enum {
    FIRST_COMBINING = 0x300,     /* NFC changes nothing below it */
    FIRST_COMBINING_LEAD = 0xCC, /* its first byte */
    LONGEST_DECOMPOSITION = 8,
};

static const utf8proc_option_t nfc_options = UTF8PROC_STABLE | UTF8PROC_COMPOSE;

nw_text nw_utf8_spell(int32_t character, char bytes[4])
{
    return (nw_text){bytes, utf8proc_encode_char(character, (uint8_t *)bytes)};
}

nw_status nw_utf8_append(nw_buffer *buffer, int32_t character)
{
    char bytes[4];
    return nw_buffer_append(buffer, bytes, nw_utf8_spell(character, bytes).size);
}

nw_status nw_utf8_replace(nw_text text, int32_t from, int32_t to, nw_buffer *out)
{
    char replacement[4];
    int64_t replacement_size = nw_utf8_spell(to, replacement).size, copied = 0;
    for (int64_t at = 0; at < text.size;) {
        int64_t start = at;
        if (nw_utf8_next(text.bytes, &at) != from)
            continue;
        NW_TRY(nw_buffer_append(out, text.bytes + copied, start - copied));
        NW_TRY(nw_buffer_append(out, replacement, replacement_size));
        copied = at;
    }
    return nw_buffer_append(out, text.bytes + copied, text.size - copied);
}

int64_t nw_utf8_valid_size(nw_text text)
{
    int64_t at = 0;
    while (at < text.size) {
        uint64_t eight = UINT64_MAX;
        if (text.size - at >= 8)
            memcpy(&eight, text.bytes + at, 8);
        int32_t character;
        int64_t size = 8;
        if (eight & 0x8080808080808080ULL)
            size = utf8proc_iterate((const uint8_t *)text.bytes + at, text.size - at, &character);
        if (size <= 0)
            break;
        at += size;
    }
    return at;
}

int64_t nw_utf8_length(nw_text text)
{
    int64_t length = 0;
    for (int64_t at = 0; at < text.size; at++)
        length += !nw_utf8_is_trailing(text.bytes[at]);
    return length;
}

bool nw_is_space(int32_t character)
{
    if (character <= 0x85)
        return character == ' ' || character == 0x85 || (character >= '\t' && character <= '\r');
    utf8proc_category_t category = utf8proc_category(character);
    return category >= UTF8PROC_CATEGORY_ZS && category <= UTF8PROC_CATEGORY_ZP;
}

bool nw_is_word_character(int32_t character)
{
    utf8proc_category_t category = utf8proc_category(character);
    bool is_joiner = character == 0x200C || character == 0x200D;
    return (category >= UTF8PROC_CATEGORY_LU && category <= UTF8PROC_CATEGORY_NL) ||
           category == UTF8PROC_CATEGORY_PC || is_joiner;
}

bool nw_is_printable(int32_t character)
{
    utf8proc_category_t category = utf8proc_category(character);
    return (category >= UTF8PROC_CATEGORY_LU && category <= UTF8PROC_CATEGORY_SO) || character == ' ';
}

int64_t nw_skip_space(nw_text text, int64_t at)
{
    for (int64_t next = at; at < text.size && nw_is_space(nw_utf8_next(text.bytes, &next));)
        at = next;
    return at;
}

int64_t nw_skip_space_back(nw_text text, int64_t at)
{
    for (int64_t previous = at; at > 0 && nw_is_space(nw_utf8_previous(text.bytes, &previous));)
        at = previous;
    return at;
}

typedef struct {
    int32_t *characters;
    int64_t count, capacity;
} character_list;

static int combining_class(int32_t character)
{
    return utf8proc_get_property(character)->combining_class;
}

/* A stable counting sort. utf8proc's own ordering is quadratic in the length of a run of marks. */
static nw_status order_marks(int32_t *marks, int64_t count)
{
    int32_t *ordered = malloc((size_t)count * sizeof *ordered);
    if (!ordered)
        return nw_fail(NW_FAILED, "out of memory while normalizing text");
    int64_t starts[257] = {0};
    for (int64_t i = 0; i < count; i++)
        starts[combining_class(marks[i]) + 1]++;
    for (int i = 1; i < 257; i++)
        starts[i] += starts[i - 1];
    for (int64_t i = 0; i < count; i++)
        ordered[starts[combining_class(marks[i])]++] = marks[i];
    memcpy(marks, ordered, (size_t)count * sizeof *ordered);
    free(ordered);
    return NW_OK;
}

static nw_status recompose(nw_text text, character_list *list, nw_buffer *out)
{
    list->count = 0;
    for (int64_t at = 0; at < text.size;) {
        NW_TRY(NW_RESERVE(list, characters, list->count + LONGEST_DECOMPOSITION + 1));
        list->count += utf8proc_decompose_char(nw_utf8_next(text.bytes, &at), list->characters + list->count,
                                               LONGEST_DECOMPOSITION, nfc_options, NULL);
    }
    for (int64_t start = 0, end = 0; start < list->count; start = ++end) {
        while (end < list->count && combining_class(list->characters[end]) != 0)
            end++;
        if (end - start > 1)
            NW_TRY(order_marks(list->characters + start, end - start));
    }
    int64_t size = utf8proc_reencode(list->characters, list->count, nfc_options);
    return nw_buffer_append(out, (const char *)list->characters, size);
}

nw_status nw_nfc(nw_text text, nw_buffer *out)
{
    character_list list = {0};
    nw_status status = NW_OK;
    int64_t copied = 0;
    for (int64_t at = 0; at < text.size && status == NW_OK; at++) {
        if ((uint8_t)text.bytes[at] < FIRST_COMBINING_LEAD)
            continue;
        int64_t start = at;
        if (start > 0)
            nw_utf8_previous(text.bytes, &start);
        while (at < text.size && (uint8_t)text.bytes[at] >= FIRST_COMBINING_LEAD)
            nw_utf8_next(text.bytes, &at);
        status = nw_buffer_append(out, text.bytes + copied, start - copied);
        if (status == NW_OK)
            status = recompose(nw_text_slice(text, start, at), &list, out);
        copied = at;
    }
    free(list.characters);
    return status == NW_OK ? nw_buffer_append(out, text.bytes + copied, text.size - copied) : status;
}

bool nw_nfc_leaves_alone(int32_t character)
{
    if (character < FIRST_COMBINING)
        return true;
    utf8proc_category_t category = utf8proc_category(character);
    bool is_mark = category >= UTF8PROC_CATEGORY_MN && category <= UTF8PROC_CATEGORY_ME;
    bool is_jamo = character >= 0x1100 && character <= 0x11FF;
    if (is_mark || is_jamo)
        return false;
    int32_t parts[LONGEST_DECOMPOSITION];
    int64_t count = utf8proc_decompose_char(character, parts, LONGEST_DECOMPOSITION, nfc_options, NULL);
    return utf8proc_normalize_utf32(parts, count, nfc_options) == 1 && parts[0] == character;
}
