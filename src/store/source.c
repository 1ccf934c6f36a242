#include "store/source.h"

#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/claim.h"
#include "base/file.h"
#include "base/hash.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "parse/bounded_json.h"
#include "store/file_watch.h"
#include "store/huggingface/experts.h"
#include "store/huggingface/folder.h"
#include "store/huggingface/quantization.h"
#include "store/huggingface/quantized.h"
#include "store/huggingface/wrappers.h"
#include "store/packed_folder.h"
#include "store/read_ahead.h"
#include "store/shard/shard.h"

/* One file is open at a time, since a model may have hundreds. */
struct nw_source {
    nw_path path, folder;
    nw_entries entries;
    int64_t open_file; /* or -1 */

    nw_names files; /* of a Hugging Face folder */
    int descriptor;
    nw_pool packings;
    nw_packed_folder packed;
    nw_file_watch watch;       /* of `files`, in their order, and then of any other file that has been read */
    nw_read_ahead *read_ahead; /* NULL until the first hint */

    nw_manifest manifest; /* of a store */
    bool *verified;       /* [blocks + 1] */
    nw_container *container;
};

static bool is_store(const nw_source *source)
{
    return source->manifest.root != NULL;
}

static void close_file(nw_source *source)
{
    if (source->descriptor >= 0)
        close(source->descriptor);
    nw_container_close(source->container, NW_FAILED);
    source->descriptor = -1;
    source->container = NULL;
    source->open_file = -1;
}

void nw_source_close(nw_source *source)
{
    if (!source)
        return;
    nw_read_ahead_end(source->read_ahead);
    close_file(source);
    nw_entries_free(&source->entries);
    nw_names_free(&source->files);
    nw_pool_free(&source->packings);
    nw_packed_folder_close(&source->packed);
    nw_file_watch_free(&source->watch);
    nw_manifest_free(&source->manifest);
    nw_free(source->verified);
    nw_free(source);
}

static nw_status refuse_unfinished(const nw_source *source)
{
    nw_claim_news news;
    NW_TRY(nw_claim_observe(source->path.text, &news));
    char job[48] = "a job", left[64] = "";
    if (news.slurm_job > 0)
        (void)snprintf(job, sizeof job, "Slurm job %" PRId64, news.slurm_job);
    if (news.progress.seconds_left >= 0)
        (void)snprintf(left, sizeof left, ", with about %s left",
                       nw_duration_text(news.progress.seconds_left).text);
    nw_set_message("the store %s is unfinished, with %" PRId64 " of %" PRId64 " blocks done",
                   source->path.text, nw_manifest_blocks_done(&source->manifest), source->manifest.blocks);
    if (news.is_running)
        return nw_fail(NW_BAD_INPUT, "%s; %s is still running on it%s, so wait for that", nw_message(), job,
                       left);
    return nw_fail(NW_BAD_INPUT, "%s; run the command that made it again", nw_message());
}

nw_status nw_source_visit_records(const nw_source *source, nw_record_visitor *visit, void *context)
{
    if (nw_source_packed_folder(source))
        return nw_packed_folder_visit_records(source, visit, context);
    nw_status status = NW_OK;
    for (int64_t slot = 0; status == NW_OK && slot <= source->manifest.blocks; slot++) {
        json_t *tensors = NULL;
        if (source->manifest.shards[slot])
            status = nw_manifest_tensors(&source->manifest, slot, &tensors);
        for (size_t i = 0; status == NW_OK && i < json_array_size(tensors); i++)
            status = visit(context, slot, json_array_get(tensors, i));
        json_decref(tensors);
    }
    return status;
}

static nw_status add_entry(void *context, int64_t slot, const json_t *record)
{
    nw_source *source = context;
    nw_entry entry;
    NW_TRY(nw_entry_from_record(record, source->folder.text, &entry));
    entry.file = slot;
    return nw_entries_add(&source->entries, &entry, source->folder.text);
}

static nw_status scan_store(nw_source *source)
{
    const char *folder = source->folder.text;
    for (int64_t slot = 0; slot <= source->manifest.blocks; slot++)
        if (source->manifest.shards[slot])
            NW_TRY(nw_shard_check(folder, source->manifest.shards[slot], false));
    NW_TRY(nw_source_visit_records(source, add_entry, source));
    return nw_entries_sort(&source->entries, folder);
}

static nw_status read_from_folder(void *context, int64_t file, int64_t offset, int64_t size, void *bytes);

static nw_status scan_folder(nw_source *source)
{
    NW_TRY(nw_folder_scan(source->folder.text, &source->files, &source->entries));
    for (int64_t file = 0; file < source->files.count; file++)
        NW_TRY(nw_file_watch_add(&source->watch, source->files.items[file]));
    if (nw_source_packed_folder(source))
        return nw_packed_folder_attach(&source->packed, &source->entries);
    NW_TRY(nw_unwrap_names(source->folder.text, &source->entries));
    NW_TRY(nw_quantized_attach(source->folder.text, (nw_file_reader){read_from_folder, source},
                               &source->entries, &source->packings));
    return nw_experts_unstack(source->folder.text, &source->entries, &source->packings);
}

static nw_status load(nw_source *source, const char *path, nw_source_need need)
{
    source->path = nw_path_join("", path);
    bool holds_store = false;
    NW_TRY(nw_check_permission(path));
    NW_TRY(path[0] ? nw_detect_store(path, &holds_store) : NW_OK);
    if (!holds_store) {
        NW_TRY(nw_folder_locate(path, &source->folder));
        NW_TRY(nw_packed_folder_open(source->folder.text, &source->packed));
        if (need == NW_NEED_STORE && !nw_source_packed_folder(source))
            return nw_fail(NW_BAD_INPUT,
                           "%s is not a store: it has no " NW_MANIFEST_NAME
                           " of ours; `nowag import` and `nowag compress` make one",
                           path);
        return need == NW_NEED_SIDE_FILES ? NW_OK : scan_folder(source);
    }
    source->folder = source->path;
    NW_TRY(nw_manifest_read(path, &source->manifest, NULL));
    source->verified = nw_alloc(source->manifest.blocks + 1, sizeof *source->verified);
    if (!source->verified)
        return NW_FAILED;
    if (need == NW_NEED_MODEL && !source->manifest.complete)
        return refuse_unfinished(source);
    return need == NW_NEED_SIDE_FILES ? NW_OK : scan_store(source);
}

nw_status nw_source_open_for(const char *path, nw_source_need need, nw_source **source)
{
    *source = nw_alloc(1, sizeof **source);
    if (!*source)
        return NW_FAILED;
    (*source)->descriptor = -1;
    (*source)->open_file = -1;
    nw_status status = load(*source, path, need);
    if (status != NW_OK) {
        nw_source_close(*source);
        *source = NULL;
    }
    return status;
}

nw_status nw_source_open(const char *path, nw_source **source)
{
    return nw_source_open_for(path, NW_NEED_MODEL, source);
}

const char *nw_source_path(const nw_source *source)
{
    return source->path.text;
}

const json_t *nw_source_manifest(const nw_source *source)
{
    return is_store(source) ? source->manifest.root : source->packed.manifest;
}

const nw_packed_folder *nw_source_packed_folder(const nw_source *source)
{
    return source->packed.quantization ? &source->packed : NULL;
}

int64_t nw_source_count(const nw_source *source)
{
    return source->entries.count;
}

const nw_entry *nw_source_entry(const nw_source *source, int64_t index)
{
    return &source->entries.items[index];
}

const nw_entry *nw_source_find(const nw_source *source, const char *name)
{
    return nw_entries_find(&source->entries, name);
}

static nw_status use_file(nw_source *source, int64_t file)
{
    if (source->open_file == file)
        return NW_OK;
    close_file(source);
    if (is_store(source)) {
        const json_t *record = source->manifest.shards[file];
        const nw_path path = nw_path_join(source->folder.text, nw_field_string(record, "file"));
        NW_TRY(nw_file_watch_add(&source->watch, path.text));
        NW_TRY(nw_shard_check(source->folder.text, record, !source->verified[file]));
        source->verified[file] = true;
        NW_TRY(nw_container_open(path.text, &source->container));
    } else {
        int64_t size = 0;
        NW_TRY(nw_open_regular(source->files.items[file], &source->descriptor, &size));
    }
    source->open_file = file;
    return NW_OK;
}

nw_status nw_source_check_unchanged(const nw_source *source)
{
    return nw_file_watch_check(&source->watch);
}

nw_status nw_source_verify_shards(nw_source *source)
{
    for (int64_t slot = 0; is_store(source) && slot <= source->manifest.blocks; slot++)
        if (source->manifest.shards[slot])
            NW_TRY(use_file(source, slot));
    return NW_OK;
}

void nw_source_trust_shards(nw_source *source)
{
    for (int64_t slot = 0; is_store(source) && slot <= source->manifest.blocks; slot++)
        source->verified[slot] = true;
}

static uint64_t hash_facts(const nw_path_facts *facts, uint64_t seed)
{
    /* Not the device, whose number each host chooses. */
    const int64_t numbers[] = {(int64_t)facts->inode, facts->size, facts->modified.tv_sec,
                               facts->modified.tv_nsec};
    return nw_hash(numbers, sizeof numbers, seed);
}

nw_status nw_source_get_marks(const nw_source *source, nw_source_marks *marks)
{
    *marks = (nw_source_marks){.tensors = is_store(source)};
    for (const nw_entry *entry = source->entries.items; entry < source->entries.items + source->entries.count;
         entry++) {
        const nw_layout *layout = entry->packing ? &entry->packing->layout : &entry->layout;
        const int64_t form[] = {layout->encoding, layout->dtype, layout->rows,       layout->columns,
                                layout->bits,     layout->group, layout->transposed, entry->element->bits};
        const int64_t place[] = {entry->file, entry->offset};
        marks->tensors = nw_hash(form, sizeof form, nw_hash_text(entry->name, marks->tensors));
        marks->files = nw_hash(place, sizeof place, marks->files);
    }
    for (int64_t file = 0; file < source->files.count; file++)
        marks->files = hash_facts(&source->watch.facts[file], marks->files);
    for (int64_t slot = 0; is_store(source) && slot <= source->manifest.blocks; slot++) {
        const json_t *record = source->manifest.shards[slot];
        nw_path_facts facts = {0};
        if (record)
            NW_TRY(nw_path_inspect(nw_path_join(source->folder.text, nw_field_string(record, "file")).text,
                                   &facts));
        marks->files = hash_facts(&facts, marks->files);
    }
    return NW_OK;
}

static nw_status read_from_folder(void *context, int64_t file, int64_t offset, int64_t size, void *bytes)
{
    nw_source *source = context;
    NW_TRY(use_file(source, file));
    return nw_file_watch_after_read(
        &source->watch, file, nw_read_at(source->descriptor, source->files.items[file], bytes, size, offset));
}

nw_status nw_source_read_bytes(nw_source *source, const nw_entry *entry, int64_t offset, int64_t size,
                               void *bytes)
{
    if (!nw_entry_is_plain(entry) || offset < 0 || size < 0 || size > nw_entry_bytes(entry) - offset)
        return nw_fail(NW_BAD_INPUT, "%s: tensor %s is packed, or smaller than the part wanted",
                       source->path.text, entry->name);
    const nw_file_reader reader = {read_from_folder, source};
    if (entry->packing)
        return nw_packing_read_bytes(entry->packing, reader, offset, size, bytes);
    if (entry->strides[0])
        return nw_strided_read_bytes(entry, reader, offset, size, bytes);
    if (!is_store(source))
        return read_from_folder(source, entry->file, entry->offset + offset, size, bytes);
    NW_TRY(use_file(source, entry->file));
    nw_array array = nw_plain_array(entry);
    return nw_container_read(source->container, &array, offset, size, bytes);
}

/* Checks a tensor that was read with `status`, and frees it on any failure. */
static nw_status check_tensor(const nw_source *source, const nw_entry *entry, nw_tensor *tensor,
                              nw_status status)
{
    if (status == NW_OK) {
        status = nw_tensor_check(tensor, entry->name);
        if (status != NW_OK)
            nw_set_message("%s: %s", source->path.text, nw_message());
    }
    if (status != NW_OK)
        nw_tensor_free(tensor);
    return status;
}

nw_status nw_source_read_rows(nw_source *source, const nw_entry *entry, int64_t first, int64_t count,
                              nw_tensor *tensor)
{
    *tensor = (nw_tensor){0};
    if (!entry->is_weight)
        return nw_fail(NW_BAD_INPUT, "%s: tensor %s (%s) is no vector or matrix of f32, f16 or bf16",
                       source->path.text, entry->name, entry->element->name);
    if (!nw_entry_is_plain(entry) && nw_source_packed_folder(source))
        return check_tensor(source, entry, tensor,
                            nw_packed_folder_read_rows(&source->packed,
                                                       (nw_file_reader){read_from_folder, source}, entry,
                                                       first, count, tensor));
    if (!nw_entry_is_plain(entry) && !entry->packing) {
        NW_TRY(use_file(source, entry->file));
        return check_tensor(source, entry, tensor,
                            nw_shard_read_rows(source->container, entry, first, count, tensor));
    }
    nw_layout layout = entry->layout;
    layout.rows = count;
    int64_t row_bytes = layout.columns * nw_dtype_bytes(layout.dtype);
    NW_TRY(nw_tensor_alloc(tensor, &layout));
    if (!nw_entry_is_plain(entry))
        return check_tensor(
            source, entry, tensor,
            nw_packing_read_rows(entry->packing, (nw_file_reader){read_from_folder, source}, first, tensor));
    return check_tensor(
        source, entry, tensor,
        nw_source_read_bytes(source, entry, first * row_bytes, count * row_bytes, tensor->values));
}

nw_status nw_source_read(nw_source *source, const nw_entry *entry, nw_tensor *tensor)
{
    return nw_source_read_rows(source, entry, 0, entry->layout.rows, tensor);
}

nw_status nw_source_read_over(nw_source *source, const nw_entry *entry, nw_tensor *tensor)
{
    const nw_layout *held = &tensor->layout, *wanted = &entry->layout;
    if (is_store(source) || entry->packing || entry->strides[0] || !entry->is_weight ||
        !nw_entry_is_plain(entry) || held->encoding != NW_DENSE || held->dtype != wanted->dtype ||
        held->rows * held->columns != wanted->rows * wanted->columns || !tensor->values) {
        nw_tensor_free(tensor);
        return nw_source_read(source, entry, tensor);
    }
    tensor->layout = *wanted;
    nw_status status = use_file(source, entry->file);
    if (status == NW_OK)
        status =
            nw_file_watch_after_read(&source->watch, entry->file,
                                     nw_read_threaded(source->descriptor, source->files.items[entry->file],
                                                      tensor->values, nw_entry_bytes(entry), entry->offset));
    return check_tensor(source, entry, tensor, status);
}

nw_status nw_source_read_packed(nw_source *source, const nw_entry *entry, const nw_layout *layout,
                                nw_tensor *tensor)
{
    if (!entry->packing)
        return nw_source_read_over(source, entry, tensor);
    if (memcmp(&tensor->layout, layout, sizeof *layout) != 0) {
        nw_tensor_free(tensor);
        NW_TRY(nw_tensor_alloc(tensor, layout));
    }
    const nw_file_reader reader = {read_from_folder, source};
    return check_tensor(source, entry, tensor, nw_packing_read_rows(entry->packing, reader, 0, tensor));
}

static nw_status expect_part(void *context, int64_t file, int64_t offset, int64_t size,
                             __attribute__((unused)) void *bytes)
{
    const nw_source *source = context;
    nw_read_ahead_add(source->read_ahead, source->files.items[file], offset, size);
    return NW_OK;
}

void nw_source_expect(nw_source *source, const nw_entry *entry)
{
    if (is_store(source))
        return;
    if (!source->read_ahead)
        source->read_ahead = nw_read_ahead_start();
    const nw_entry *arrays[NW_TENSOR_PARTS] = {entry};
    const bool is_packed = nw_source_packed_folder(source) && !nw_entry_is_plain(entry);
    for (int i = 0, count = is_packed ? nw_packed_folder_arrays(&source->packed, entry, arrays) : 1;
         i < count; i++)
        nw_list_parts(arrays[i], (nw_file_reader){expect_part, source});
}

nw_status nw_source_read_checked(nw_source *source, const nw_entry *entry, int64_t offset, int64_t size,
                                 void *bytes)
{
    NW_TRY(nw_source_read_bytes(source, entry, offset, size, bytes));
    nw_dtype dtype = entry->layout.dtype;
    if (entry->is_weight && !nw_all_finite(dtype, bytes, size / nw_dtype_bytes(dtype)))
        return nw_fail(NW_BAD_INPUT,
                       "%s: tensor %s holds a NaN or an infinite value; get a sound copy of the model",
                       source->path.text, entry->name);
    return NW_OK;
}

nw_status nw_source_side_files(nw_source *source, nw_names *names)
{
    *names = (nw_names){0};
    nw_status status = NW_OK;
    if (is_store(source)) {
        const json_t *files = json_object_get(source->manifest.shards[source->manifest.blocks], "side_files");
        for (size_t i = 0; status == NW_OK && i < json_array_size(files); i++)
            status = nw_names_add(names, nw_field_string(json_array_get(files, i), "name"));
    } else {
        status = nw_folder_side_files(source->folder.text, names);
    }
    if (status != NW_OK)
        nw_names_free(names);
    return status;
}

nw_status nw_source_read_side_file(nw_source *source, const char *name, char **bytes, int64_t *size)
{
    *bytes = NULL;
    *size = 0;
    if (!is_store(source)) {
        NW_TRY(nw_file_watch_add(&source->watch, nw_path_join(source->folder.text, name).text));
        NW_TRY(nw_folder_read_side_file(source->folder.text, name, bytes, size));
        return strcmp(name, NW_CONFIG_NAME) == 0 ? nw_quantization_clear_config(bytes, size) : NW_OK;
    }
    const json_t *rest = source->manifest.shards[source->manifest.blocks];
    if (!rest)
        return refuse_unfinished(source);
    const json_t *file = nw_shard_find(rest, "side_files", name);
    if (!file)
        return NW_OK;
    NW_TRY(use_file(source, source->manifest.blocks));
    nw_array array = nw_side_file_array(name, nw_json_count(json_object_get(file, "bytes")));
    char *text = calloc((size_t)array.rows + 1, 1);
    nw_status status = text ? nw_container_read(source->container, &array, 0, array.rows, text)
                            : nw_fail(NW_FAILED, "out of memory");
    if (status != NW_OK) {
        free(text);
        return status;
    }
    *bytes = text;
    *size = array.rows;
    return NW_OK;
}

nw_status nw_read_side_file(const char *path, const char *name, char **bytes, int64_t *size)
{
    *bytes = NULL;
    *size = 0;
    nw_source *source = NULL;
    NW_TRY(nw_source_open_for(path, NW_NEED_SIDE_FILES, &source));
    nw_status status = nw_source_read_side_file(source, name, bytes, size);
    nw_source_close(source);
    return status;
}
