#include "store/gguf/writer.h"

#include <stdlib.h>

#include "base/numbers.h"

static void put(nw_gguf_header *header, nw_buffer *section, const void *bytes, int64_t size)
{
    if (header->status == NW_OK && size > 0)
        header->status = nw_buffer_append(section, bytes, size);
}

/* The low bytes of a number: GGUF is little-endian, as we are. */
static void put_number(nw_gguf_header *header, nw_buffer *section, int64_t size, int64_t number)
{
    put(header, section, &number, size);
}

static void put_string(nw_gguf_header *header, nw_buffer *section, nw_text text)
{
    put_number(header, section, 8, text.size);
    put(header, section, text.bytes, text.size);
}

static void start_key(nw_gguf_header *header, const char *key, nw_gguf_value type)
{
    header->key_count++;
    put_string(header, &header->keys, nw_text_of(key));
    put_number(header, &header->keys, 4, type);
}

static void start_array(nw_gguf_header *header, const char *key, nw_gguf_value type, int64_t count)
{
    start_key(header, key, NW_GGUF_ARRAY);
    put_number(header, &header->keys, 4, type);
    put_number(header, &header->keys, 8, count);
}

static int64_t value_bytes(nw_gguf_value type)
{
    static const uint8_t sizes[] = {[NW_GGUF_BOOL] = 1,  [NW_GGUF_UINT16] = 2,  [NW_GGUF_UINT32] = 4,
                                    [NW_GGUF_INT32] = 4, [NW_GGUF_FLOAT32] = 4, [NW_GGUF_UINT64] = 8};
    return sizes[type];
}

void nw_gguf_header_free(nw_gguf_header *header)
{
    free(header->keys.bytes);
    free(header->tensors.bytes);
    *header = (nw_gguf_header){0};
}

void nw_gguf_put_text(nw_gguf_header *header, const char *key, nw_text text)
{
    start_key(header, key, NW_GGUF_STRING);
    put_string(header, &header->keys, text);
}

void nw_gguf_put_integer(nw_gguf_header *header, const char *key, nw_gguf_value type, int64_t value)
{
    start_key(header, key, type);
    put_number(header, &header->keys, value_bytes(type), value);
}

void nw_gguf_put_float(nw_gguf_header *header, const char *key, float value)
{
    start_key(header, key, NW_GGUF_FLOAT32);
    put(header, &header->keys, &value, sizeof value);
}

void nw_gguf_put_numbers(nw_gguf_header *header, const char *key, nw_gguf_value type, const void *values,
                         int64_t count)
{
    start_array(header, key, type, count);
    put(header, &header->keys, values, count * value_bytes(type));
}

void nw_gguf_put_texts(nw_gguf_header *header, const char *key, int64_t count)
{
    start_array(header, key, NW_GGUF_STRING, count);
}

void nw_gguf_add_text(nw_gguf_header *header, nw_text text)
{
    put_string(header, &header->keys, text);
}

void nw_gguf_put_keys(nw_gguf_header *header, const nw_gguf_header *other)
{
    if (header->status == NW_OK)
        header->status = other->status;
    header->key_count += other->key_count;
    put(header, &header->keys, other->keys.bytes, other->keys.size);
}

void nw_gguf_list_tensor(nw_gguf_header *header, const char *name, const nw_gguf_shape *shape)
{
    header->tensor_count++;
    put_string(header, &header->tensors, nw_text_of(name));
    put_number(header, &header->tensors, 4, shape->rank);
    put(header, &header->tensors, shape->sides, shape->rank * (int64_t)sizeof *shape->sides);
    put_number(header, &header->tensors, 4, shape->type);
    put_number(header, &header->tensors, 8, header->data_bytes);
    header->data_bytes += nw_round_up(shape->bytes, NW_GGUF_ALIGNMENT);
}

int64_t nw_gguf_tensor_bytes(const char *name, const nw_gguf_shape *shape)
{
    const int64_t numbers = 8 + 4 + shape->rank * (int64_t)sizeof *shape->sides + 4 + 8;
    return (int64_t)strlen(name) + numbers + nw_round_up(shape->bytes, NW_GGUF_ALIGNMENT);
}

int64_t nw_gguf_file_bytes(const nw_gguf_header *header)
{
    int64_t bytes = (int64_t)sizeof(nw_gguf_preamble) + header->keys.size + header->tensors.size;
    return nw_round_up(bytes, NW_GGUF_ALIGNMENT) + header->data_bytes;
}

nw_status nw_gguf_write_header(const nw_gguf_header *header, nw_durable *file)
{
    const nw_gguf_preamble preamble = {NW_GGUF_MAGIC, NW_GGUF_VERSION, header->tensor_count,
                                       header->key_count};
    NW_TRY(header->status);
    NW_TRY(nw_durable_append(file, &preamble, sizeof preamble));
    NW_TRY(nw_durable_append(file, header->keys.bytes, header->keys.size));
    NW_TRY(nw_durable_append(file, header->tensors.bytes, header->tensors.size));
    return nw_gguf_pad(file);
}

nw_status nw_gguf_pad(nw_durable *file)
{
    static const char zeros[NW_GGUF_ALIGNMENT];
    return nw_durable_append(file, zeros, nw_round_up(file->size, NW_GGUF_ALIGNMENT) - file->size);
}
