/* UTF-8 and the character properties that tokenizers need. Text must be valid unless a call says otherwise.
 */
#pragma once

#include <string.h>

#include "parse/buffer.h"

#define NW_BYTE_ORDER_MARK "\xEF\xBB\xBF"

/* Borrowed bytes. */
typedef struct {
    const char *bytes;
    int64_t size;
} nw_text;

static inline nw_text nw_text_of(const char *string)
{
    return (nw_text){string, (int64_t)strlen(string)};
}

static inline nw_text nw_text_slice(nw_text text, int64_t start, int64_t end)
{
    return (nw_text){text.bytes + start, end - start};
}

static inline bool nw_text_equal(nw_text one, nw_text other)
{
    return one.size == other.size && (one.size == 0 || memcmp(one.bytes, other.bytes, (size_t)one.size) == 0);
}

static inline nw_text nw_buffer_text(const nw_buffer *buffer)
{
    return (nw_text){buffer->bytes, buffer->size};
}

static inline bool nw_utf8_is_trailing(char byte)
{
    return ((uint8_t)byte & 0xC0) == 0x80;
}

/* The character at *at, which moves past it. */
static inline int32_t nw_utf8_next(const char *bytes, int64_t *at)
{
    int32_t character = (uint8_t)bytes[(*at)++];
    if (character < 0x80)
        return character;
    int trailing = 1 + (character >= 0xE0) + (character >= 0xF0);
    character &= 0x3F >> trailing;
    while (trailing-- > 0)
        character = character << 6 | (bytes[(*at)++] & 0x3F);
    return character;
}

static inline int32_t nw_utf8_at(const char *bytes, int64_t at)
{
    return nw_utf8_next(bytes, &at);
}

/* The character that ends at *at, which moves to its start. */
static inline int32_t nw_utf8_previous(const char *bytes, int64_t *at)
{
    do
        --*at;
    while (nw_utf8_is_trailing(bytes[*at]));
    return nw_utf8_at(bytes, *at);
}

static inline int32_t nw_utf8_before(const char *bytes, int64_t at)
{
    return nw_utf8_previous(bytes, &at);
}

/* Spells a character in `bytes`. */
nw_text nw_utf8_spell(int32_t character, char bytes[4]);
nw_status nw_utf8_append(nw_buffer *buffer, int32_t character);
/* Appends `text` with every `from` changed to `to`. */
nw_status nw_utf8_replace(nw_text text, int32_t from, int32_t to, nw_buffer *out);

/* For any bytes: the length of the longest start that is whole, valid characters. */
int64_t nw_utf8_valid_size(nw_text text);
int64_t nw_utf8_length(nw_text text);

/* Unicode's White_Space, and what a regular expression means by \w. */
bool nw_is_space(int32_t character);
bool nw_is_word_character(int32_t character);
/* A letter, mark, number, punctuation or symbol, or the ASCII space. */
bool nw_is_printable(int32_t character);

/* Where the white space that starts at `at` ends, and where that which ends at `at` starts. */
int64_t nw_skip_space(nw_text text, int64_t at);
int64_t nw_skip_space_back(nw_text text, int64_t at);

/* Appends the text in Normalization Form C. */
nw_status nw_nfc(nw_text text, nw_buffer *out);
/* True if NFC neither rewrites this character nor joins it to the one before. */
bool nw_nfc_leaves_alone(int32_t character);
