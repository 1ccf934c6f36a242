#include "parse/charset.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "base/numbers.h"

enum { SAMPLE_BYTES = 4096 };

static const char *marked_encoding(nw_text bytes)
{
    static const struct {
        nw_text mark;
        const char *encoding;
    } marks[] = {
        {{NW_BYTE_ORDER_MARK, 3}, "UTF-8"}, {{"\xFF\xFE\0\0", 4}, "UTF-32LE"},
        {{"\0\0\xFE\xFF", 4}, "UTF-32BE"},  {{"\xFF\xFE", 2}, "UTF-16LE"},
        {{"\xFE\xFF", 2}, "UTF-16BE"},      {{"\x84\x31\x95\x33", 4}, "GB18030"},
    };
    for (size_t i = 0; i < NW_COUNT(marks); i++)
        if (bytes.size >= marks[i].mark.size &&
            memcmp(bytes.bytes, marks[i].mark.bytes, (size_t)marks[i].mark.size) == 0)
            return marks[i].encoding;
    return NULL;
}

/* Without a mark, the wide encodings show by where their zero bytes fall. */
static const char *guess_encoding(nw_text bytes)
{
    int64_t size = nw_min(bytes.size, SAMPLE_BYTES), zeros[4] = {0};
    if (size > 4)
        size -= size % 4;
    for (int64_t at = 0; at < size; at++)
        zeros[at % 4] += bytes.bytes[at] == 0;
    int64_t quads = size / 4, even = zeros[0] + zeros[2], odd = zeros[1] + zeros[3];
    if (quads > 0 && zeros[3] == quads && 2 * zeros[2] >= quads && zeros[0] < quads)
        return "UTF-32LE";
    if (quads > 0 && zeros[0] == quads && 2 * zeros[1] >= quads && zeros[3] < quads)
        return "UTF-32BE";
    /* One stray NUL in a short file is no evidence. */
    int64_t enough = size == 2 ? 1 : nw_max(2, size / 32);
    if (odd >= enough && odd > 8 * even)
        return "UTF-16LE";
    return even >= enough && even > 8 * odd ? "UTF-16BE" : "UTF-8";
}

static bool is_utf8(const char *encoding)
{
    return strcasecmp(encoding, "utf-8") == 0 || strcasecmp(encoding, "utf8") == 0 ||
           strcasecmp(encoding, "utf-8-sig") == 0;
}

static bool open_converter(nw_decoder *decoder, const char *name)
{
    decoder->converter = iconv_open("UTF-8", name);
    decoder->converts = (intptr_t)decoder->converter != -1;
    return decoder->converts;
}

/* Python's names differ from iconv's by their hyphens: latin-1, utf-16-le, euc_jp, mac_roman. */
static bool open_converter_loosely(nw_decoder *decoder, const char *name)
{
    char bare[64];
    size_t size = 0;
    for (const char *at = name; *at && size + 1 < sizeof bare; at++)
        if (*at != '-' && *at != '_')
            bare[size++] = *at;
    bare[size] = '\0';
    if (size == 0 || strchr(name, '/'))
        return false;
    return open_converter(decoder, name) ||
           open_converter(decoder, strcasecmp(bare, "macroman") == 0 ? "MACINTOSH" : bare);
}

static nw_status start(nw_decoder *decoder, nw_text bytes)
{
    decoder->has_started = true;
    const char *marked = marked_encoding(bytes);
    if (marked || !decoder->encoding)
        decoder->encoding = marked ? marked : guess_encoding(bytes);
    if (is_utf8(decoder->encoding) || open_converter_loosely(decoder, decoder->encoding))
        return NW_OK;
    return nw_fail(NW_BAD_INPUT,
                   "%s: the encoding \"%s\" is unknown; `iconv -l` lists those that --encoding takes",
                   decoder->file_name, decoder->encoding);
}

/* Stops at the first byte that is bad or is part of an unfinished character. */
static nw_status convert(nw_decoder *decoder, nw_text bytes, int64_t *taken, bool *is_bad)
{
    nw_buffer *out = &decoder->converted;
    char *input = (char *)bytes.bytes;
    size_t input_left = (size_t)bytes.size;
    int error = E2BIG;
    out->size = 0;
    while (error == E2BIG) {
        NW_TRY(nw_grow((void *)&out->bytes, &out->capacity, out->size + 2 * (int64_t)input_left + 64, 1));
        char *output = out->bytes + out->size;
        size_t room = (size_t)(out->capacity - out->size);
        /* With no input, iconv gives up a character that it has held back in case an accent followed. */
        char **source = bytes.size > 0 ? &input : NULL;
        error = iconv(decoder->converter, source, &input_left, &output, &room) == (size_t)-1 ? errno : 0;
        out->size = output - out->bytes;
    }
    *taken = bytes.size - (int64_t)input_left;
    *is_bad = error == EILSEQ || nw_utf8_valid_size(nw_buffer_text(out)) < out->size;
    return NW_OK;
}

static nw_status append_lines(nw_decoder *decoder, nw_text text, nw_buffer *out)
{
    while (decoder->offset == 0 && text.size >= 3 && memcmp(text.bytes, NW_BYTE_ORDER_MARK, 3) == 0)
        text = nw_text_slice(text, 3, text.size);
    int64_t first = out->size;
    NW_TRY(nw_buffer_append(out, "", 0));
    for (int64_t at = 0; at < text.size;) {
        at += decoder->after_carriage_return && text.bytes[at] == '\n';
        const char *found = memchr(text.bytes + at, '\r', (size_t)(text.size - at));
        int64_t end = found ? found - text.bytes + 1 : text.size;
        NW_TRY(nw_buffer_append(out, text.bytes + at, end - at));
        if (found)
            out->bytes[out->size - 1] = '\n';
        decoder->after_carriage_return = found != NULL;
        at = end;
    }
    for (const char *at = out->bytes + first; (at = strchr(at, '\n')) != NULL; at++)
        decoder->lines++;
    return NW_OK;
}

static nw_status refuse(const nw_decoder *decoder, int64_t at, bool is_nul)
{
    return nw_fail(NW_BAD_INPUT, "%s: line %" PRId64 " %s %s text (byte offset %" PRId64 "); %s",
                   decoder->file_name, decoder->lines + 1, is_nul ? "holds a NUL, so this is not" : "is not",
                   decoder->encoding, decoder->offset + at,
                   decoder->suggest_option
                       ? "name the file's encoding, as in --encoding windows-1252, or save it as UTF-8"
                       : "save the file as UTF-8");
}

nw_status nw_decoder_feed(nw_decoder *decoder, nw_text bytes, bool is_last, nw_buffer *out, int64_t *taken)
{
    if (!decoder->has_started)
        NW_TRY(start(decoder, bytes));
    nw_text text;
    bool is_bad;
    if (decoder->converts) {
        NW_TRY(convert(decoder, bytes, taken, &is_bad));
        text = nw_buffer_text(&decoder->converted);
    } else {
        *taken = nw_utf8_valid_size(bytes);
        text = nw_text_slice(bytes, 0, *taken);
        is_bad = bytes.size - *taken > 3;
    }
    const char *nul = memchr(text.bytes, 0, (size_t)text.size);
    NW_TRY(append_lines(decoder, text, out));
    if (nul)
        return refuse(decoder, decoder->converts ? 0 : nul - text.bytes, true);
    if (is_bad || (is_last && *taken < bytes.size))
        return refuse(decoder, *taken, false);
    decoder->offset += *taken;
    if (!is_last || !decoder->converts)
        return NW_OK;
    NW_TRY(convert(decoder, (nw_text){"", 0}, &(int64_t){0}, &is_bad));
    return append_lines(decoder, nw_buffer_text(&decoder->converted), out);
}

void nw_decoder_close(nw_decoder *decoder)
{
    if (decoder->converts)
        iconv_close(decoder->converter);
    free(decoder->converted.bytes);
    *decoder = (nw_decoder){0};
}

nw_status nw_decode_bytes(const char *bytes, int64_t size, const char *encoding, const char *file_name,
                          char **text, int64_t *text_size)
{
    nw_decoder decoder = {.encoding = encoding, .file_name = file_name};
    nw_buffer out = {0};
    int64_t taken;
    nw_status status = nw_decoder_feed(&decoder, (nw_text){size > 0 ? bytes : "", size}, true, &out, &taken);
    nw_decoder_close(&decoder);
    if (status != NW_OK) {
        free(out.bytes);
        out = (nw_buffer){0};
    }
    *text = out.bytes;
    *text_size = out.size;
    return status;
}
