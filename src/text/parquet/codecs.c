#include "text/parquet/codecs.h"

#include <zlib.h>
#include <zstd.h>

#include "base/numbers.h"
#include "text/parquet/bytes.h"
#include "text/parquet/thrift.h"

enum { STEP_BYTES = 1 << 20 };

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

static nw_status put_literal(page_output *out, nw_text *packed, uint64_t size)
{
    nw_text literal;
    if (!nw_take_bytes(packed, size, &literal))
        return refuse_page();
    NW_TRY(make_room(out, size));
    memcpy(out->buffer->bytes + out->buffer->size, literal.bytes, size);
    out->buffer->size += literal.size;
    return NW_OK;
}

static nw_status put_copy(page_output *out, uint64_t distance, uint64_t size)
{
    if (distance == 0 || distance > (uint64_t)(out->buffer->size - out->start))
        return refuse_page();
    NW_TRY(make_room(out, size));
    char *to = out->buffer->bytes + out->buffer->size;
    const char *from = to - distance;
    /* A copy may run into its own output. */
    for (uint64_t i = 0; i < size; i++)
        to[i] = from[i];
    out->buffer->size += (int64_t)size;
    return NW_OK;
}

static nw_status unpack_plain(nw_text packed, page_output *out)
{
    return put_literal(out, &packed, (uint64_t)packed.size);
}

static nw_status unpack_snappy(nw_text packed, page_output *out)
{
    uint64_t size, tag, distance;
    if (!nw_take_varint(&packed, &size) || size != (uint64_t)(out->end - out->start))
        return refuse_page();
    while (nw_take_fixed(&packed, 1, &tag)) {
        int kind = (int)(tag & 3);
        size = tag >> 2;
        if (kind == 0 && (size < 60 || nw_take_fixed(&packed, (int)size - 59, &size)))
            NW_TRY(put_literal(out, &packed, size + 1));
        else if (kind == 1 && nw_take_fixed(&packed, 1, &distance))
            NW_TRY(put_copy(out, size >> 3 << 8 | distance, (size & 7) + 4));
        else if (kind >= 2 && nw_take_fixed(&packed, kind == 2 ? 2 : 4, &distance))
            NW_TRY(put_copy(out, distance, size + 1));
        else
            return refuse_page();
    }
    return NW_OK;
}

static uint64_t lz4_length(nw_text *packed, uint64_t nibble)
{
    uint64_t length = nibble, more = 255;
    while (nibble == 15 && more == 255 && nw_take_fixed(packed, 1, &more))
        length += more;
    return length;
}

static nw_status unpack_lz4(nw_text packed, page_output *out)
{
    uint64_t token, distance;
    while (nw_take_fixed(&packed, 1, &token)) {
        NW_TRY(put_literal(out, &packed, lz4_length(&packed, token >> 4)));
        if (nw_take_fixed(&packed, 2, &distance))
            NW_TRY(put_copy(out, distance, lz4_length(&packed, token & 15) + 4));
    }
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
