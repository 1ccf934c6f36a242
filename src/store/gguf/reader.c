#include "store/gguf/reader.h"

#include <errno.h>
#include <unistd.h>

#include "base/file.h"
#include "base/numbers.h"
#include "store/gguf/gguf.h"
#include "store/huggingface/safetensors.h"

enum { MOST_KEYS = 65536, MOST_STRINGS = 1 << 22, MOST_KEY_BYTES = 256 << 20 };

nw_status nw_gguf_reader_open(const char *path, const char *advice, nw_gguf_reader *file)
{
    *file = (nw_gguf_reader){.path = path, .advice = advice};
    NW_TRY(nw_refuse_lfs_pointer(path));
    int descriptor = -1;
    NW_TRY(nw_open_regular(path, &descriptor, &file->size));
    file->stream = fdopen(descriptor, "rb");
    if (file->stream)
        return NW_OK;
    close(descriptor);
    return nw_fail(NW_FAILED, "%s: out of memory", path);
}

void nw_gguf_reader_close(nw_gguf_reader *file)
{
    if (file->stream)
        (void)fclose(file->stream);
    file->stream = NULL;
}

nw_status nw_gguf_reject(const nw_gguf_reader *file, const char *fault)
{
    return nw_fail(NW_BAD_INPUT, "%s %s; %s", file->path, fault, file->advice);
}

nw_status nw_gguf_require(const nw_gguf_reader *file, uint64_t count, uint64_t element_bytes)
{
    if (count > (uint64_t)(file->size - file->position) / element_bytes)
        return nw_gguf_reject(file, "is cut short, or claims more than it holds");
    return NW_OK;
}

nw_status nw_gguf_take(nw_gguf_reader *file, void *bytes, size_t size)
{
    NW_TRY(nw_gguf_require(file, size, 1));
    if (fread(bytes, 1, size, file->stream) != size)
        return nw_fail(NW_FAILED, "cannot read %s: %s", file->path, strerror(errno));
    file->position += (int64_t)size;
    return NW_OK;
}

nw_status nw_gguf_seek(nw_gguf_reader *file, int64_t position)
{
    file->position = position;
    if (fseeko(file->stream, position, SEEK_SET) != 0)
        return nw_fail(NW_FAILED, "cannot read %s: %s", file->path, strerror(errno));
    return NW_OK;
}

nw_status nw_gguf_take_number(nw_gguf_reader *file, size_t size, uint64_t *number)
{
    *number = 0;
    return nw_gguf_take(file, number, size);
}

nw_status nw_gguf_take_string(nw_gguf_reader *file, size_t length_bytes, nw_gguf_string *string)
{
    uint64_t length = 0;
    NW_TRY(nw_gguf_take_number(file, length_bytes, &length));
    NW_TRY(nw_gguf_require(file, length, 1));
    bool fits = length < sizeof string->text;
    string->text[fits ? length : 0] = '\0';
    return fits ? nw_gguf_take(file, string->text, length)
                : nw_gguf_seek(file, file->position + (int64_t)length);
}

nw_status nw_gguf_take_value(nw_gguf_reader *file, uint64_t *number, nw_gguf_string *text)
{
    static const uint8_t type_bytes[] = {1, 1, 2, 2, 4, 4, 4, 1, 0, 0, 8, 8, 8};
    uint64_t type = 0;
    uint64_t count = 1;
    NW_TRY(nw_gguf_take_number(file, 4, &type));
    bool is_array = type == NW_GGUF_ARRAY;
    if (is_array) {
        NW_TRY(nw_gguf_take_number(file, 4, &type));
        NW_TRY(nw_gguf_take_number(file, 8, &count));
    }
    if (type >= NW_COUNT(type_bytes) || type == NW_GGUF_ARRAY ||
        (type == NW_GGUF_STRING && count > MOST_STRINGS))
        return nw_gguf_reject(file,
                              "has a key of an unknown type, or an array that is nested or over the limit");
    if (type == NW_GGUF_STRING) {
        nw_gguf_string skipped;
        for (uint64_t i = 0; i < count; i++)
            NW_TRY(nw_gguf_take_string(file, 8, is_array ? &skipped : text));
        return NW_OK;
    }
    NW_TRY(nw_gguf_require(file, count, type_bytes[type]));
    return is_array ? nw_gguf_seek(file, file->position + (int64_t)count * type_bytes[type])
                    : nw_gguf_take_number(file, type_bytes[type], number);
}

static nw_status take_keys(nw_gguf_reader *file, uint64_t count, nw_gguf_visitor visitor, int64_t *alignment)
{
    for (uint64_t i = 0; i < count; i++) {
        nw_gguf_string key, unused;
        uint64_t number = 0;
        NW_TRY(nw_gguf_take_string(file, 8, &key));
        const bool aligns = strcmp(key.text, "general.alignment") == 0;
        NW_TRY(aligns ? nw_gguf_take_value(file, &number, &unused)
                      : visitor.take_value(visitor.context, file, key.text));
        *alignment = aligns ? (uint32_t)number : *alignment;
        if (file->position > MOST_KEY_BYTES)
            return nw_gguf_reject(file, "has keys beyond the limit of 256 MiB");
    }
    return *alignment > 0 ? NW_OK : nw_gguf_reject(file, "has an alignment of 0");
}

static nw_status take_listing(nw_gguf_reader *file, nw_gguf_listing *tensor)
{
    uint64_t rank = 0;
    NW_TRY(nw_gguf_take_string(file, 8, &tensor->name));
    NW_TRY(nw_gguf_take_number(file, 4, &rank));
    if (rank > NW_GGUF_MAX_RANK)
        return nw_gguf_reject(file, "has a tensor of more than 4 dimensions");
    tensor->elements = 1;
    for (uint64_t axis = 0; axis < NW_GGUF_MAX_RANK; axis++) {
        tensor->sides[axis] = 1;
        NW_TRY(axis < rank ? nw_gguf_take_number(file, 8, &tensor->sides[axis]) : NW_OK);
        if (__builtin_mul_overflow(tensor->elements, tensor->sides[axis], &tensor->elements))
            tensor->elements = UINT64_MAX;
    }
    NW_TRY(nw_gguf_take_number(file, 4, &tensor->type));
    return nw_gguf_take_number(file, 8, &tensor->offset);
}

nw_status nw_gguf_read_header(nw_gguf_reader *file, nw_gguf_visitor visitor, int64_t *data_start)
{
    uint64_t version = 0, tensor_count = 0, key_count = 0;
    NW_TRY(nw_gguf_take_number(file, 4, &version));
    if (version != 2 && version != NW_GGUF_VERSION)
        return nw_gguf_reject(file, "is not little-endian GGUF of version 2 or 3");
    NW_TRY(nw_gguf_take_number(file, 8, &tensor_count));
    NW_TRY(nw_gguf_take_number(file, 8, &key_count));
    if (tensor_count > NW_MAX_TENSORS || key_count > MOST_KEYS)
        return nw_gguf_reject(file, "claims more tensors or keys than the limit");
    int64_t alignment = NW_GGUF_ALIGNMENT;
    NW_TRY(take_keys(file, key_count, visitor, &alignment));
    for (uint64_t i = 0; i < tensor_count; i++) {
        nw_gguf_listing tensor;
        NW_TRY(take_listing(file, &tensor));
        NW_TRY(visitor.add_tensor(visitor.context, file, &tensor));
    }
    *data_start = nw_round_up(file->position, alignment);
    return NW_OK;
}
