/* Reading both forms of an importance matrix. */
#include "store/gguf/imatrix.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/file.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/paths.h"
#include "store/gguf/gguf.h"
#include "store/huggingface/safetensors.h"

enum { MOST_KEYS = 65536, MOST_STRINGS = 1 << 22, MOST_DIMENSIONS = 4 };

typedef struct {
    FILE *stream;
    const char *path;
    int64_t size, position;
} reader;

typedef struct {
    char text[NW_MAX_NAME_BYTES + 1];
} short_string;

static nw_status refuse(const reader *file, const char *fault)
{
    return nw_fail(NW_BAD_INPUT, "%s %s; give a file from `nowag stats` or llama-imatrix", file->path, fault);
}

static nw_status require(const reader *file, uint64_t count, uint64_t element_bytes)
{
    if (count > (uint64_t)(file->size - file->position) / element_bytes)
        return refuse(file, "is cut short, or claims more than it holds");
    return NW_OK;
}

static nw_status take(reader *file, void *bytes, size_t size)
{
    NW_TRY(require(file, size, 1));
    if (fread(bytes, 1, size, file->stream) != size)
        return nw_fail(NW_FAILED, "cannot read %s: %s", file->path, strerror(errno));
    file->position += (int64_t)size;
    return NW_OK;
}

static nw_status seek(reader *file, int64_t position)
{
    file->position = position;
    if (fseeko(file->stream, position, SEEK_SET) != 0)
        return nw_fail(NW_FAILED, "cannot read %s: %s", file->path, strerror(errno));
    return NW_OK;
}

/* A little-endian unsigned number of `size` bytes. */
static nw_status take_number(reader *file, size_t size, uint64_t *number)
{
    *number = 0;
    return take(file, number, size);
}

/* Text after its length. What does not fit is skipped, and gives "". */
static nw_status take_string(reader *file, size_t length_bytes, short_string *string)
{
    uint64_t length = 0;
    NW_TRY(take_number(file, length_bytes, &length));
    NW_TRY(require(file, length, 1));
    bool fits = length < sizeof string->text;
    string->text[fits ? length : 0] = '\0';
    return fits ? take(file, string->text, length) : seek(file, file->position + (int64_t)length);
}

static nw_status take_entry(reader *file, const char *name, size_t name_length, uint64_t width,
                            nw_imatrix *imatrix)
{
    NW_TRY(require(file, width, sizeof(float)));
    nw_imatrix_entry *entry = &imatrix->entries[imatrix->count++];
    entry->width = (int64_t)width;
    entry->name = strndup(name, name_length);
    entry->squares = nw_alloc(entry->width, sizeof(float));
    if (!entry->name || !entry->squares)
        return nw_fail(NW_FAILED, "%s: out of memory", file->path);
    return take(file, entry->squares, width * sizeof(float));
}

/* The older form holds each mean square times a count of calls, which then serves as the tokens. */
static nw_status read_dat(reader *file, uint64_t count, nw_imatrix *imatrix)
{
    if (count == 0 || count > NW_MAX_TENSORS)
        return refuse(file, "is no importance matrix, in GGUF or the older .dat form");
    imatrix->entries = nw_alloc((int64_t)count, sizeof *imatrix->entries);
    if (!imatrix->entries)
        return NW_FAILED;
    for (uint64_t i = 0; i < count; i++) {
        short_string name;
        uint64_t calls = 0;
        uint64_t width = 0;
        NW_TRY(take_string(file, 4, &name));
        NW_TRY(take_number(file, 4, &calls));
        NW_TRY(take_number(file, 4, &width));
        if (!name.text[0] || width == 0)
            return refuse(file, "has an entry without a name or without values");
        NW_TRY(take_entry(file, name.text, sizeof name.text, width, imatrix));
        imatrix->entries[i].tokens = (double)nw_max((int32_t)calls, 1);
    }
    uint64_t windows = 0;
    if (file->position < file->size)
        NW_TRY(take_number(file, 4, &windows));
    imatrix->windows = (int64_t)windows;
    return NW_OK;
}

/* A GGUF value. Of an array, and of a number in `text`, nothing is kept. */
static nw_status take_value(reader *file, uint64_t *number, short_string *text)
{
    static const uint8_t type_bytes[] = {1, 1, 2, 2, 4, 4, 4, 1, 0, 0, 8, 8, 8};
    uint64_t type = 0;
    uint64_t count = 1;
    NW_TRY(take_number(file, 4, &type));
    bool is_array = type == NW_GGUF_ARRAY;
    if (is_array) {
        NW_TRY(take_number(file, 4, &type));
        NW_TRY(take_number(file, 8, &count));
    }
    if (type >= NW_COUNT(type_bytes) || type == NW_GGUF_ARRAY ||
        (type == NW_GGUF_STRING && count > MOST_STRINGS))
        return refuse(file, "has a key of an unknown type, or an array that is nested or over the limit");
    if (type == NW_GGUF_STRING) {
        short_string skipped;
        for (uint64_t i = 0; i < count; i++)
            NW_TRY(take_string(file, 8, is_array ? &skipped : text));
        return NW_OK;
    }
    NW_TRY(require(file, count, type_bytes[type]));
    return is_array ? seek(file, file->position + (int64_t)count * type_bytes[type])
                    : take_number(file, type_bytes[type], number);
}

static nw_status take_head(reader *file, nw_imatrix *imatrix)
{
    uint32_t types[2] = {0};
    uint64_t width = 0;
    NW_TRY(take(file, types, sizeof types));
    NW_TRY(take_number(file, 8, &width));
    if (types[0] != NW_GGUF_ARRAY || types[1] != NW_GGUF_FLOAT32 || width == 0 || imatrix->head_squares)
        return refuse(file, "has a key " NW_GGUF_HEAD_KEY " that is not one array of F32");
    NW_TRY(require(file, width, sizeof(float)));
    imatrix->head_width = (int64_t)width;
    imatrix->head_squares = nw_alloc(imatrix->head_width, sizeof(float));
    return imatrix->head_squares ? take(file, imatrix->head_squares, width * sizeof(float)) : NW_FAILED;
}

static nw_status read_keys(reader *file, uint64_t count, nw_imatrix *imatrix, int64_t *alignment)
{
    for (uint64_t i = 0; i < count; i++) {
        short_string key;
        short_string text = {""};
        uint64_t number = 0;
        NW_TRY(take_string(file, 8, &key));
        NW_TRY(strcmp(key.text, NW_GGUF_HEAD_KEY) == 0 ? take_head(file, imatrix)
                                                       : take_value(file, &number, &text));
        if (strcmp(key.text, NW_GGUF_TYPE_KEY) == 0 && strcmp(text.text, NW_GGUF_IMATRIX) != 0)
            return refuse(file, "is a GGUF file, but no importance matrix");
        if (strcmp(key.text, NW_GGUF_MODEL_KEY) == 0)
            imatrix->model = number;
        if (strcmp(key.text, NW_GGUF_WINDOWS_KEY) == 0)
            imatrix->windows = (uint32_t)number;
        if (strcmp(key.text, NW_GGUF_LENGTH_KEY) == 0)
            imatrix->window_length = (uint32_t)number;
        if (strcmp(key.text, "general.alignment") == 0)
            *alignment = (uint32_t)number;
    }
    return *alignment > 0 ? NW_OK : refuse(file, "has an alignment of 0");
}

/* The length of `name` without `suffix`, or 0 if it does not end so. */
static size_t stem_length(const char *name, const char *suffix)
{
    size_t length = strlen(name);
    return length > strlen(suffix) && strcmp(name + length - strlen(suffix), suffix) == 0
               ? length - strlen(suffix)
               : 0;
}

/* Adds the next tensor to `tensors`, with its elements and offset, if it is one that we use. */
static nw_status list_tensor(reader *file, nw_entries *tensors)
{
    short_string name;
    uint64_t rank = 0;
    uint64_t type = 0;
    uint64_t offset = 0;
    NW_TRY(take_string(file, 8, &name));
    NW_TRY(take_number(file, 4, &rank));
    if (rank > MOST_DIMENSIONS)
        return refuse(file, "has a tensor of more than 4 dimensions");
    uint64_t elements = 1;
    for (uint64_t axis = 0; axis < rank; axis++) {
        uint64_t side = 0;
        NW_TRY(take_number(file, 8, &side));
        if (__builtin_mul_overflow(elements, side, &elements))
            elements = UINT64_MAX;
    }
    NW_TRY(take_number(file, 4, &type));
    NW_TRY(take_number(file, 8, &offset));
    if (!stem_length(name.text, NW_GGUF_SQUARES) && !stem_length(name.text, NW_GGUF_COUNTS))
        return NW_OK;
    if (type != NW_GGUF_TENSOR_F32 || elements == 0)
        return nw_fail(NW_BAD_INPUT, "%s: tensor %s is empty or not F32", file->path, name.text);
    if (elements > (uint64_t)file->size || offset > (uint64_t)file->size)
        return refuse(file, "is cut short, or claims more than it holds");
    nw_entry tensor = {.name = name.text, .elements = (int64_t)elements, .offset = (int64_t)offset};
    return nw_entries_add(tensors, &tensor, file->path);
}

static nw_status seek_tensor(reader *file, int64_t data_start, const nw_entry *tensor)
{
    if (data_start + tensor->offset > file->size)
        return refuse(file, "is cut short");
    return seek(file, data_start + tensor->offset);
}

static nw_status take_counts(reader *file, int64_t experts, nw_imatrix_entry *entry)
{
    NW_TRY(require(file, (uint64_t)experts, sizeof(float)));
    entry->experts = experts;
    entry->expert_tokens = nw_alloc(experts, sizeof(float));
    return entry->expert_tokens ? take(file, entry->expert_tokens, (size_t)experts * sizeof(float))
                                : NW_FAILED;
}

static nw_status read_tensors(reader *file, const nw_entries *tensors, int64_t data_start,
                              nw_imatrix *imatrix)
{
    imatrix->entries = nw_alloc(tensors->count + 1, sizeof *imatrix->entries);
    if (!imatrix->entries)
        return NW_FAILED;
    int64_t room = file->size;
    for (int64_t i = 0; i < tensors->count; i++) {
        const nw_entry *squares = &tensors->items[i];
        size_t stem = stem_length(squares->name, NW_GGUF_SQUARES);
        if (stem == 0)
            continue;
        short_string name;
        (void)snprintf(name.text, sizeof name.text, "%.*s" NW_GGUF_COUNTS, (int)stem, squares->name);
        const nw_entry *counts = nw_entries_find(tensors, name.text);
        if (!counts)
            return nw_fail(NW_BAD_INPUT, "%s lacks tensor %s", file->path, name.text);
        room -= squares->elements * (int64_t)sizeof(float);
        if (room < 0)
            return refuse(file, "is cut short, or has tensors that overlap");
        float tokens = 0;
        NW_TRY(seek_tensor(file, data_start, counts));
        NW_TRY(take(file, &tokens, sizeof tokens));
        NW_TRY(seek_tensor(file, data_start, squares));
        NW_TRY(take_entry(file, squares->name, stem, (uint64_t)squares->elements, imatrix));
        imatrix->entries[imatrix->count - 1].tokens = tokens;
        if (counts->elements > 1) {
            room -= counts->elements * (int64_t)sizeof(float);
            NW_TRY(seek_tensor(file, data_start, counts));
            NW_TRY(take_counts(file, counts->elements, &imatrix->entries[imatrix->count - 1]));
        }
    }
    return imatrix->count > 0 ? NW_OK : refuse(file, "is a GGUF file with no " NW_GGUF_SQUARES " tensor");
}

static nw_status read_gguf(reader *file, nw_imatrix *imatrix)
{
    uint64_t version = 0;
    uint64_t tensor_count = 0;
    uint64_t key_count = 0;
    NW_TRY(take_number(file, 4, &version));
    if (version != 2 && version != NW_GGUF_VERSION)
        return refuse(file, "is not little-endian GGUF of version 2 or 3");
    NW_TRY(take_number(file, 8, &tensor_count));
    NW_TRY(take_number(file, 8, &key_count));
    if (tensor_count > NW_MAX_TENSORS || key_count > MOST_KEYS)
        return refuse(file, "claims more tensors or keys than the limit");
    int64_t alignment = NW_GGUF_ALIGNMENT;
    NW_TRY(read_keys(file, key_count, imatrix, &alignment));

    nw_entries tensors = {0};
    nw_status status = NW_OK;
    for (uint64_t i = 0; status == NW_OK && i < tensor_count; i++)
        status = list_tensor(file, &tensors);
    if (status == NW_OK)
        status = nw_entries_sort(&tensors, file->path);
    if (status == NW_OK)
        status = read_tensors(file, &tensors, nw_round_up(file->position, alignment), imatrix);
    nw_entries_free(&tensors);
    return status;
}

nw_status nw_imatrix_read(const char *path, nw_imatrix *imatrix)
{
    *imatrix = (nw_imatrix){0};
    NW_TRY(nw_refuse_lfs_pointer(path));
    reader file = {.path = path};
    int descriptor = -1;
    NW_TRY(nw_open_regular(path, &descriptor, &file.size));
    file.stream = fdopen(descriptor, "rb");
    if (!file.stream) {
        close(descriptor);
        return nw_fail(NW_FAILED, "%s: out of memory", path);
    }
    uint64_t first = 0;
    nw_status status = take_number(&file, 4, &first);
    if (status == NW_OK)
        status = first == NW_GGUF_MAGIC ? read_gguf(&file, imatrix) : read_dat(&file, first, imatrix);
    (void)fclose(file.stream);
    if (status != NW_OK)
        nw_imatrix_free(imatrix);
    return status;
}

void nw_imatrix_free(nw_imatrix *imatrix)
{
    for (int64_t i = 0; i < imatrix->count; i++) {
        free(imatrix->entries[i].name);
        nw_free(imatrix->entries[i].squares);
        nw_free(imatrix->entries[i].expert_tokens);
    }
    nw_free(imatrix->entries);
    nw_free(imatrix->head_squares);
    *imatrix = (nw_imatrix){0};
}

const nw_imatrix_entry *nw_imatrix_find(const nw_imatrix *imatrix, const char *name)
{
    for (int64_t i = 0; i < imatrix->count; i++)
        if (strcmp(imatrix->entries[i].name, name) == 0)
            return &imatrix->entries[i];
    return NULL;
}
