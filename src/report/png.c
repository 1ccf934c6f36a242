#include "report/png.h"

#include <math.h>
#include <string.h>
#include <zlib.h>

#include "base/memory.h"
#include "base/numbers.h"

/* More shades would only make the page larger. */
enum { SHADES = 64, FRAME_BYTES = 128 };

static uint8_t *put_number(uint8_t *at, uint32_t number)
{
    for (int shift = 24; shift >= 0; shift -= 8)
        *at++ = (uint8_t)(number >> shift);
    return at;
}

static uint8_t *put_chunk(uint8_t *at, const char *type, const uint8_t *data, uint32_t size)
{
    at = put_number(at, size);
    memcpy(at, type, 4);
    memcpy(at + 4, data, size);
    return put_number(at + 4 + size, (uint32_t)crc32(0, at, size + 4));
}

static void fill_palette(uint8_t *palette)
{
    static const uint8_t stops[][3] = {
        {255, 255, 255}, {205, 228, 245}, {98, 168, 224}, {27, 92, 184}, {8, 22, 74}};
    enum { SPANS = NW_COUNT(stops) - 1 };
    for (int shade = 0; shade < SHADES; shade++) {
        double place = (double)shade * SPANS / (SHADES - 1);
        int64_t stop = nw_min((int64_t)place, SPANS - 1);
        for (int channel = 0; channel < 3; channel++)
            *palette++ =
                (uint8_t)lround(stops[stop][channel] +
                                (place - (double)stop) * (stops[stop + 1][channel] - stops[stop][channel]));
    }
}

static void write_base64(FILE *page, const uint8_t *bytes, int64_t size)
{
    static const char digits[] = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    for (int64_t at = 0; at < size; at += 3) {
        uint32_t word = 0;
        for (int i = 0; i < 3; i++)
            word = word << 8 | (at + i < size ? bytes[at + i] : 0);
        for (int i = 0; i < 4; i++)
            fputc(at + i <= size ? digits[word >> (18 - 6 * i) & 63] : '=', page);
    }
}

static nw_status write_png(FILE *page, const float *shades, int width, int height, nw_pool *pool)
{
    /* Each line starts with a zero, for no filter. */
    int64_t line = width + 1, size = line * height;
    uLongf packed_size = compressBound((uLong)size);
    uint8_t *pixels = NW_NEW(pool, uint8_t, size), *packed = NW_NEW(pool, uint8_t, (int64_t)packed_size);
    uint8_t *file = NW_NEW(pool, uint8_t, (int64_t)packed_size + 3 * SHADES + FRAME_BYTES);
    NW_TRY(nw_pool_status(pool));
    for (int64_t y = 0; y < height; y++)
        for (int64_t x = 0; x < width; x++)
            pixels[y * line + 1 + x] =
                (uint8_t)lroundf(fminf(fmaxf(shades[y * width + x], 0), 1) * (SHADES - 1));
    if (compress(packed, &packed_size, pixels, (uLong)size) != Z_OK)
        return nw_fail(NW_FAILED, "out of memory while compressing a picture");

    static const uint8_t signature[] = {0x89, 'P', 'N', 'G', '\r', '\n', 0x1A, '\n'};
    uint8_t header[13] = {[8] = 8 /* bits a pixel */, [9] = 3 /* from a palette */}, palette[3 * SHADES];
    put_number(put_number(header, (uint32_t)width), (uint32_t)height);
    fill_palette(palette);
    memcpy(file, signature, sizeof signature);
    uint8_t *end = put_chunk(file + sizeof signature, "IHDR", header, sizeof header);
    end = put_chunk(end, "PLTE", palette, sizeof palette);
    end = put_chunk(end, "IDAT", packed, (uint32_t)packed_size);
    end = put_chunk(end, "IEND", packed, 0);
    fputs("data:image/png;base64,", page);
    write_base64(page, file, end - file);
    return NW_OK;
}

nw_status nw_png_address(FILE *page, const float *shades, int width, int height)
{
    nw_pool pool = {0};
    nw_status status = write_png(page, shades, width, height, &pool);
    nw_pool_free(&pool);
    return status;
}
