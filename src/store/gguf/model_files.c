#include "store/gguf/model_files.h"

#include <inttypes.h>
#include <stdlib.h>

#include "base/file.h"
#include "base/numbers.h"
#include "encoding/encoding.h"
#include "encoding/small_floats.h"
#include "parse/buffer.h"
#include "store/gguf/gguf.h"

#define ADVICE "get a sound copy of it"
#define NUMBER "[0-9][0-9][0-9][0-9][0-9]"
#define PART_ENDING "-00000-of-00000.gguf"

/* Experts are stacked, so the largest models have about 3000. */
enum { MOST_TENSORS = 1 << 16 };

/* What one part's header says. */
typedef struct {
    nw_gguf_files *files;
    uint64_t number, parts, all_tensors;
    uint64_t blocks, prediction_blocks;
    int64_t end; /* of the last tensor so far, from the start of the data */
} part;

nw_status nw_is_gguf(const char *path, bool *is_gguf)
{
    nw_path_facts facts;
    nw_file_head head = {0};
    NW_TRY(nw_path_inspect(path, &facts));
    NW_TRY(facts.kind == NW_PATH_FILE ? nw_read_head(path, &head) : NW_OK);
    *is_gguf = facts.kind != NW_PATH_FOLDER &&
               (memcmp(head.bytes, "GGUF", 4) == 0 ||
                nw_name_matches(nw_path_name(path), (const char *const[]){"*.gguf", NULL}));
    return NW_OK;
}

static bool is_own_key(const part *own, const char *key, const char *ending)
{
    const size_t length = strlen(own->files->architecture.text);
    return strncmp(key, own->files->architecture.text, length) == 0 && strcmp(key + length, ending) == 0;
}

static nw_status take_key(void *context, nw_gguf_reader *file, const char *key)
{
    part *own = context;
    nw_gguf_string text = {""};
    uint64_t number = 0;
    NW_TRY(nw_gguf_take_value(file, &number, &text));
    if (strcmp(key, NW_GGUF_TYPE_KEY) == 0 && strcmp(text.text, "model") != 0)
        return nw_fail(NW_BAD_INPUT, "%s is a GGUF of the type \"%.40s\", and no model", file->path,
                       text.text);
    if (strcmp(key, "general.architecture") == 0 && own->files->paths.count == 1)
        own->files->architecture = text;
    own->number = strcmp(key, "split.no") == 0 ? number : own->number;
    own->parts = strcmp(key, "split.count") == 0 ? number : own->parts;
    own->all_tensors = strcmp(key, "split.tensors.count") == 0 ? number : own->all_tensors;
    own->blocks = is_own_key(own, key, ".block_count") ? number : own->blocks;
    own->prediction_blocks = is_own_key(own, key, ".nextn_predict_layers") ? number : own->prediction_blocks;
    return NW_OK;
}

/* Returns the columns of a block, or 0. */
static int set_type(uint64_t type, nw_layout *layout)
{
    if (type == NW_GGUF_TENSOR_MXFP4) {
        layout->encoding = NW_MXFP4;
        return NW_MXFP4_GROUP;
    }
    if (type == NW_GGUF_TENSOR_E4M3) {
        layout->encoding = NW_FP8;
        layout->group = NW_MAX_WEIGHT_SIDE; /* a row has one scale */
        return 1;
    }
    layout->dtype = type == NW_GGUF_TENSOR_F16 ? NW_F16 : type == NW_GGUF_TENSOR_BF16 ? NW_BF16 : NW_F32;
    return type == NW_GGUF_TENSOR_F32 || layout->dtype != NW_F32 ? 1 : nw_set_gguf_type(type, layout);
}

int64_t nw_gguf_stored_row_bytes(const nw_layout *row)
{
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    nw_layout_arrays(row, arrays);
    return nw_array_stored_bytes(&arrays[0]) / row->rows;
}

static nw_status refuse_tensor(const nw_gguf_reader *file, const char *name, const char *fault)
{
    return nw_fail(NW_BAD_INPUT, "%s: tensor %s %s; " ADVICE, file->path, name, fault);
}

static nw_status add_tensor(void *context, const nw_gguf_reader *file, const nw_gguf_listing *listed)
{
    part *own = context;
    nw_gguf_files *files = own->files;
    const char *name = listed->name.text;
    nw_gguf_stored tensor = {.row.rows = 1, .type = (uint32_t)listed->type, .file = files->paths.count - 1};
    if (!name[0] || strlen(name) >= sizeof tensor.name)
        return nw_gguf_reject(file, "has a tensor whose name is empty or over the limit of 63 bytes");
    if (files->count == MOST_TENSORS)
        return nw_gguf_reject(file, "claims more tensors than the limit of 65536");
    memcpy(tensor.name, name, strlen(name));
    const int block = set_type(listed->type, &tensor.row);
    if (listed->elements == 0 || listed->elements >> NW_MAX_TENSOR_BYTES_LOG2 ||
        listed->sides[0] % (uint64_t)nw_max(block, 1) != 0)
        return refuse_tensor(file, name, "has a shape that is impossible for its type");
    for (int axis = 0; axis < NW_GGUF_MAX_RANK; axis++)
        tensor.sides[axis] = (int64_t)listed->sides[axis];
    if (block) {
        tensor.row.columns = tensor.sides[0];
        tensor.bytes = nw_gguf_stored_row_bytes(&tensor.row) * ((int64_t)listed->elements / tensor.sides[0]);
    }
    if (listed->offset < (uint64_t)own->end)
        return refuse_tensor(file, name, "overlaps the one before it");
    /* The header's length is yet to be added. */
    tensor.offset = listed->offset > (uint64_t)file->size ? file->size : (int64_t)listed->offset;
    own->end = nw_min(tensor.offset + tensor.bytes, file->size);
    if (own->end == file->size)
        return refuse_tensor(file, name, "ends past the end of the file, which is cut short");
    NW_TRY(NW_RESERVE(files, tensors, files->count + 1));
    files->tensors[files->count++] = tensor;
    return NW_OK;
}

static nw_status read_header(nw_gguf_reader *file, part *own)
{
    nw_gguf_files *files = own->files;
    const int64_t first = files->count;
    uint64_t magic = 0;
    int64_t data_start = 0;
    NW_TRY(nw_gguf_take_number(file, 4, &magic));
    if (magic != NW_GGUF_MAGIC)
        return nw_gguf_reject(file, "does not start as a GGUF does");
    NW_TRY(nw_gguf_read_header(file, (nw_gguf_visitor){take_key, add_tensor, own}, &data_start));
    for (int64_t i = first; i < files->count; i++) {
        nw_gguf_stored *tensor = &files->tensors[i];
        tensor->offset += data_start;
        if (tensor->offset + tensor->bytes > file->size)
            return refuse_tensor(file, tensor->name, "ends past the end of the file, which is cut short");
    }
    return NW_OK;
}

static nw_status read_part(const char *path, nw_gguf_files *files, part *own)
{
    *own = (part){.files = files};
    NW_TRY(nw_names_add(&files->paths, path));
    nw_gguf_reader file;
    NW_TRY(nw_gguf_reader_open(path, ADVICE, &file));
    const nw_status status = read_header(&file, own);
    nw_gguf_reader_close(&file);
    return status;
}

/* Reads them all afresh, in order. `first` comes with the given part's header, and leaves with the first's.
 */
static nw_status read_parts(const char *path, nw_gguf_files *files, part *first)
{
    const uint64_t parts = first->parts;
    if (parts > UINT16_MAX ||
        !nw_name_matches(nw_path_name(path), (const char *const[]){"*-" NUMBER "-of-" NUMBER ".gguf", NULL}))
        return nw_fail(NW_BAD_INPUT,
                       "%s is one of %" PRIu64 " parts, so its name must end as in -00001-of-%05" PRIu64
                       ".gguf",
                       path, parts, parts);
    nw_gguf_files_free(files);
    for (uint64_t number = 0; number < parts; number++) {
        nw_path name;
        (void)snprintf(name.text, sizeof name.text, "%.*s-%05d-of-%05d.gguf",
                       (int)(strlen(path) - strlen(PART_ENDING)), path, (int)number + 1, (int)parts);
        bool exists = false;
        NW_TRY(nw_path_exists(name.text, &exists));
        if (!exists)
            return nw_fail(NW_BAD_INPUT, "the part %s is missing; get all %d parts", name.text, (int)parts);
        part own;
        NW_TRY(read_part(name.text, files, &own));
        *first = number == 0 ? own : *first;
        if (own.number != number || own.parts != parts || own.all_tensors != first->all_tensors)
            return nw_fail(NW_BAD_INPUT, "%s is not part %d of the %d of this model; " ADVICE, name.text,
                           (int)number + 1, (int)parts);
    }
    if (first->all_tensors != (uint64_t)files->count)
        return nw_fail(NW_BAD_INPUT,
                       "%s and its other parts have %" PRId64 " tensors, but claim %" PRIu64
                       "; get sound copies of them",
                       path, files->count, first->all_tensors);
    return NW_OK;
}

/* A tensor starts with its name. */
static int by_name(const void *first, const void *second)
{
    return strcmp(first, second);
}

nw_status nw_gguf_files_read(const char *path, nw_gguf_files *files)
{
    *files = (nw_gguf_files){0};
    part first;
    NW_TRY(read_part(path, files, &first));
    NW_TRY(first.parts > 1 ? read_parts(path, files, &first) : NW_OK);
    if (files->count == 0)
        return nw_fail(NW_BAD_INPUT, "%s is a GGUF without tensors", path);
    files->blocks = (int64_t)(uint32_t)first.blocks - (int64_t)(uint32_t)first.prediction_blocks;
    qsort(files->tensors, (size_t)files->count, sizeof *files->tensors, by_name);
    for (int64_t i = 1; i < files->count; i++)
        if (by_name(&files->tensors[i - 1], &files->tensors[i]) == 0)
            return nw_fail(NW_BAD_INPUT, "%s: tensor %s occurs twice; " ADVICE, path, files->tensors[i].name);
    return NW_OK;
}

void nw_gguf_files_free(nw_gguf_files *files)
{
    nw_names_free(&files->paths);
    free(files->tensors);
    *files = (nw_gguf_files){0};
}

const nw_gguf_stored *nw_gguf_files_find(const nw_gguf_files *files, const char *name)
{
    return bsearch(name, files->tensors, (size_t)files->count, sizeof *files->tensors, by_name);
}
