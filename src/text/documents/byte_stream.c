#include "text/documents/byte_stream.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <zlib.h>
#include <zstd.h>

#include "base/memory.h"
#include "base/numbers.h"

enum { INPUT_BYTES = 1 << 16, MAX_RATIO = 1000, RATIO_GRACE_BYTES = 8 << 20 };

struct nw_byte_stream {
    const char *path;
    FILE *file;
    ZSTD_DStream *zstd;
    z_stream gzip;
    bool is_gzip, is_inside_frame;
    int64_t used, produced;
    ZSTD_inBuffer pending; /* what is left of `input` */
    uint8_t input[INPUT_BYTES];
};

static nw_status refill(nw_byte_stream *stream)
{
    size_t size = fread(stream->input, 1, INPUT_BYTES, stream->file);
    stream->pending = (ZSTD_inBuffer){stream->input, size, 0};
    if (!ferror(stream->file))
        return NW_OK;
    if (errno == EISDIR)
        return nw_fail(NW_BAD_INPUT, "%s: this is a folder; name the files in it", stream->path);
    return nw_fail(NW_FAILED, "%s: cannot read it: %s", stream->path, strerror(errno));
}

nw_status nw_byte_stream_open(const char *path, nw_byte_stream **opened)
{
    nw_byte_stream *stream = *opened = nw_alloc(1, sizeof *stream);
    if (!stream)
        return NW_FAILED;
    stream->path = path;
    stream->file = fopen(path, "rbe");
    if (!stream->file)
        return nw_fail(NW_BAD_INPUT, "%s: cannot open it: %s", path, strerror(errno));
    NW_TRY(refill(stream));
    const uint8_t *magic = stream->input;
    bool is_skippable_frame = (magic[0] & 0xF0) == 0x50 && memcmp(magic + 1, "\x2A\x4D\x18", 3) == 0;
    if (is_skippable_frame || memcmp(magic, "\x28\xB5\x2F\xFD", 4) == 0) {
        stream->zstd = ZSTD_createDStream();
        if (!stream->zstd)
            return nw_fail(NW_FAILED, "%s: out of memory for zstd", path);
    } else if (memcmp(magic, "\x1F\x8B", 2) == 0) {
        stream->is_gzip = inflateInit2(&stream->gzip, 16 + MAX_WBITS) == Z_OK;
        if (!stream->is_gzip)
            return nw_fail(NW_FAILED, "%s: out of memory for gzip", path);
    }
    return NW_OK;
}

void nw_byte_stream_close(nw_byte_stream *stream)
{
    if (!stream)
        return;
    if (stream->file)
        fclose(stream->file);
    if (stream->is_gzip)
        inflateEnd(&stream->gzip);
    ZSTD_freeDStream(stream->zstd);
    nw_free(stream);
}

static nw_status refuse_damage(const nw_byte_stream *stream, const char *cause)
{
    return nw_fail(NW_BAD_INPUT,
                   "%s: cannot decompress it as %s (%s); fetch it again, or decompress it first",
                   stream->path, stream->is_gzip ? "gzip" : "zstd", cause);
}

static nw_status step_gzip(nw_byte_stream *stream, ZSTD_outBuffer *output)
{
    ZSTD_inBuffer *pending = &stream->pending;
    /* Tape archivers pad with zeros after the last member. */
    while (!stream->is_inside_frame && pending->pos < pending->size && stream->input[pending->pos] == 0)
        pending->pos++;
    if (!stream->is_inside_frame && pending->pos == pending->size)
        return NW_OK;
    z_stream *gzip = &stream->gzip;
    gzip->next_in = stream->input + pending->pos;
    gzip->avail_in = (uInt)(pending->size - pending->pos);
    gzip->next_out = (Bytef *)output->dst + output->pos;
    gzip->avail_out = (uInt)(output->size - output->pos);
    int result = inflate(gzip, Z_NO_FLUSH);
    pending->pos = pending->size - gzip->avail_in;
    output->pos = output->size - gzip->avail_out;
    stream->is_inside_frame = result != Z_STREAM_END;
    if (result == Z_STREAM_END)
        result = inflateReset(gzip);
    if (result != Z_OK && result != Z_BUF_ERROR)
        return refuse_damage(stream, gzip->msg ? gzip->msg : zError(result));
    return NW_OK;
}

static nw_status step(nw_byte_stream *stream, ZSTD_outBuffer *output)
{
    ZSTD_inBuffer *pending = &stream->pending;
    if (stream->is_gzip)
        return step_gzip(stream, output);
    if (stream->zstd) {
        size_t result = ZSTD_decompressStream(stream->zstd, output, pending);
        stream->is_inside_frame = result != 0;
        return ZSTD_isError(result) ? refuse_damage(stream, ZSTD_getErrorName(result)) : NW_OK;
    }
    size_t size =
        (size_t)nw_min((int64_t)(pending->size - pending->pos), (int64_t)(output->size - output->pos));
    memcpy((char *)output->dst + output->pos, stream->input + pending->pos, size);
    pending->pos += size;
    output->pos += size;
    return NW_OK;
}

nw_status nw_byte_stream_read(nw_byte_stream *stream, int64_t size, nw_buffer *out)
{
    NW_TRY(NW_RESERVE(out, bytes, out->size + size + 1));
    ZSTD_outBuffer output = {out->bytes + out->size, (size_t)size, 0};
    while (output.pos < output.size) {
        if (stream->pending.pos == stream->pending.size)
            NW_TRY(refill(stream));
        bool is_drained = stream->pending.size == 0;
        if (is_drained && !stream->is_inside_frame)
            break;
        size_t used = stream->pending.pos, produced = output.pos;
        NW_TRY(step(stream, &output));
        stream->used += (int64_t)(stream->pending.pos - used);
        if (is_drained && stream->is_inside_frame && output.pos == produced)
            return refuse_damage(stream, "it is cut short");
    }
    out->size += (int64_t)output.pos;
    out->bytes[out->size] = '\0';
    stream->produced += (int64_t)output.pos;
    if (stream->produced > RATIO_GRACE_BYTES && stream->produced / MAX_RATIO > stream->used)
        return nw_fail(
            NW_BAD_INPUT,
            "%s: it expands more than the limit of %d times; if that is meant, decompress it first",
            stream->path, MAX_RATIO);
    return NW_OK;
}

int64_t nw_byte_stream_position(const nw_byte_stream *stream)
{
    return stream->used;
}
