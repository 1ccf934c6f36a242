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
#include "store/huggingface/experts.h"
#include "store/huggingface/folder.h"
#include "store/huggingface/quantized.h"
#include "store/huggingface/wrappers.h"
#include "store/source_state.h"
#include "store/view.h"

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

nw_status nw_refuse_unfinished(const nw_source *source)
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

nw_file_reader nw_source_reader(nw_source *source)
{
    return (nw_file_reader){read_from_folder, source};
}

static nw_status watch_files(nw_source *source)
{
    for (int64_t file = 0; file < source->files.count; file++)
        NW_TRY(nw_file_watch_add(&source->watch, source->files.items[file]));
    return NW_OK;
}

static nw_status scan_folder(nw_source *source)
{
    NW_TRY(nw_folder_scan(source->folder.text, &source->files, &source->entries));
    NW_TRY(watch_files(source));
    if (nw_source_packed_folder(source))
        return nw_packed_folder_attach(&source->packed, &source->entries);
    NW_TRY(nw_unwrap_names(source->folder.text, &source->entries));
    NW_TRY(nw_quantized_attach(source->folder.text, nw_source_reader(source), source->need == NW_NEED_SERVED,
                               &source->entries, &source->packings));
    return nw_experts_unstack(source->folder.text, &source->entries, &source->packings);
}

static nw_status load(nw_source *source, const char *path, nw_source_need need)
{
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
    if ((need == NW_NEED_MODEL || need == NW_NEED_SERVED) && !source->manifest.complete)
        return nw_refuse_unfinished(source);
    return need == NW_NEED_SIDE_FILES ? NW_OK : scan_store(source);
}

static nw_status create(const char *path, nw_source_need need, nw_source **source)
{
    *source = nw_alloc(1, sizeof **source);
    if (!*source)
        return NW_FAILED;
    (*source)->path = nw_path_join("", path);
    (*source)->need = need;
    (*source)->descriptor = -1;
    (*source)->open_file = -1;
    return NW_OK;
}

nw_status nw_source_adopt(const char *path, const char *folder, nw_names *files, nw_entries *entries,
                          nw_pool *pool, nw_source **source)
{
    NW_TRY(nw_entries_sort(entries, path));
    NW_TRY(create(path, NW_NEED_SERVED, source));
    (*source)->folder = nw_path_join("", folder);
    (*source)->files = *files;
    (*source)->entries = *entries;
    (*source)->packings = *pool;
    *files = (nw_names){0};
    *entries = (nw_entries){0};
    *pool = (nw_pool){0};
    const nw_status status = watch_files(*source);
    if (status != NW_OK) {
        nw_source_close(*source);
        *source = NULL;
    }
    return status;
}

nw_status nw_source_open_for(const char *path, nw_source_need need, nw_source **source)
{
    NW_TRY(create(path, need, source));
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
    return nw_source_is_store(source) ? source->manifest.root : source->packed.manifest;
}

const nw_packed_folder *nw_source_packed_folder(const nw_source *source)
{
    return source->packed.quantization ? &source->packed : NULL;
}

const nw_entries *nw_source_entries(const nw_source *source)
{
    return &source->entries;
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

nw_status nw_source_use_file(nw_source *source, int64_t file)
{
    if (source->open_file == file)
        return NW_OK;
    close_file(source);
    if (nw_source_is_store(source)) {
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
    for (int64_t slot = 0; nw_source_is_store(source) && slot <= source->manifest.blocks; slot++)
        if (source->manifest.shards[slot])
            NW_TRY(nw_source_use_file(source, slot));
    return NW_OK;
}

void nw_source_trust_shards(nw_source *source)
{
    for (int64_t slot = 0; nw_source_is_store(source) && slot <= source->manifest.blocks; slot++)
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
    *marks = (nw_source_marks){.tensors = nw_source_is_store(source)};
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
    for (int64_t slot = 0; nw_source_is_store(source) && slot <= source->manifest.blocks; slot++) {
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
    NW_TRY(nw_source_use_file(source, file));
    return nw_file_watch_after_read(
        &source->watch, file, nw_read_at(source->descriptor, source->files.items[file], bytes, size, offset));
}

nw_status nw_source_read_bytes(nw_source *source, const nw_entry *entry, int64_t offset, int64_t size,
                               void *bytes)
{
    if (!nw_entry_is_plain(entry) || entry->view || offset < 0 || size < 0 ||
        size > nw_entry_bytes(entry) - offset)
        return nw_fail(NW_BAD_INPUT, "%s: tensor %s is packed, or smaller than the part wanted",
                       source->path.text, entry->name);
    const nw_file_reader reader = nw_source_reader(source);
    if (entry->packing)
        return nw_packing_read_bytes(entry->packing, reader, offset, size, bytes);
    if (entry->strides[0])
        return nw_strided_read_bytes(entry, reader, offset, size, bytes);
    if (!nw_source_is_store(source))
        return read_from_folder(source, entry->file, entry->offset + offset, size, bytes);
    NW_TRY(nw_source_use_file(source, entry->file));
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
                            nw_packed_folder_read_rows(&source->packed, nw_source_reader(source), entry,
                                                       first, count, tensor));
    if (!nw_entry_is_plain(entry) && !entry->packing && !entry->view) {
        NW_TRY(nw_source_use_file(source, entry->file));
        return check_tensor(source, entry, tensor,
                            nw_shard_read_rows(source->container, entry, first, count, tensor));
    }
    nw_layout layout = entry->layout;
    layout.rows = count;
    int64_t row_bytes = layout.columns * nw_dtype_bytes(layout.dtype);
    NW_TRY(nw_tensor_alloc(tensor, &layout));
    if (entry->view)
        return check_tensor(source, entry, tensor,
                            nw_view_read_rows(entry->view, nw_source_reader(source), first, tensor));
    if (!nw_entry_is_plain(entry))
        return check_tensor(source, entry, tensor,
                            nw_packing_read_rows(entry->packing, nw_source_reader(source), first, tensor));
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
    if (nw_source_is_store(source) || entry->packing || entry->view || entry->strides[0] ||
        !entry->is_weight || !nw_entry_is_plain(entry) || held->encoding != NW_DENSE ||
        held->dtype != wanted->dtype || held->rows * held->columns != wanted->rows * wanted->columns ||
        !tensor->values) {
        nw_tensor_free(tensor);
        return nw_source_read(source, entry, tensor);
    }
    tensor->layout = *wanted;
    nw_status status = nw_source_use_file(source, entry->file);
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
    const nw_file_reader reader = nw_source_reader(source);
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
    if (nw_source_is_store(source))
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
