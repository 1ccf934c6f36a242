/* From bytes as people save them to clean text: UTF-8 with LF endings, no byte-order mark and no NUL. */
#pragma once

#include <iconv.h>

#include "parse/unicode.h"

/* A whole small file. `encoding` is a name that iconv knows, or NULL to detect UTF-8, UTF-16 and UTF-32; a
 * byte-order mark overrules it. `file_name` is for messages. *text is NUL-terminated and for free(). */
nw_status nw_decode_bytes(const char *bytes, int64_t size, const char *encoding, const char *file_name,
                          char **text, int64_t *text_size);

/* The same, piece by piece. Start from zeros and the first three fields. */
typedef struct {
    const char *encoding, *file_name;
    bool suggest_option; /* the user can name this file's encoding with --encoding */
    bool has_started, converts, after_carriage_return;
    iconv_t converter;
    int64_t offset; /* bytes taken so far */
    int64_t lines;  /* line ends given so far */
    nw_buffer converted;
} nw_decoder;

/* Appends text to `out`, and says how many bytes it took; the rest, part of a character, must come again. The
 * encoding is told from the first piece, which should be some kilobytes or the whole file. */
nw_status nw_decoder_feed(nw_decoder *decoder, nw_text bytes, bool is_last, nw_buffer *out, int64_t *taken);
void nw_decoder_close(nw_decoder *decoder);
