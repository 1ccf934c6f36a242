#include "text/parquet/codecs.h"

#include <lz4.h>
#include <snappy-c.h>
#include <zlib.h>
#include <zstd.h>

#include "base/numbers.h"
#include "text/parquet/thrift.h"

enum { STEP_BYTES = 1 << 20, SNAPPY_GREATEST_RATIO = 22, LZ4_GREATEST_RATIO = 255 };

/* The page is buffer[start, end), once it is whole. */
typedef struct {
    nw_buffer *buffer;
    int64_t start, end;
} page_output;

static nw_status refuse_page(void)
{
    return nw_parquet_damage("a page does not decompress to its stated size");
}

static nw_status make_room(page_output *out, uint64_t size)
{
    if (size > (uint64_t)(out->end - out->buffer->size))
        return refuse_page();
    return NW_RESERVE(out->buffer, bytes, out->buffer->size + (int64_t)size + 1);
}

/* These codecs write a page at once, so a size beyond what the codec can make of its input is refused first.
 */
static nw_status make_whole_room(page_output *out, nw_text packed, int64_t greatest_ratio)
{
    const int64_t size = out->end - out->start;
    return size > packed.size * greatest_ratio ? refuse_page() : make_room(out, (uint64_t)size);
}

static nw_status unpack_plain(nw_text packed, page_output *out)
{
    NW_TRY(make_room(out, (uint64_t)packed.size));
    return nw_buffer_append(out->buffer, packed.bytes, packed.size);
}

static nw_status unpack_snappy(nw_text packed, page_output *out)
{
    NW_TRY(make_whole_room(out, packed, SNAPPY_GREATEST_RATIO));
    size_t size = (size_t)(out->end - out->start);
    if (snappy_uncompress(packed.bytes, (size_t)packed.size, out->buffer->bytes + out->start, &size) !=
        SNAPPY_OK)
        return refuse_page();
    out->buffer->size += (int64_t)size;
    return NW_OK;
}

static nw_status unpack_lz4(nw_text packed, page_output *out)
{
    NW_TRY(make_whole_room(out, packed, LZ4_GREATEST_RATIO));
    const int size = LZ4_decompress_safe(packed.bytes, out->buffer->bytes + out->start, (int)packed.size,
                                         (int)(out->end - out->start));
    if (size < 0)
        return refuse_page();
    out->buffer->size += size;
    return NW_OK;
}

/* Room for a library's next step, with a byte to spare that shows a page longer than it says. */
static nw_status next_room(page_output *out, ZSTD_outBuffer *room)
{
    int64_t size = nw_min(STEP_BYTES, out->end - out->buffer->size);
    if (size < 0)
        return refuse_page();
    NW_TRY(make_room(out, (uint64_t)size));
    *room = (ZSTD_outBuffer){out->buffer->bytes + out->buffer->size, (size_t)size + 1, 0};
    return NW_OK;
}

static nw_status run_gzip(z_stream *gzip, page_output *out)
{
    for (;;) {
        ZSTD_outBuffer room;
        NW_TRY(next_room(out, &room));
        gzip->next_out = room.dst;
        gzip->avail_out = (uInt)room.size;
        int result = inflate(gzip, Z_NO_FLUSH);
        out->buffer->size += (int64_t)(room.size - gzip->avail_out);
        if (result == Z_STREAM_END && gzip->avail_in == 0)
            return NW_OK;
        if ((result == Z_STREAM_END ? inflateReset(gzip) : result) != Z_OK)
            return refuse_page();
    }
}

static nw_status unpack_gzip(nw_text packed, page_output *out)
{
    z_stream gzip = {.next_in = (Bytef *)packed.bytes, .avail_in = (uInt)packed.size};
    if (inflateInit2(&gzip, 32 + MAX_WBITS) != Z_OK)
        return nw_fail(NW_FAILED, "out of memory for gzip");
    nw_status status = run_gzip(&gzip, out);
    inflateEnd(&gzip);
    return status;
}

static nw_status run_zstd(ZSTD_DStream *zstd, ZSTD_inBuffer input, page_output *out)
{
    for (;;) {
        ZSTD_outBuffer room;
        NW_TRY(next_room(out, &room));
        size_t result = ZSTD_decompressStream(zstd, &room, &input);
        out->buffer->size += (int64_t)room.pos;
        if (result == 0 && input.pos == input.size)
            return NW_OK;
        if (ZSTD_isError(result) || (input.pos == input.size && room.pos == 0))
            return refuse_page();
    }
}

static nw_status unpack_zstd(nw_text packed, page_output *out)
{
    ZSTD_DStream *zstd = ZSTD_createDStream();
    if (!zstd)
        return nw_fail(NW_FAILED, "out of memory for zstd");
    nw_status status = run_zstd(zstd, (ZSTD_inBuffer){packed.bytes, (size_t)packed.size, 0}, out);
    ZSTD_freeDStream(zstd);
    return status;
}

nw_status nw_parquet_decompress(int64_t codec, nw_text packed, int64_t size, nw_buffer *out)
{
    static const struct {
        const char *name;
        nw_status (*unpack)(nw_text packed, page_output *out);
    } codecs[] = {
        {"nothing", unpack_plain}, {"Snappy", unpack_snappy}, {"gzip", unpack_gzip}, {"LZO", NULL},
        {"Brotli", NULL},          {"Hadoop's LZ4", NULL},    {"zstd", unpack_zstd}, {"LZ4", unpack_lz4},
    };
    bool is_known = codec >= 0 && codec < (int64_t)NW_COUNT(codecs);
    if (!is_known || !codecs[codec].unpack)
        return nw_fail(NW_BAD_INPUT,
                       "it is compressed with %s, which nowag does not read; write it again: python -c "
                       "\"import pyarrow.parquet as p; p.write_table(p.read_table('FILE'), 'data.parquet')\"",
                       is_known ? codecs[codec].name : "an unknown codec");
    page_output page = {out, out->size, out->size + size};
    NW_TRY(make_room(&page, 0));
    /* A page of nulls may have no bytes at all. */
    if (packed.size > 0)
        NW_TRY(codecs[codec].unpack(packed, &page));
    return out->size == page.end ? NW_OK : refuse_page();
}
