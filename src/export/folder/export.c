/* `nowag export`: a store to a Hugging Face folder. config.json comes last, so that nothing loads a folder
 * that is not finished. */
#include <stdio.h>
#include <stdlib.h>

#include "base/hash.h"
#include "base/log.h"
#include "base/numbers.h"
#include "export/card.h"
#include "export/folder/arrays.h"
#include "export/folder/description.h"
#include "export/folder/export.h"
#include "export/folder/output.h"
#include "export/folder/stack.h"
#include "export/folder/tensor.h"
#include "model/model.h"
#include "parse/bounded_json.h"
#include "parse/python_json.h"
#include "store/huggingface/folder.h"
#include "store/huggingface/safetensors.h"
#include "store/packed_folder.h"

#define FILE_BYTES_VARIABLE "NOWAG_EXPORT_FILE_BYTES"
static const int64_t default_file_bytes = 5000000000;
/* Small experts would otherwise give a packed folder's file a header that is too large to be read. */
enum { MOST_ARRAYS_IN_FILE = 1 << 14 };

typedef struct {
    const nw_export_request *request;
    nw_source *source;
    char model_type[64];
    const nw_folder_packing *packing;
    nw_entries
        tensors; /* as exported, in the order of writing; `file` is the weight file that each goes to */
    int64_t files, tensor_bytes;
    nw_names small_files; /* in the order of writing */
    json_t *metadata;
    const char *card; /* or NULL */
} export_plan;

typedef struct {
    char text[64];
} file_name;

static file_name weight_file_name(const export_plan *plan, int64_t file)
{
    file_name name = {NW_WEIGHTS_NAME};
    if (plan->files > 1)
        (void)snprintf(name.text, sizeof name.text, "model-%05d-of-%05d.safetensors", (int)file + 1,
                       (int)plan->files);
    return name;
}

/* Buffers of old checkpoints that transformers now computes, and reports as unexpected. */
static bool is_obsolete(const char *name)
{
    static const char *const buffers[] = {"*.attn.masked_bias", NULL};
    return nw_name_matches(name, buffers);
}

/* Wide types first keeps every tensor aligned. */
static int by_file_width_and_name(const void *first, const void *second)
{
    const nw_entry *one = first;
    const nw_entry *other = second;
    if (one->file != other->file)
        return one->file < other->file ? -1 : 1;
    int wider = other->element->bits - one->element->bits;
    return wider ? wider : strverscmp(one->name, other->name);
}

typedef struct {
    int64_t bytes, tensors;
} file_load;

/* Adds what a tensor of the source becomes, all in one file. Module m stands there as an entry whose offset
 * is -1 - m. `filled` is what the last file has. */
static nw_status place_tensor(export_plan *plan, const nw_entry *dense, int64_t most, file_load *filled)
{
    const char *path = nw_source_path(plan->source);
    const nw_module *module = dense->offset < 0 ? &plan->packing->modules.items[-1 - dense->offset] : NULL;
    const int64_t first = plan->tensors.count;
    if (module)
        NW_TRY(nw_module_entries_add(&plan->tensors, module, plan->request->dtype, path));
    else if (!nw_entry_is_plain(dense))
        NW_TRY(nw_array_entries_add(&plan->tensors, dense, path));
    else
        NW_TRY(nw_entries_add(&plan->tensors, dense, path));
    int64_t bytes = 0;
    for (int64_t i = first; i < plan->tensors.count; i++)
        bytes += nw_entry_bytes(&plan->tensors.items[i]);
    if (first == 0 || filled->bytes + bytes > most ||
        (plan->packing->keeps_all && filled->tensors >= MOST_ARRAYS_IN_FILE)) {
        plan->files++;
        *filled = (file_load){0};
    }
    for (int64_t i = first; i < plan->tensors.count; i++)
        plan->tensors.items[i].file = plan->files - 1;
    filled->bytes += bytes;
    filled->tensors += plan->tensors.count - first;
    plan->tensor_bytes += bytes;
    return NW_OK;
}

/* A packed folder neither unpacks a matrix nor stacks it with others. */
static nw_status add_exported(const export_plan *plan, const nw_entry *entry, nw_entries *entries)
{
    if (!plan->packing->keeps_all)
        return nw_exported_entries_add(entries, plan->source, plan->model_type, entry, plan->request->dtype);
    const nw_entry exported =
        nw_entry_is_plain(entry) ? nw_exported_entry(entry, plan->request->dtype) : *entry;
    return nw_entries_add(entries, &exported, nw_source_path(plan->source));
}

static nw_status place_tensors(export_plan *plan)
{
    const char *asked = getenv(FILE_BYTES_VARIABLE);
    char *end = NULL;
    int64_t most = asked ? strtoll(asked, &end, 10) : default_file_bytes;
    if (most <= 0 || (end && *end))
        return nw_fail(NW_BAD_INPUT, FILE_BYTES_VARIABLE " must be a positive number of bytes");
    const nw_modules *modules = &plan->packing->modules;
    nw_entries dense = {0};
    nw_status status = NW_OK;
    for (int64_t i = 0; status == NW_OK && i < nw_source_count(plan->source); i++) {
        const nw_entry *entry = nw_source_entry(plan->source, i);
        if (!is_obsolete(entry->name) && !(modules->takes && modules->takes[i]))
            status = add_exported(plan, entry, &dense);
    }
    for (int64_t i = 0; status == NW_OK && i < modules->count; i++) {
        const nw_entry module = {
            .name = modules->items[i].name, .element = nw_element_of(NW_BF16), .offset = -1 - i};
        status = nw_entries_add(&dense, &module, nw_source_path(plan->source));
    }
    for (int64_t i = 0; i < dense.count; i++)
        dense.items[i].file = 0;
    if (dense.count > 0)
        qsort(dense.items, (size_t)dense.count, sizeof *dense.items, by_file_width_and_name);
    file_load filled = {0};
    for (int64_t i = 0; status == NW_OK && i < dense.count; i++)
        status = place_tensor(plan, &dense.items[i], most, &filled);
    nw_entries_free(&dense);
    NW_TRY(status);
    /* Refuses a stray tensor of the source that has the name of a packed matrix's part. */
    NW_TRY(nw_entries_sort(&plan->tensors, nw_source_path(plan->source)));
    qsort(plan->tensors.items, (size_t)plan->tensors.count, sizeof *plan->tensors.items,
          by_file_width_and_name);
    return NW_OK;
}

/* Takes over `value`, which is NULL after running out of memory. */
static nw_status json_file(json_t *value, char **bytes, int64_t *size)
{
    *bytes = nw_json_dump(value);
    json_decref(value);
    *size = *bytes ? (int64_t)strlen(*bytes) : 0;
    return *bytes ? NW_OK : nw_fail(NW_FAILED, "out of memory");
}

static json_t *make_index(const export_plan *plan)
{
    json_t *weight_map = json_object();
    for (int64_t i = 0; i < plan->tensors.count; i++) {
        file_name name = weight_file_name(plan, plan->tensors.items[i].file);
        if (json_object_set_new(weight_map, plan->tensors.items[i].name, json_string(name.text)) != 0) {
            json_decref(weight_map);
            return NULL;
        }
    }
    return json_pack("{s{sI} so}", "metadata", "total_size", (json_int_t)plan->tensor_bytes, "weight_map",
                     weight_map);
}

/* transformers 5 calls it "dtype", and earlier ones "torch_dtype". */
static void declare_dtype(nw_dtype dtype, json_t *config)
{
    static const char *const names[NW_DTYPES] = {"float32", "float16", "bfloat16"};
    bool is_new = json_object_get(config, "dtype") != NULL;
    if (is_new)
        json_object_set_new(config, "dtype", json_string(names[dtype]));
    if (!is_new || json_object_get(config, "torch_dtype"))
        json_object_set_new(config, "torch_dtype", json_string(names[dtype]));
}

/* The keys by which transformers would look for code in the folder. */
static void drop_code(json_t *config)
{
    json_object_del(config, "auto_map");
    json_object_del(config, "custom_pipelines");
    for (void *at = json_object_iter(config); at; at = json_object_iter_next(config, at))
        json_object_del(json_object_iter_value(at), "auto_map");
}

/* Of any file of settings. Only config.json gets more than the loss of its code. */
static nw_status amend_config(const export_plan *plan, const char *name, char **bytes, int64_t *size)
{
    json_t *config = NULL;
    nw_status status = nw_json_parse_model_file(*bytes, *size, NW_MAX_HEADER_VALUES, name, &config);
    free(*bytes);
    *bytes = NULL;
    NW_TRY(status);
    if (plan->packing->keeps_all)
        drop_code(config);
    if (strcmp(name, NW_CONFIG_NAME) != 0)
        return json_file(config, bytes, size);
    json_object_del(config, NW_WEIGHTS_KEY); /* ours have the usual names */
    if (plan->request->dtype >= 0)
        declare_dtype((nw_dtype)plan->request->dtype, config);
    if (plan->packing->config && json_object_update(config, plan->packing->config) != 0) {
        json_decref(config);
        config = NULL;
    }
    return json_file(config, bytes, size);
}

static nw_status make_small_file(const export_plan *plan, const char *name, char **bytes, int64_t *size)
{
    if (strcmp(name, NW_INDEX_NAME) == 0)
        return json_file(make_index(plan), bytes, size);
    if (nw_is_record_file(name))
        return nw_make_record_file(plan->source, name, bytes, size);
    NW_TRY(nw_source_read_side_file(plan->source, name, bytes, size));
    if (plan->packing->keeps_all && nw_name_matches(name, (const char *const[]){"*_config.json", NULL}) &&
        *bytes && strstr(*bytes, "\"auto_map\""))
        return amend_config(plan, name, bytes, size);
    if (strcmp(name, NW_CONFIG_NAME) == 0 &&
        (plan->request->dtype >= 0 || plan->packing->config || (*bytes && strstr(*bytes, NW_WEIGHTS_KEY))))
        return amend_config(plan, name, bytes, size);
    return NW_OK;
}

static nw_status list_small_files(export_plan *plan)
{
    static const char *const code[] = {"*.py", NULL};
    nw_names names;
    nw_status status = nw_source_side_files(plan->source, &names);
    for (int64_t i = 0; status == NW_OK && i < names.count; i++)
        if (nw_is_side_file(names.items[i]) && strcmp(names.items[i], NW_CONFIG_NAME) != 0 &&
            !(plan->packing->keeps_all && nw_name_matches(names.items[i], code)))
            status = nw_names_add(&plan->small_files, names.items[i]);
    nw_names_free(&names);
    NW_TRY(status);
    if (plan->packing->keeps_all)
        NW_TRY(nw_list_record_files(plan->source, &plan->small_files));
    if (plan->files > 1)
        NW_TRY(nw_names_add(&plan->small_files, NW_INDEX_NAME));
    return nw_names_add(&plan->small_files, NW_CONFIG_NAME);
}

static nw_status make_metadata(export_plan *plan)
{
    uint64_t identity = 0;
    NW_TRY(nw_source_fingerprint(plan->source, &identity));
    identity = nw_hash(&plan->request->dtype, sizeof plan->request->dtype, identity);
    json_t *hashes = json_object();
    nw_status status = NW_OK;
    for (int64_t i = 0; status == NW_OK && i < plan->small_files.count; i++) {
        const char *name = plan->small_files.items[i];
        char *bytes = NULL;
        int64_t size = 0;
        status = make_small_file(plan, name, &bytes, &size);
        if (status == NW_OK &&
            json_object_set_new(hashes, name, json_string(nw_hash_hex(nw_hash(bytes, (size_t)size, 0)).text)))
            status = nw_fail(NW_FAILED, "out of memory");
        free(bytes);
    }
    plan->metadata = nw_export_metadata(identity, hashes);
    json_decref(hashes);
    return status == NW_OK && !plan->metadata ? nw_fail(NW_FAILED, "out of memory") : status;
}

typedef struct {
    double start;
    int64_t written, kept; /* bytes of tensors: by this run, and by earlier ones */
} export_progress;

static nw_status write_tensor(const export_plan *plan, const nw_entry *exported, nw_held_rows *held,
                              nw_durable *file)
{
    nw_source *source = plan->source;
    int part = 0;
    const nw_entry *matrix =
        plan->packing->keeps_all ? nw_matrix_of_array(source, exported->name, &part) : NULL;
    if (matrix)
        return nw_export_array(source, matrix, part, held, file);
    nw_tensor_free(&held->rows);
    held->matrix = NULL;
    const nw_module *module = nw_module_of(&plan->packing->modules, exported->name);
    if (module)
        return nw_export_module_part(source, module, exported, file);
    return nw_source_find(source, exported->name) ? nw_export_tensor(source, exported, file)
                                                  : nw_export_stack(source, plan->model_type, exported, file);
}

static nw_status write_weight_file(const export_plan *plan, const char *path, const nw_entry *entries,
                                   int64_t count, export_progress *progress)
{
    char *header = NULL;
    int64_t size = 0;
    NW_TRY(nw_safetensors_make_header(entries, count, plan->metadata, &header, &size));
    nw_durable file;
    nw_status status = nw_durable_create(&file, path);
    if (status == NW_OK)
        status = nw_durable_append(&file, header, size);
    free(header);
    nw_held_rows held = {0};
    for (int64_t i = 0; status == NW_OK && i < count; i++) {
        double done = (double)(progress->written + progress->kept);
        double left = (double)plan->tensor_bytes - done;
        nw_progress(done / (double)plan->tensor_bytes,
                    progress->written ? (nw_now() - progress->start) * left / (double)progress->written : -1,
                    "exporting %s", entries[i].name);
        status = write_tensor(plan, &entries[i], &held, &file);
        progress->written += nw_entry_bytes(&entries[i]);
    }
    nw_tensor_free(&held.rows);
    return nw_durable_close(&file, status);
}

static nw_status write_files(const export_plan *plan, json_int_t *total_bytes, bool *has_card)
{
    nw_path_facts facts;
    export_progress progress = {.start = nw_now()};
    for (int64_t first = 0, end = 0; first < plan->tensors.count; first = end) {
        int64_t file = plan->tensors.items[first].file;
        int64_t bytes = 0;
        for (; end < plan->tensors.count && plan->tensors.items[end].file == file; end++)
            bytes += nw_entry_bytes(&plan->tensors.items[end]);
        nw_path path = nw_path_join(plan->request->output, weight_file_name(plan, file).text);
        NW_TRY(nw_path_inspect(path.text, &facts));
        if (facts.kind != NW_PATH_ABSENT)
            progress.kept += bytes;
        else
            NW_TRY(write_weight_file(plan, path.text, plan->tensors.items + first, end - first, &progress));
        NW_TRY(nw_path_inspect(path.text, &facts));
        *total_bytes += facts.size;
    }
    const nw_path card = nw_path_join(plan->request->output, NW_CARD_NAME);
    NW_TRY(nw_card_write(plan->request->card ? plan->request->card : card.text, plan->card));
    NW_TRY(nw_path_inspect(card.text, &facts));
    *total_bytes += facts.size;
    *has_card = facts.kind != NW_PATH_ABSENT;
    for (int64_t i = 0; i < plan->small_files.count; i++) {
        nw_path path = nw_path_join(plan->request->output, plan->small_files.items[i]);
        char *bytes = NULL;
        int64_t size = 0;
        NW_TRY(nw_path_inspect(path.text, &facts));
        nw_status status = make_small_file(plan, plan->small_files.items[i], &bytes, &size);
        if (status == NW_OK && nw_is_named_template(plan->small_files.items[i]))
            status = nw_make_folders(nw_path_parent(path.text).text);
        if (status == NW_OK && facts.kind == NW_PATH_ABSENT)
            status = nw_write_file(path.text, bytes, size);
        free(bytes);
        NW_TRY(status);
        *total_bytes += size;
    }
    return NW_OK;
}

static nw_status read_model_type(export_plan *plan)
{
    char *bytes = NULL;
    int64_t size = 0;
    json_t *config = NULL;
    NW_TRY(nw_source_read_side_file(plan->source, NW_CONFIG_NAME, &bytes, &size));
    const nw_status status =
        nw_json_parse_model_file(bytes, size, NW_MAX_HEADER_VALUES, NW_CONFIG_NAME, &config);
    (void)snprintf(plan->model_type, sizeof plan->model_type, "%s", nw_field_string(config, "model_type"));
    json_decref(config);
    free(bytes);
    return status;
}

static nw_status run_export(export_plan *plan, json_t **result)
{
    const nw_export_request *request = plan->request;
    NW_TRY(read_model_type(plan));
    NW_TRY(place_tensors(plan));
    NW_TRY(list_small_files(plan));
    NW_TRY(make_metadata(plan));
    nw_claim *claim = NULL;
    json_int_t bytes = 0;
    bool has_card = false;
    nw_status status =
        nw_export_folder_open(request->output, request->model, plan->metadata, request->overwrite, &claim);
    if (status == NW_OK)
        status = write_files(plan, &bytes, &has_card);
    nw_progress_end();
    nw_claim_release(claim);
    NW_TRY(status);
    *result = json_pack("{sI sI sI}", "bytes", bytes, "tensors", (json_int_t)plan->tensors.count, "files",
                        (json_int_t)plan->files + plan->small_files.count + has_card);
    return *result ? NW_OK : nw_fail(NW_FAILED, "out of memory");
}

nw_status nw_write_folder(nw_status status, nw_folder_packing *packing, const nw_export_request *request,
                          const nw_model *model, const char *card, json_t **result)
{
    export_plan plan = {.request = request, .source = model->source, .packing = packing, .card = card};
    status = status == NW_OK ? run_export(&plan, result) : status;
    nw_entries_free(&plan.tensors);
    nw_names_free(&plan.small_files);
    json_decref(plan.metadata);
    nw_modules_free(&packing->modules);
    json_decref(packing->config);
    return status;
}

int64_t nw_folder_bytes(const nw_export_subject *subject, bool (*packs)(const nw_layout *layout))
{
    const nw_model *model = subject->model;
    int64_t bytes = 0;
    for (int64_t block = -1; block < model->config.blocks; block++)
        for (int slot = 0; slot < (block < 0 ? NW_OUTERS : model->blocks[block].slot_count); slot++) {
            const nw_layout layout = nw_layout_as_kept(nw_subject_layout(subject, block, slot));
            if (block >= 0 || slot != NW_HEAD || !nw_head_is_embedding(model))
                bytes += packs(&layout) ? nw_layout_bytes(&layout)
                                        : layout.rows * layout.columns * nw_dtype_bytes(layout.dtype);
        }
    return bytes;
}
