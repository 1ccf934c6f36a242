/* Reading both forms of an importance matrix. */
#include "store/gguf/imatrix.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/memory.h"
#include "base/numbers.h"
#include "store/entry.h"
#include "store/gguf/gguf.h"
#include "store/gguf/reader.h"

static nw_status take_entry(nw_gguf_reader *file, const char *name, size_t name_length, uint64_t width,
                            nw_imatrix *imatrix)
{
    NW_TRY(nw_gguf_require(file, width, sizeof(float)));
    nw_imatrix_entry *entry = &imatrix->entries[imatrix->count++];
    entry->width = (int64_t)width;
    entry->name = strndup(name, name_length);
    entry->squares = nw_alloc(entry->width, sizeof(float));
    if (!entry->name || !entry->squares)
        return nw_fail(NW_FAILED, "%s: out of memory", file->path);
    return nw_gguf_take(file, entry->squares, width * sizeof(float));
}

/* The older form holds each mean square times a count of calls, which then serves as the tokens. */
static nw_status read_dat(nw_gguf_reader *file, uint64_t count, nw_imatrix *imatrix)
{
    if (count == 0 || count > NW_MAX_TENSORS)
        return nw_gguf_reject(file, "is no importance matrix, in GGUF or the older .dat form");
    imatrix->entries = nw_alloc((int64_t)count, sizeof *imatrix->entries);
    if (!imatrix->entries)
        return NW_FAILED;
    for (uint64_t i = 0; i < count; i++) {
        nw_gguf_string name;
        uint64_t calls = 0;
        uint64_t width = 0;
        NW_TRY(nw_gguf_take_string(file, 4, &name));
        NW_TRY(nw_gguf_take_number(file, 4, &calls));
        NW_TRY(nw_gguf_take_number(file, 4, &width));
        if (!name.text[0] || width == 0)
            return nw_gguf_reject(file, "has an entry without a name or without values");
        NW_TRY(take_entry(file, name.text, sizeof name.text, width, imatrix));
        imatrix->entries[i].tokens = (double)nw_max((int32_t)calls, 1);
    }
    uint64_t windows = 0;
    if (file->position < file->size)
        NW_TRY(nw_gguf_take_number(file, 4, &windows));
    imatrix->windows = (int64_t)windows;
    return NW_OK;
}

static nw_status take_head(nw_gguf_reader *file, nw_imatrix *imatrix)
{
    uint32_t types[2] = {0};
    uint64_t width = 0;
    NW_TRY(nw_gguf_take(file, types, sizeof types));
    NW_TRY(nw_gguf_take_number(file, 8, &width));
    if (types[0] != NW_GGUF_ARRAY || types[1] != NW_GGUF_FLOAT32 || width == 0 || imatrix->head_squares)
        return nw_gguf_reject(file, "has a key " NW_GGUF_HEAD_KEY " that is not one array of F32");
    NW_TRY(nw_gguf_require(file, width, sizeof(float)));
    imatrix->head_width = (int64_t)width;
    imatrix->head_squares = nw_alloc(imatrix->head_width, sizeof(float));
    return imatrix->head_squares ? nw_gguf_take(file, imatrix->head_squares, width * sizeof(float))
                                 : NW_FAILED;
}

typedef struct {
    nw_imatrix *imatrix;
    nw_entries tensors; /* those that we use, with their elements and offsets */
} header;

static nw_status take_key(void *context, nw_gguf_reader *file, const char *key)
{
    nw_imatrix *imatrix = ((header *)context)->imatrix;
    nw_gguf_string text = {""};
    uint64_t number = 0;
    NW_TRY(strcmp(key, NW_GGUF_HEAD_KEY) == 0 ? take_head(file, imatrix)
                                              : nw_gguf_take_value(file, &number, &text));
    if (strcmp(key, NW_GGUF_TYPE_KEY) == 0 && strcmp(text.text, NW_GGUF_IMATRIX) != 0)
        return nw_gguf_reject(file, "is a GGUF file, but no importance matrix");
    if (strcmp(key, NW_GGUF_MODEL_KEY) == 0)
        imatrix->model = number;
    if (strcmp(key, NW_GGUF_WINDOWS_KEY) == 0)
        imatrix->windows = (uint32_t)number;
    if (strcmp(key, NW_GGUF_LENGTH_KEY) == 0)
        imatrix->window_length = (uint32_t)number;
    return NW_OK;
}

/* The length of `name` without `suffix`, or 0 if it does not end so. */
static size_t stem_length(const char *name, const char *suffix)
{
    size_t length = strlen(name);
    return length > strlen(suffix) && strcmp(name + length - strlen(suffix), suffix) == 0
               ? length - strlen(suffix)
               : 0;
}

static nw_status list_tensor(void *context, const nw_gguf_reader *file, const nw_gguf_listing *listed)
{
    const char *name = listed->name.text;
    if (!stem_length(name, NW_GGUF_SQUARES) && !stem_length(name, NW_GGUF_COUNTS))
        return NW_OK;
    if (listed->type != NW_GGUF_TENSOR_F32 || listed->elements == 0)
        return nw_fail(NW_BAD_INPUT, "%s: tensor %s is empty or not F32", file->path, name);
    if (listed->elements > (uint64_t)file->size || listed->offset > (uint64_t)file->size)
        return nw_gguf_reject(file, "is cut short, or claims more than it holds");
    nw_entry tensor = {
        .name = name, .elements = (int64_t)listed->elements, .offset = (int64_t)listed->offset};
    return nw_entries_add(&((header *)context)->tensors, &tensor, file->path);
}

static nw_status seek_tensor(nw_gguf_reader *file, int64_t data_start, const nw_entry *tensor)
{
    if (data_start + tensor->offset > file->size)
        return nw_gguf_reject(file, "is cut short");
    return nw_gguf_seek(file, data_start + tensor->offset);
}

static nw_status take_counts(nw_gguf_reader *file, int64_t experts, nw_imatrix_entry *entry)
{
    NW_TRY(nw_gguf_require(file, (uint64_t)experts, sizeof(float)));
    entry->experts = experts;
    entry->expert_tokens = nw_alloc(experts, sizeof(float));
    return entry->expert_tokens ? nw_gguf_take(file, entry->expert_tokens, (size_t)experts * sizeof(float))
                                : NW_FAILED;
}

static nw_status read_tensors(nw_gguf_reader *file, const nw_entries *tensors, int64_t data_start,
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
        nw_gguf_string name;
        (void)snprintf(name.text, sizeof name.text, "%.*s" NW_GGUF_COUNTS, (int)stem, squares->name);
        const nw_entry *counts = nw_entries_find(tensors, name.text);
        if (!counts)
            return nw_fail(NW_BAD_INPUT, "%s lacks tensor %s", file->path, name.text);
        room -= squares->elements * (int64_t)sizeof(float);
        if (room < 0)
            return nw_gguf_reject(file, "is cut short, or has tensors that overlap");
        float tokens = 0;
        NW_TRY(seek_tensor(file, data_start, counts));
        NW_TRY(nw_gguf_take(file, &tokens, sizeof tokens));
        NW_TRY(seek_tensor(file, data_start, squares));
        NW_TRY(take_entry(file, squares->name, stem, (uint64_t)squares->elements, imatrix));
        imatrix->entries[imatrix->count - 1].tokens = tokens;
        if (counts->elements > 1) {
            room -= counts->elements * (int64_t)sizeof(float);
            NW_TRY(seek_tensor(file, data_start, counts));
            NW_TRY(take_counts(file, counts->elements, &imatrix->entries[imatrix->count - 1]));
        }
    }
    return imatrix->count > 0 ? NW_OK
                              : nw_gguf_reject(file, "is a GGUF file with no " NW_GGUF_SQUARES " tensor");
}

static nw_status read_gguf(nw_gguf_reader *file, nw_imatrix *imatrix)
{
    header found = {.imatrix = imatrix};
    int64_t data_start = 0;
    nw_status status =
        nw_gguf_read_header(file, (nw_gguf_visitor){take_key, list_tensor, &found}, &data_start);
    if (status == NW_OK)
        status = nw_entries_sort(&found.tensors, file->path);
    if (status == NW_OK)
        status = read_tensors(file, &found.tensors, data_start, imatrix);
    nw_entries_free(&found.tensors);
    return status;
}

nw_status nw_imatrix_read(const char *path, nw_imatrix *imatrix)
{
    *imatrix = (nw_imatrix){0};
    nw_gguf_reader file;
    NW_TRY(nw_gguf_reader_open(path, "give a file from `nowag stats` or llama-imatrix", &file));
    uint64_t first = 0;
    nw_status status = nw_gguf_take_number(&file, 4, &first);
    if (status == NW_OK)
        status = first == NW_GGUF_MAGIC ? read_gguf(&file, imatrix) : read_dat(&file, first, imatrix);
    nw_gguf_reader_close(&file);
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
