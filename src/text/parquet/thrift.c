#include "text/parquet/thrift.h"

#include "base/file.h"
#include "base/numbers.h"

enum { YES = 1, NO, BYTE, I16, I32, I64, DOUBLE, BINARY, LIST, SET, MAP, STRUCT, UUID };
enum { MAX_DEPTH = 16 };

static bool expect(nw_thrift *thrift, bool holds)
{
    if (!holds && thrift->status == NW_OK)
        thrift->status = nw_parquet_damage("its metadata is malformed");
    return thrift->status == NW_OK;
}

static uint8_t next_byte(nw_thrift *thrift)
{
    if (!expect(thrift, thrift->at < thrift->end))
        return 0;
    if (thrift->at < thrift->window_at || thrift->at >= thrift->window_at + thrift->window_size) {
        thrift->window_at = thrift->at;
        thrift->window_size = nw_min(sizeof thrift->window, thrift->end - thrift->at);
        thrift->status = nw_read_at(thrift->input.descriptor, thrift->input.path, thrift->window,
                                    thrift->window_size, thrift->at);
    }
    return thrift->status == NW_OK ? thrift->window[thrift->at++ - thrift->window_at] : 0;
}

static uint64_t next_varint(nw_thrift *thrift)
{
    uint64_t value = 0;
    for (int shift = 0; expect(thrift, shift < 64); shift += 7) {
        uint8_t byte = next_byte(thrift);
        value |= (uint64_t)(byte & 0x7F) << shift;
        if (byte < 0x80)
            return value;
    }
    return 0;
}

static int64_t next_signed(nw_thrift *thrift)
{
    uint64_t value = next_varint(thrift);
    return (int64_t)(value >> 1) ^ -(int64_t)(value & 1);
}

/* Every element takes a byte at least, so no true count is greater than what is left. */
static int64_t bounded(nw_thrift *thrift, uint64_t count)
{
    return expect(thrift, count <= (uint64_t)(thrift->end - thrift->at)) ? (int64_t)count : 0;
}

static int64_t list_header(nw_thrift *thrift, int *type)
{
    uint8_t header = next_byte(thrift);
    *type = header & 15;
    return bounded(thrift, header >> 4 == 15 ? next_varint(thrift) : (uint64_t)header >> 4);
}

bool nw_thrift_next(nw_thrift *thrift, nw_thrift_field *field)
{
    uint8_t header = next_byte(thrift);
    if (header == 0)
        return false;
    field->type = header & 15;
    field->id = header >> 4 ? field->id + (header >> 4) : next_signed(thrift);
    return expect(thrift, field->id >= 0 && field->id <= INT16_MAX);
}

/* A field's header holds a flag, but in a list or a map a flag takes a byte. */
static int as_element(int type)
{
    return type == YES || type == NO ? BYTE : type;
}

static void skip_value(nw_thrift *thrift, int type, int depth)
{
    if (!expect(thrift, depth < MAX_DEPTH && type >= YES && type <= UUID))
        return;
    if (type == BYTE || type == DOUBLE || type == UUID || type == BINARY) {
        uint64_t size = type == BINARY ? next_varint(thrift) : type == BYTE ? 1 : type == DOUBLE ? 8 : 16;
        int64_t step = bounded(thrift, size);
        thrift->at += step;
    } else if (type == LIST || type == SET) {
        int element;
        for (int64_t left = list_header(thrift, &element); left > 0 && thrift->status == NW_OK; left--)
            skip_value(thrift, as_element(element), depth + 1);
    } else if (type == MAP) {
        int64_t left = bounded(thrift, next_varint(thrift));
        for (int types = left > 0 ? next_byte(thrift) : 0; left > 0 && thrift->status == NW_OK; left--) {
            skip_value(thrift, as_element(types >> 4), depth + 1);
            skip_value(thrift, as_element(types & 15), depth + 1);
        }
    } else if (type == STRUCT) {
        for (nw_thrift_field field = {0}; nw_thrift_next(thrift, &field);)
            skip_value(thrift, field.type, depth + 1);
    } else if (type >= I16) {
        next_varint(thrift);
    }
}

void nw_thrift_skip(nw_thrift *thrift, nw_thrift_field field)
{
    skip_value(thrift, field.type, 0);
}

int64_t nw_thrift_integer(nw_thrift *thrift, nw_thrift_field field)
{
    return expect(thrift, field.type >= I16 && field.type <= I64) ? next_signed(thrift) : 0;
}

void nw_thrift_string(nw_thrift *thrift, nw_thrift_field field, char *text, int64_t size)
{
    int64_t length = expect(thrift, field.type == BINARY) ? bounded(thrift, next_varint(thrift)) : 0;
    int64_t kept = nw_min(length, size - 1);
    for (int64_t i = 0; i < kept; i++)
        text[i] = (char)next_byte(thrift);
    text[kept] = '\0';
    thrift->at += length - kept;
}

int64_t nw_thrift_structs(nw_thrift *thrift, nw_thrift_field field)
{
    int element = 0;
    int64_t count = expect(thrift, field.type == LIST) ? list_header(thrift, &element) : 0;
    return expect(thrift, count == 0 || element == STRUCT) ? count : 0;
}

void nw_thrift_numbers(nw_thrift *thrift, nw_thrift_field field, int64_t *numbers, int64_t count)
{
    expect(thrift, field.type == STRUCT);
    for (nw_thrift_field inner = {0}; nw_thrift_next(thrift, &inner);) {
        int64_t number = inner.type != NO;
        if (inner.type >= I16 && inner.type <= I64)
            number = next_signed(thrift);
        else
            nw_thrift_skip(thrift, inner);
        if (inner.id < count)
            numbers[inner.id] = number;
    }
}
