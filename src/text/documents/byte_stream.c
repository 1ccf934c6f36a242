#include "text/documents/byte_stream.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <string.h>
#include <unistd.h>
#include <zlib.h>
#include <zstd.h>

#include "base/memory.h"
#include "base/numbers.h"
#include "base/paths.h"
#include "base/stop.h"

enum { INPUT_BYTES = 1 << 16, MAX_RATIO = 1000, RATIO_GRACE_BYTES = 8 << 20, POLL_MILLISECONDS = 50 };

struct nw_byte_stream {
    const char *path;
    int descriptor;
    ZSTD_DStream *zstd;
    z_stream gzip;
    bool is_gzip, is_inside_frame, has_ended;
    int64_t used, produced;
    ZSTD_inBuffer pending; /* what is left of `input` */
    uint8_t input[INPUT_BYTES];
};

/* A pipe may stall for ever, so the wait for it looks out for a stop. */
static nw_status wait_for_input(const nw_byte_stream *stream)
{
    struct pollfd wanted = {.fd = stream->descriptor, .events = POLLIN};
    while (poll(&wanted, 1, POLL_MILLISECONDS) <= 0)
        NW_TRY(nw_stop_status());
    return NW_OK;
}

static nw_status refill(nw_byte_stream *stream)
{
    stream->pending = (ZSTD_inBuffer){stream->input, 0, 0};
    while (!stream->has_ended && stream->pending.size < INPUT_BYTES) {
        NW_TRY(wait_for_input(stream));
        const ssize_t got = read(stream->descriptor, stream->input + stream->pending.size,
                                 INPUT_BYTES - stream->pending.size);
        if (got < 0 && errno == EISDIR)
            return nw_fail(NW_BAD_INPUT, "%s: this is a folder; name the files in it", stream->path);
        if (got < 0 && errno != EAGAIN && errno != EINTR)
            return nw_fail(NW_FAILED, "%s: cannot read it: %s", stream->path, strerror(errno));
        stream->pending.size += (size_t)nw_max(got, 0);
        stream->has_ended = got == 0;
        /* A pipe may also trickle. */
        NW_TRY(stream->pending.size < INPUT_BYTES && !stream->has_ended ? nw_stop_status() : NW_OK);
    }
    return NW_OK;
}

static nw_status cannot_open(const char *path)
{
    const int error = errno;
    const bool is_descriptor = strncmp(path, "/dev/fd/", 8) == 0 || strncmp(path, "/proc/self/fd/", 14) == 0;
    if (error == ENOENT && is_descriptor)
        return nw_fail(
            NW_BAD_INPUT,
            "%s: cannot open it, since mpirun and srun do not pass a shell's <(...) on to the ranks; "
            "save the text to a file, or give a named pipe (mkfifo)",
            path);
    return nw_fail(nw_status_of_errno(error), "%s: cannot open it: %s", path, strerror(error));
}

nw_status nw_byte_stream_open(const char *path, nw_byte_stream **opened)
{
    nw_byte_stream *stream = *opened = nw_alloc(1, sizeof *stream);
    if (!stream)
        return NW_FAILED;
    stream->path = path;
    stream->descriptor = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    if (stream->descriptor < 0)
        return cannot_open(path);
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
    if (stream->descriptor >= 0)
        close(stream->descriptor);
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
