#include "text/parquet/values.h"

#include <inttypes.h>
#include <stdlib.h>

#include "text/parquet/footer.h"

enum {
    PLAIN = 0,
    PLAIN_DICTIONARY = 2,
    DELTA_BINARY_PACKED = 5,
    DELTA_LENGTH_BYTE_ARRAY,
    DELTA_BYTE_ARRAY,
    RLE_DICTIONARY,
    BYTE_STREAM_SPLIT,
};

static int number_bytes(int64_t type)
{
    if (type == NW_PARQUET_INT32 || type == NW_PARQUET_FLOAT)
        return 4;
    return type == NW_PARQUET_INT64 || type == NW_PARQUET_DOUBLE ? 8 : 0;
}

bool nw_parquet_decodes(int64_t type)
{
    return type == NW_PARQUET_BYTES || number_bytes(type) > 0;
}

void nw_parquet_values_free(nw_parquet_values *values)
{
    free(values->dictionary.starts);
    free(values->previous.bytes);
}

static double number_of(int64_t type, uint64_t bits)
{
    union {
        uint32_t bits;
        float number;
    } narrow = {(uint32_t)bits};
    union {
        uint64_t bits;
        double number;
    } wide = {bits};
    if (type == NW_PARQUET_FLOAT || type == NW_PARQUET_DOUBLE)
        return type == NW_PARQUET_FLOAT ? narrow.number : wide.number;
    return type == NW_PARQUET_INT32 ? (int32_t)narrow.bits : (double)(int64_t)bits;
}

static nw_status checked(bool is_sound)
{
    return is_sound ? NW_OK : nw_parquet_damage("a page's values are malformed or too few");
}

static bool take_plain(int64_t type, nw_text *rest, nw_parquet_value *value)
{
    if (type == NW_PARQUET_BYTES)
        return nw_take_counted(rest, &value->bytes);
    uint64_t bits;
    if (!nw_take_fixed(rest, number_bytes(type), &bits))
        return false;
    value->number = number_of(type, bits);
    return true;
}

static nw_status refuse_encoding(int64_t encoding)
{
    return nw_fail(NW_BAD_INPUT,
                   "a page has Parquet's encoding %" PRId64 ", which nowag does not read for its type; write "
                   "the file again with the default encodings",
                   encoding);
}

nw_status nw_parquet_set_dictionary(nw_parquet_values *values, int64_t encoding, nw_text bytes, int64_t count)
{
    if (encoding != PLAIN && encoding != PLAIN_DICTIONARY)
        return refuse_encoding(encoding);
    values->dictionary.bytes = bytes;
    values->dictionary.count = 0;
    for (nw_text rest = bytes; values->dictionary.count < count;) {
        nw_parquet_value value;
        NW_TRY(NW_RESERVE(&values->dictionary, starts, values->dictionary.count + 1));
        values->dictionary.starts[values->dictionary.count++] = (uint32_t)(bytes.size - rest.size);
        NW_TRY(checked(take_plain(values->type, &rest, &value)));
    }
    return NW_OK;
}

nw_status nw_parquet_set_page(nw_parquet_values *values, int64_t encoding, nw_text bytes)
{
    bool is_text = values->type == NW_PARQUET_BYTES;
    bool is_integer = values->type == NW_PARQUET_INT32 || values->type == NW_PARQUET_INT64;
    /* A page of nulls need not have its encoding's header. */
    values->encoding = bytes.size == 0 ? PLAIN : encoding == PLAIN_DICTIONARY ? RLE_DICTIONARY : encoding;
    values->rest = bytes;
    values->used = values->previous.size = 0;
    if (values->encoding == PLAIN)
        return NW_OK;
    if (values->encoding == RLE_DICTIONARY) {
        values->indices =
            (nw_runs){.rest = nw_text_slice(bytes, 1, bytes.size), .width = (uint8_t)*bytes.bytes};
        return checked(values->indices.width <= 32);
    }
    if (encoding == BYTE_STREAM_SPLIT && !is_text)
        return checked(bytes.size % number_bytes(values->type) == 0);
    if (encoding == DELTA_BYTE_ARRAY && is_text)
        return checked(nw_deltas_open(&values->prefixes, &values->rest) &&
                       nw_deltas_open(&values->deltas, &values->rest));
    if ((encoding == DELTA_BINARY_PACKED && is_integer) || (encoding == DELTA_LENGTH_BYTE_ARRAY && is_text))
        return checked(nw_deltas_open(&values->deltas, &values->rest));
    return refuse_encoding(encoding);
}

static bool take_indexed(nw_parquet_values *values, nw_parquet_value *value)
{
    uint64_t index;
    if (!nw_runs_next(&values->indices, &index) || index >= (uint64_t)values->dictionary.count)
        return false;
    nw_text all = values->dictionary.bytes,
            rest = nw_text_slice(all, values->dictionary.starts[index], all.size);
    return take_plain(values->type, &rest, value);
}

static bool take_split(nw_parquet_values *values, nw_parquet_value *value)
{
    int size = number_bytes(values->type);
    int64_t count = values->rest.size / size;
    if (values->used == count)
        return false;
    uint64_t bits = 0;
    for (int i = 0; i < size; i++)
        bits |= (uint64_t)(uint8_t)values->rest.bytes[i * count + values->used] << 8 * i;
    values->used++;
    value->number = number_of(values->type, bits);
    return true;
}

static nw_status take_delta(nw_parquet_values *values, nw_parquet_value *value)
{
    uint64_t number, shared;
    NW_TRY(checked(nw_deltas_next(&values->deltas, &number)));
    if (values->encoding == DELTA_BINARY_PACKED) {
        value->number = number_of(values->type, number);
        return NW_OK;
    }
    NW_TRY(checked(nw_take_bytes(&values->rest, (uint32_t)number, &value->bytes)));
    if (values->encoding == DELTA_LENGTH_BYTE_ARRAY)
        return NW_OK;
    NW_TRY(checked(nw_deltas_next(&values->prefixes, &shared) && (uint32_t)shared <= values->previous.size));
    values->previous.size = (uint32_t)shared;
    NW_TRY(nw_buffer_append(&values->previous, value->bytes.bytes, value->bytes.size));
    value->bytes = nw_buffer_text(&values->previous);
    return NW_OK;
}

nw_status nw_parquet_next_value(nw_parquet_values *values, nw_parquet_value *value)
{
    switch (values->encoding) {
    case PLAIN:
        return checked(take_plain(values->type, &values->rest, value));
    case RLE_DICTIONARY:
        return checked(take_indexed(values, value));
    case BYTE_STREAM_SPLIT:
        return checked(take_split(values, value));
    default:
        return take_delta(values, value);
    }
}
