/* The bytes of a file or a pipe, decompressed if they are gzip or zstd. */
#pragma once

#include "parse/buffer.h"

typedef struct nw_byte_stream nw_byte_stream;

/* `path` is borrowed. *opened is to be closed even after a failure. */
nw_status nw_byte_stream_open(const char *path, nw_byte_stream **opened);
void nw_byte_stream_close(nw_byte_stream *stream);

/* Appends `size` bytes, or fewer at the end. */
nw_status nw_byte_stream_read(nw_byte_stream *stream, int64_t size, nw_buffer *out);
/* Bytes of the file itself that have been used. */
int64_t nw_byte_stream_position(const nw_byte_stream *stream);
