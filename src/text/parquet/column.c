#include "text/parquet/column.h"

#include <stdlib.h>
#include <zlib.h>

#include "base/file.h"
#include "base/numbers.h"
#include "base/stop.h"
#include "text/parquet/codecs.h"

enum { MAX_PAGE_BYTES = 1 << 30, MAX_RATIO = 1000, RATIO_GRACE_BYTES = 64 << 20 };

/* The ids of the fields of parquet.thrift, and the values of its enums. */
enum { PAGE_TYPE = 1, PAGE_BYTES, PAGE_PACKED_BYTES, PAGE_CRC, PAGE_V1, PAGE_DICTIONARY = 7, PAGE_V2 };
enum { V1_VALUES = 1, V1_ENCODING, V1_DEFINITION_ENCODING, V1_REPETITION_ENCODING };
enum { V2_ENCODING = 4, V2_DEFINITION_BYTES, V2_REPETITION_BYTES, V2_IS_COMPRESSED };
enum { DATA_PAGE = 0, DICTIONARY_PAGE = 2, DATA_PAGE_V2 };
enum { RLE = 3 };

typedef struct {
    int64_t outer[PAGE_CRC + 1];
    int64_t inner[V2_IS_COMPRESSED + 1]; /* every kind starts as V1 does, with its count of values */
    bool has_crc;
} page_header;

int64_t nw_parquet_allowance(int64_t file_size)
{
    return RATIO_GRACE_BYTES + nw_min(file_size, INT64_MAX / 2 / MAX_RATIO) * MAX_RATIO;
}

nw_status nw_parquet_spend(nw_parquet_pages *pages, int64_t bytes)
{
    pages->allowance -= bytes;
    if (pages->allowance >= 0)
        return NW_OK;
    return nw_fail(
        NW_BAD_INPUT,
        "the file expands more than the limit of %d times; if that is meant, convert it to JSON Lines",
        MAX_RATIO);
}

void nw_parquet_column_start(nw_parquet_column *column, nw_parquet_chunk chunk)
{
    column->unread = chunk;
    column->values.type = column->leaf->type;
    column->values.dictionary.count = 0;
}

void nw_parquet_column_free(nw_parquet_column *column)
{
    free(column->page.bytes);
    free(column->dictionary.bytes);
    nw_parquet_values_free(&column->values);
}

static nw_status read_header(nw_parquet_column *column, page_header *header)
{
    nw_parquet_chunk *unread = &column->unread;
    if (unread->start == unread->end)
        return nw_parquet_damage("a column has fewer values than the footer says");
    nw_thrift thrift = {.input = column->pages->input, .at = unread->start, .end = unread->end};
    *header = (page_header){.inner = {[V2_IS_COMPRESSED] = 1}};
    for (nw_thrift_field field = {0}; nw_thrift_next(&thrift, &field);) {
        header->has_crc |= field.id == PAGE_CRC;
        if (field.id <= PAGE_CRC)
            header->outer[field.id] = nw_thrift_integer(&thrift, field);
        else if (field.id == PAGE_V1 || field.id == PAGE_DICTIONARY || field.id == PAGE_V2)
            nw_thrift_numbers(&thrift, field, header->inner, NW_COUNT(header->inner));
        else
            nw_thrift_skip(&thrift, field);
    }
    NW_TRY(thrift.status);
    unread->start = thrift.at;
    int64_t size = header->outer[PAGE_BYTES], packed_size = header->outer[PAGE_PACKED_BYTES];
    if (size < 0 || packed_size < 0 || packed_size > unread->end - unread->start)
        return nw_parquet_damage("a page lies outside its column");
    if (nw_max(size, packed_size) > MAX_PAGE_BYTES)
        return nw_fail(
            NW_BAD_INPUT,
            "a page is larger than the limit of %d GiB; write the file again with smaller row groups",
            MAX_PAGE_BYTES >> 30);
    return nw_parquet_spend(column->pages, size);
}

/* The first `plain_size` bytes are never compressed. */
static nw_status read_body(nw_parquet_column *column, const page_header *header, int64_t plain_size,
                           nw_buffer *out)
{
    nw_parquet_pages *pages = column->pages;
    int64_t size = header->outer[PAGE_PACKED_BYTES];
    NW_TRY(NW_RESERVE(&pages->packed, bytes, size + 1));
    nw_text packed = {pages->packed.bytes, size};
    NW_TRY(nw_read_at(pages->input.descriptor, pages->input.path, pages->packed.bytes, size,
                      column->unread.start));
    if (header->has_crc &&
        crc32(0, (const Bytef *)packed.bytes, (uInt)size) != (uint32_t)header->outer[PAGE_CRC])
        return nw_parquet_damage("a page has the wrong checksum");
    out->size = 0;
    NW_TRY(nw_buffer_append(out, packed.bytes, plain_size));
    return nw_parquet_decompress(
        header->inner[V2_IS_COMPRESSED] ? column->unread.codec : NW_PARQUET_UNCOMPRESSED,
        nw_text_slice(packed, plain_size, size), header->outer[PAGE_BYTES] - plain_size, out);
}

static nw_runs levels_in(nw_text bytes, int greatest)
{
    nw_runs levels = {.rest = bytes};
    while (greatest >> levels.width)
        levels.width++;
    return levels;
}

static nw_status take_v1_levels(nw_text *page, int greatest, int64_t encoding, nw_runs *levels)
{
    nw_text bytes;
    if (greatest == 0)
        return NW_OK;
    if (encoding != RLE)
        return nw_fail(NW_BAD_INPUT, "its levels are not in Parquet's RLE encoding, the only one that nowag "
                                     "reads; write the file again with a current writer");
    if (!nw_take_counted(page, &bytes))
        return nw_parquet_damage("a page's levels lie outside it");
    *levels = levels_in(bytes, greatest);
    return NW_OK;
}

static nw_status read_v1(nw_parquet_column *column, const page_header *header, nw_text *values)
{
    NW_TRY(read_body(column, header, 0, &column->page));
    *values = nw_buffer_text(&column->page);
    NW_TRY(take_v1_levels(values, column->leaf->repetition, header->inner[V1_REPETITION_ENCODING],
                          &column->repetitions));
    return take_v1_levels(values, column->leaf->definition, header->inner[V1_DEFINITION_ENCODING],
                          &column->definitions);
}

static nw_status read_v2(nw_parquet_column *column, const page_header *header, nw_text *values)
{
    int64_t first = header->inner[V2_REPETITION_BYTES], second = header->inner[V2_DEFINITION_BYTES];
    int64_t room = nw_min(header->outer[PAGE_BYTES], header->outer[PAGE_PACKED_BYTES]);
    if (first < 0 || second < 0 || second > room - first)
        return nw_parquet_damage("a page's levels lie outside it");
    NW_TRY(read_body(column, header, first + second, &column->page));
    nw_text page = nw_buffer_text(&column->page);
    column->repetitions = levels_in(nw_text_slice(page, 0, first), column->leaf->repetition);
    column->definitions = levels_in(nw_text_slice(page, first, first + second), column->leaf->definition);
    *values = nw_text_slice(page, first + second, page.size);
    return NW_OK;
}

static void raise_peak(nw_parquet_pages *pages, int64_t *peak, int64_t size)
{
    pages->held += nw_max(size - *peak, 0);
    *peak = nw_max(*peak, size);
}

static nw_status take_memory(nw_parquet_column *column, const page_header *header)
{
    nw_parquet_pages *pages = column->pages;
    const int64_t size = header->outer[PAGE_BYTES];
    raise_peak(pages, &pages->most_packed, header->outer[PAGE_PACKED_BYTES]);
    /* A dictionary has an index, with no more entries than a quarter of its bytes. */
    if (header->outer[PAGE_TYPE] == DICTIONARY_PAGE)
        raise_peak(pages, &column->most_dictionary,
                   size + nw_min(nw_max(header->inner[V1_VALUES], 0), size / 4) *
                              (int64_t)sizeof(nw_parquet_value));
    else
        raise_peak(pages, &column->most_page, size);
    return nw_text_memory_take(pages->memory, NW_TEXT_PAGES, pages->held);
}

static nw_status read_page(nw_parquet_column *column)
{
    if (nw_stop_requested())
        return nw_stop_status();
    page_header header;
    NW_TRY(read_header(column, &header));
    NW_TRY(take_memory(column, &header));
    int64_t type = header.outer[PAGE_TYPE], count = header.inner[V1_VALUES];
    bool decodes = nw_parquet_decodes(column->leaf->type);
    if (type == DICTIONARY_PAGE && decodes) {
        NW_TRY(read_body(column, &header, 0, &column->dictionary));
        NW_TRY(nw_parquet_set_dictionary(&column->values, header.inner[V1_ENCODING],
                                         nw_buffer_text(&column->dictionary), count));
    } else if (type == DATA_PAGE || type == DATA_PAGE_V2) {
        if (count < 0 || count > column->unread.values)
            return nw_parquet_damage("a column has more values than the footer says");
        nw_text values;
        NW_TRY(type == DATA_PAGE ? read_v1(column, &header, &values) : read_v2(column, &header, &values));
        if (decodes)
            NW_TRY(nw_parquet_set_page(&column->values,
                                       header.inner[type == DATA_PAGE ? V1_ENCODING : V2_ENCODING], values));
        column->left_in_page = count;
        column->unread.values -= count;
    }
    column->unread.start += header.outer[PAGE_PACKED_BYTES];
    return NW_OK;
}

static nw_status next_level(nw_runs *levels, int greatest, int *level)
{
    uint64_t value = 0;
    if (greatest > 0 && (!nw_runs_next(levels, &value) || value > (uint64_t)greatest))
        return nw_parquet_damage("a page's levels are malformed or too few");
    *level = (int)value;
    return NW_OK;
}

nw_status nw_parquet_column_peek(nw_parquet_column *column)
{
    if (column->has_entry)
        return NW_OK;
    while (column->left_in_page == 0 && column->unread.values > 0)
        NW_TRY(read_page(column));
    if (column->left_in_page == 0)
        return NW_OK;
    column->left_in_page--;
    column->has_entry = true;
    NW_TRY(next_level(&column->repetitions, column->leaf->repetition, &column->repetition));
    return next_level(&column->definitions, column->leaf->definition, &column->definition);
}

nw_status nw_parquet_column_take(nw_parquet_column *column, int definition, int repetition,
                                 nw_parquet_value *value)
{
    NW_TRY(nw_parquet_column_peek(column));
    if (!column->has_entry)
        return nw_parquet_damage("a column has fewer rows than its row group");
    if (column->definition != definition || column->repetition != repetition)
        return nw_parquet_damage("its columns disagree on the shape of a row");
    column->has_entry = false;
    if (definition < column->leaf->definition || !nw_parquet_decodes(column->leaf->type))
        return NW_OK;
    return nw_parquet_next_value(&column->values, value);
}
