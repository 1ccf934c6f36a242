/* What identifies a model, wherever it lies and however it is cut into files. */
#include <stdlib.h>

#include "base/hash.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/stop.h"
#include "parse/bounded_json.h"
#include "store/huggingface/folder.h"
#include "store/huggingface/packing.h"
#include "store/source_state.h"

/* A model over 4 GiB is sampled, so that a resume does not begin by reading 140 GB. One of very many
 * tensors gets fewer samples from each, since every sample is a seek. */
static const int64_t hashed_whole_bytes = (int64_t)4 << 30;
enum { PIECE_BYTES = 1 << 18, SAMPLES = 16, SAMPLE_BYTES = 1 << 14, MANY_TENSORS = 4096, FEWER_SAMPLES = 2 };

/* The entry as bytes that are cheap to sample: a quantized matrix as f32, and a transposed one as it lies. */
static nw_entry as_bytes(const nw_entry *entry)
{
    nw_entry plain = *entry;
    if (entry->packing) {
        plain.layout = nw_layout_widened(&entry->packing->layout);
        plain.element = nw_element_of(NW_F32);
    } else if (entry->strides[1] > entry->strides[0]) {
        plain.layout.rows = entry->layout.columns;
        plain.layout.columns = entry->layout.rows;
        plain.strides[0] = entry->strides[1];
        plain.strides[1] = entry->strides[0];
    }
    return plain;
}

/* Of an entry's own bytes, or without one, of a stretch of a file. */
typedef struct {
    nw_source *source;
    const nw_entry *entry;
    bool sample;
    void *buffer;
    uint64_t hash;
    nw_status status;
} hashing;

static nw_status hash_bytes(void *context, int64_t file, int64_t start, int64_t bytes,
                            __attribute__((unused)) void *unused)
{
    hashing *work = context;
    const bool sample = work->sample && bytes > PIECE_BYTES;
    const int64_t samples = nw_source_count(work->source) > MANY_TENSORS ? FEWER_SAMPLES : SAMPLES;
    const int64_t pieces = sample ? samples : nw_ceil_div(bytes, PIECE_BYTES);
    const nw_file_reader reader = nw_source_reader(work->source);
    for (int64_t piece = 0; work->status == NW_OK && piece < pieces; piece++) {
        const int64_t offset = sample ? piece * (bytes - SAMPLE_BYTES) / (samples - 1) : piece * PIECE_BYTES;
        const int64_t size = sample ? SAMPLE_BYTES : nw_min(PIECE_BYTES, bytes - offset);
        work->status = nw_stop_requested() ? nw_stop_status()
                       : work->entry
                           ? nw_source_read_bytes(work->source, work->entry, offset, size, work->buffer)
                           : reader.read(reader.context, file, start + offset, size, work->buffer);
        work->hash = nw_hash(work->buffer, (size_t)size, work->hash);
    }
    return work->status;
}

/* What is only ever scored has no store whose fingerprint it must match, so it is hashed as it lies. */
static bool is_only_scored(const nw_entry *entry)
{
    return entry->view || (entry->packing && !nw_is_quantized_source(&entry->packing->layout));
}

static nw_status hash_entry(nw_source *source, const nw_entry *given, bool sample, void *buffer,
                            uint64_t *hash)
{
    const nw_entry plain = as_bytes(given), *entry = &plain;
    *hash = nw_hash_text(entry->name, *hash);
    *hash = nw_hash_text(entry->element->name, *hash);
    *hash = nw_hash(entry->shape, (size_t)entry->rank * sizeof *entry->shape, *hash);
    hashing work = {source, is_only_scored(given) ? NULL : entry, sample, buffer, *hash, NW_OK};
    if (work.entry)
        (void)hash_bytes(&work, 0, 0, nw_entry_bytes(entry), NULL);
    else
        nw_list_parts(given, (nw_file_reader){hash_bytes, &work});
    *hash = work.hash;
    return work.status;
}

/* A matrix of a packed folder: its layout, and then its arrays. */
static nw_status hash_packed(nw_source *source, const nw_entry *matrix, bool sample, void *buffer,
                             uint64_t *hash)
{
    json_t *record = nw_entry_record(matrix, NULL);
    char *text = json_dumps(record, JSON_COMPACT | JSON_SORT_KEYS);
    json_decref(record);
    if (!text)
        return nw_fail(NW_FAILED, "out of memory");
    *hash = nw_hash_text(text, *hash);
    free(text);
    const nw_entry *arrays[NW_TENSOR_PARTS];
    for (int i = 0, count = nw_packed_folder_arrays(nw_source_packed_folder(source), matrix, arrays);
         i < count; i++)
        NW_TRY(hash_entry(source, arrays[i], sample, buffer, hash));
    return NW_OK;
}

static nw_status fingerprint_folder(nw_source *source, uint64_t *hash)
{
    char *config = NULL;
    int64_t size = 0;
    NW_TRY(nw_source_read_side_file(source, NW_CONFIG_NAME, &config, &size));
    *hash = nw_hash(config ? config : "", (size_t)size, 0);
    free(config);

    const bool is_packed = nw_source_packed_folder(source);
    int64_t total = 0;
    for (int64_t i = 0; i < nw_source_count(source); i++)
        total += (is_packed ? nw_entry_stored_bytes : nw_entry_bytes)(nw_source_entry(source, i));
    void *buffer = nw_alloc(PIECE_BYTES, 1);
    nw_status status = buffer ? NW_OK : NW_FAILED;
    for (int64_t i = 0; status == NW_OK && i < nw_source_count(source); i++) {
        const nw_entry *entry = nw_source_entry(source, i);
        status = (is_packed && !nw_entry_is_plain(entry) ? hash_packed : hash_entry)(
            source, entry, total > hashed_whole_bytes, buffer, hash);
    }
    nw_free(buffer);
    return status;
}

nw_status nw_source_fingerprint(nw_source *source, uint64_t *fingerprint)
{
    const json_t *manifest = nw_source_manifest(source);
    if (!manifest || nw_source_packed_folder(source))
        return fingerprint_folder(source, fingerprint);
    const json_t *settings = json_object_get(manifest, "settings");
    if (strcmp(nw_field_string(settings, "command"), NW_IMPORT_COMMAND) == 0) {
        *fingerprint = strtoull(nw_field_string(settings, "model"), NULL, 16);
        return NW_OK;
    }
    const json_t *shards = json_object_get(manifest, "shards");
    *fingerprint = 0;
    for (size_t i = 0; i < json_array_size(shards); i++)
        *fingerprint = nw_hash_text(nw_field_string(json_array_get(shards, i), "hash"), *fingerprint);
    return NW_OK;
}

nw_status nw_source_side_fingerprint(nw_source *source, uint64_t *fingerprint)
{
    *fingerprint = 0;
    nw_names names;
    nw_status status = nw_source_side_files(source, &names);
    for (int64_t i = 0; status == NW_OK && i < names.count; i++) {
        if (nw_is_loader_file(names.items[i]))
            continue;
        char *bytes = NULL;
        int64_t size = 0;
        status = nw_source_read_side_file(source, names.items[i], &bytes, &size);
        if (status == NW_OK)
            *fingerprint = nw_hash(bytes, (size_t)size, nw_hash_text(names.items[i], *fingerprint));
        free(bytes);
    }
    nw_names_free(&names);
    return status;
}
