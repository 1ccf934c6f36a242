/* Opening, resuming and finishing a store. The manifest is the truth: a file that it does not list is left
 * over, and is removed by the next job. So a kill between any two steps leaves a store that can go on. */
#include "store/store.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/checkpoint_dir.h"
#include "base/file.h"
#include "base/hash.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/stop.h"
#include "parse/bounded_json.h"
#include "store/shard/shard.h"
#include "store/store_state.h"

#define BLOCK_PATTERN "block-[0-9][0-9][0-9][0-9].h5"

enum { LIBRARY_BYTES = 8 << 20 }; /* HDF5's code and caches, and the manifest */

/* What a job leaves when it is killed before its first manifest. */
static const char *const first_files[] = {NW_CLAIM_NAME, NW_MANIFEST_NAME NW_PARTIAL_SUFFIX, NULL};
static const char *const lasting_files[] = {NW_CLAIM_NAME,      NW_MANIFEST_NAME,   NW_SETTINGS_NAME,
                                            NW_CHECKPOINT_NAME, NW_JOB_RECORD_NAME, NULL};
static const char *const shard_files[] = {BLOCK_PATTERN, NW_REST_NAME, NULL};
static const char *const partial_files[] = {
    BLOCK_PATTERN NW_PARTIAL_SUFFIX,      NW_REST_NAME NW_PARTIAL_SUFFIX,
    NW_MANIFEST_NAME NW_PARTIAL_SUFFIX,   "allocation.json" NW_PARTIAL_SUFFIX,
    "provenance.json" NW_PARTIAL_SUFFIX,  NW_SETTINGS_NAME NW_PARTIAL_SUFFIX,
    NW_CHECKPOINT_NAME NW_PARTIAL_SUFFIX, "held-out.json" NW_PARTIAL_SUFFIX,
    NW_JOB_RECORD_NAME NW_PARTIAL_SUFFIX, NULL};

/* A resume leaves alone what someone has put in a store, such as a log. Starting afresh needs a clean folder.
 */
static nw_status refuse_foreign_files(const char *folder, bool overwrite)
{
    nw_names names;
    NW_TRY(nw_list_folder(folder, &names));
    bool is_store = false;
    nw_status status = nw_detect_store(folder, &is_store);
    for (int64_t i = 0; status == NW_OK && (overwrite || !is_store) && i < names.count; i++) {
        const char *name = names.items[i];
        bool ours = is_store
                        ? nw_name_matches(name, lasting_files) || nw_name_matches(name, nw_record_names) ||
                              nw_name_matches(name, shard_files) || nw_name_matches(name, partial_files)
                        : nw_name_matches(name, first_files);
        if (!ours)
            status =
                nw_fail(NW_BAD_INPUT,
                        "the output %s holds %s, which nowag did not write and never removes; choose a new "
                        "or empty folder",
                        folder, name);
    }
    nw_names_free(&names);
    return status;
}

static bool is_listed(const nw_manifest *manifest, const char *name)
{
    for (int64_t slot = 0; slot <= manifest->blocks; slot++)
        if (strcmp(nw_field_string(manifest->shards[slot], "file"), name) == 0)
            return true;
    return false;
}

static nw_status remove_leftovers(const nw_store *store)
{
    nw_names names;
    NW_TRY(nw_list_folder(store->folder.text, &names));
    nw_status status = NW_OK;
    for (int64_t i = 0; status == NW_OK && i < names.count; i++) {
        const char *name = names.items[i];
        if (nw_name_matches(name, partial_files) ||
            (nw_name_matches(name, shard_files) && !is_listed(&store->manifest, name)) ||
            (store->manifest.complete && strcmp(name, NW_CHECKPOINT_NAME) == 0))
            status = nw_remove_file(nw_path_join(store->folder.text, name).text);
    }
    nw_names_free(&names);
    return status;
}

static void note_difference(char *list, size_t capacity, const char *key, const json_t *was,
                            const json_t *now)
{
    /* These repeat the settings of the input, for which "model" stands already. Older stores lack them. */
    if (strchr(key, '.'))
        return;
    char *before = was ? json_dumps(was, JSON_ENCODE_ANY | JSON_COMPACT | JSON_REAL_PRECISION(15)) : NULL;
    char *after = now ? json_dumps(now, JSON_ENCODE_ANY | JSON_COMPACT | JSON_REAL_PRECISION(15)) : NULL;
    size_t length = strlen(list);
    snprintf(list + length, capacity - length, "%s%s was %.120s and is now %.120s", length ? ", " : "", key,
             before ? before : "unset", after ? after : "unset");
    free(before);
    free(after);
}

static nw_status refuse_other_settings(const char *folder, const nw_manifest *found,
                                       const nw_manifest *wanted)
{
    char list[NW_MESSAGE_BYTES / 2] = "";
    for (void *at = json_object_iter(wanted->settings); at;
         at = json_object_iter_next(wanted->settings, at)) {
        const json_t *was = json_object_get(found->settings, json_object_iter_key(at));
        if (!json_equal(was, json_object_iter_value(at)))
            note_difference(list, sizeof list, json_object_iter_key(at), was, json_object_iter_value(at));
    }
    for (void *at = json_object_iter(found->settings); at; at = json_object_iter_next(found->settings, at))
        if (!json_object_get(wanted->settings, json_object_iter_key(at)))
            note_difference(list, sizeof list, json_object_iter_key(at), json_object_iter_value(at), NULL);
    if (!list[0] && found->blocks == wanted->blocks)
        return NW_OK;
    return nw_fail(NW_BAD_INPUT,
                   "%s was made with other settings: %s; add --overwrite to start afresh, or choose "
                   "another output",
                   folder, list[0] ? list : "the number of blocks differs");
}

/* Whether the file that outlives a lost manifest has the hash of this job's settings. */
static nw_status compare_settings(const nw_store *store, nw_hash_digits *digits, bool *same)
{
    uint64_t hash = 0;
    NW_TRY(nw_manifest_settings_hash(&store->manifest, &hash));
    *digits = nw_hash_hex(hash);
    return nw_file_head_has(nw_path_join(store->folder.text, NW_SETTINGS_NAME).text, digits->text, same);
}

static nw_status note_settings(const nw_store *store)
{
    nw_hash_digits digits;
    bool same = false;
    NW_TRY(compare_settings(store, &digits, &same));
    return same ? NW_OK
                : nw_write_file(nw_path_join(store->folder.text, NW_SETTINGS_NAME).text, digits.text,
                                (int64_t)strlen(digits.text));
}

/* Without a sound manifest, shards are redone only on proof that they are this job's: a seal, or the hash. */
static nw_status refuse_unknown_settings(const nw_store *store)
{
    const nw_manifest *salvaged = &store->manifest;
    nw_hash_digits digits;
    bool same = false;
    NW_TRY(compare_settings(store, &digits, &same));
    if (same || nw_manifest_blocks_done(salvaged) > 0 || salvaged->shards[salvaged->blocks])
        return NW_OK;
    return nw_fail(NW_BAD_INPUT,
                   "the " NW_MANIFEST_NAME
                   " of %s is damaged or lost, and the store may have been made with other "
                   "settings; run the command that made it to mend it, or add --overwrite to start afresh",
                   store->folder.text);
}

/* Moves the records of the manifest on disk into the store's. *changed is set if that file needs writing. */
static nw_status adopt_manifest(nw_store *store, bool *changed)
{
    const char *folder = store->folder.text;
    nw_manifest found;
    nw_status status = nw_manifest_read(folder, &found, changed);
    if (*changed) {
        NW_TRY(nw_manifest_salvage(folder, &store->manifest));
        NW_TRY(refuse_unknown_settings(store));
        nw_warn("the manifest of %s is damaged or lost; shards that it no longer vouches for are redone",
                folder);
        return nw_remove_file(store->checkpoint.text);
    }
    if (status == NW_OK)
        status = refuse_other_settings(folder, &found, &store->manifest);
    if (status == NW_OK) {
        nw_manifest_free(&store->manifest);
        store->manifest = found;
    } else {
        nw_manifest_free(&found);
    }
    return status;
}

static nw_status drop_damaged_shards(nw_store *store, bool *changed)
{
    nw_manifest *manifest = &store->manifest;
    const char *other_kernels = NULL;
    for (int64_t slot = 0; slot <= manifest->blocks; slot++) {
        json_t *record = manifest->shards[slot];
        if (!record)
            continue;
        if (nw_stop_requested())
            return nw_stop_status();
        nw_status status = nw_shard_check(store->folder.text, record, true);
        const char *kernels = nw_field_string(record, "kernels");
        if (status == NW_OK && kernels[0] && store->kernels[0] && strcmp(kernels, store->kernels) != 0)
            other_kernels = kernels;
        if (status == NW_OK)
            continue;
        nw_path path = nw_path_join(store->folder.text, nw_field_string(record, "file"));
        if (status != NW_BAD_INPUT)
            return status;
        nw_warn("%s is damaged or missing, and is redone", path.text);
        nw_manifest_drop(manifest, slot);
        manifest->complete = false;
        *changed = true;
    }
    if (other_kernels && !manifest->complete)
        nw_warn("%s was begun on the %s kernels and goes on with %s, so its bytes may differ from an "
                "undisturbed run's",
                store->folder.text, other_kernels, store->kernels);
    return NW_OK;
}

static nw_status note_provenance(nw_store *store, const nw_store_request *request)
{
    json_t *record = NULL;
    NW_TRY(request->input ? nw_provenance_of(request->input, request->input_name, &record) : NW_OK);
    const nw_status status = record ? nw_store_write_record(store, NW_RECORD_PROVENANCE, record) : NW_OK;
    json_decref(record);
    return status;
}

/* The claim keeps other jobs from the store's checkpoint too, wherever that lies. */
static nw_status place_checkpoint(nw_store *store, const nw_store_request *request)
{
    bool is_inside = true;
    NW_TRY(request->checkpoint_dir ? nw_lies_within(request->checkpoint_dir, request->path, &is_inside)
                                   : NW_OK);
    if (is_inside)
        return NW_OK;
    NW_TRY(request->overwrite ? nw_remove_file(store->checkpoint.text) : NW_OK);
    NW_TRY(nw_checkpoint_in(request->checkpoint_dir, request->path, &store->checkpoint));
    return nw_remove_unfinished(store->checkpoint.text);
}

static nw_status take_up(nw_store *store, const nw_store_request *request)
{
    const char *folder = request->path;
    store->folder = nw_path_join("", folder);
    store->checkpoint = nw_path_join(folder, NW_CHECKPOINT_NAME);
    store->source = request->source;
    store->skips_zstd = request->skips_zstd;
    snprintf(store->kernels, sizeof store->kernels, "%s", request->kernels ? request->kernels : "");
    NW_TRY(nw_manifest_create(&store->manifest, request->settings, request->blocks));
    NW_TRY(nw_prepare_output(folder, request->input, request->dense));
    NW_TRY(refuse_foreign_files(folder, request->overwrite));
    NW_TRY(nw_claim_take(folder, &store->claim));
    NW_TRY(place_checkpoint(store, request));

    bool changed = true, is_store = false;
    NW_TRY(nw_detect_store(folder, &is_store));
    if (request->overwrite || !is_store) {
        NW_TRY(nw_remove_file(nw_path_join(folder, NW_SETTINGS_NAME).text));
        NW_TRY(nw_remove_file(store->checkpoint.text));
        NW_TRY(nw_remove_file(nw_path_join(folder, NW_JOB_RECORD_NAME).text));
        for (const char *const *name = nw_record_names; *name; name++)
            NW_TRY(nw_remove_file(nw_path_join(folder, *name).text));
    } else {
        NW_TRY(adopt_manifest(store, &changed));
        NW_TRY(drop_damaged_shards(store, &changed));
    }
    if (changed)
        NW_TRY(nw_manifest_write(folder, &store->manifest));
    if (request->overwrite)
        nw_stop_note_overwritten();
    NW_TRY(store->manifest.complete ? NW_OK : note_settings(store));
    NW_TRY(store->manifest.complete ? NW_OK : note_provenance(store, request));
    NW_TRY(remove_leftovers(store));
    const bool has_begun =
        nw_manifest_blocks_done(&store->manifest) > 0 || nw_store_has_shard(store, NW_SHARD_REST);
    return store->manifest.complete
               ? NW_OK
               : nw_job_record_begin(&store->job_record, folder, request->settings, &request->run, has_begun);
}

nw_status nw_store_open(const nw_store_request *request, nw_store **store)
{
    *store = nw_alloc(1, sizeof **store);
    if (!*store)
        return NW_FAILED;
    nw_status status = take_up(*store, request);
    if (status != NW_OK) {
        nw_store_close(*store);
        *store = NULL;
    }
    return status;
}

void nw_store_close(nw_store *store)
{
    if (!store)
        return;
    nw_job_record_end(&store->job_record);
    nw_claim_release(store->claim);
    nw_manifest_free(&store->manifest);
    json_decref(store->read_tensors);
    nw_free(store);
}

const char *nw_store_path(const nw_store *store)
{
    return store->folder.text;
}

bool nw_store_has_shard(const nw_store *store, int64_t number)
{
    return number >= NW_SHARD_REST && number < store->manifest.blocks &&
           store->manifest.shards[nw_store_slot(store, number)];
}

bool nw_store_complete(const nw_store *store)
{
    return store->manifest.complete;
}

static nw_status index_tensors(nw_store *store, int64_t slot)
{
    json_t *list = NULL, *by_name = NULL;
    NW_TRY(nw_manifest_tensors(&store->manifest, slot, &list));
    bool built = (by_name = json_object()) != NULL;
    for (size_t i = 0; built && i < json_array_size(list); i++)
        built = json_object_set(by_name, nw_field_string(json_array_get(list, i), "name"),
                                json_array_get(list, i)) == 0;
    json_decref(list);
    json_decref(store->read_tensors);
    store->read_tensors = by_name;
    store->read_slot = built ? slot : -1;
    return built ? NW_OK : nw_fail(NW_FAILED, "out of memory");
}

nw_status nw_store_read(nw_store *store, int64_t number, const char *name, nw_tensor *tensor)
{
    *tensor = (nw_tensor){0};
    if (!nw_store_has_shard(store, number))
        return NW_OK;
    const int64_t slot = nw_store_slot(store, number);
    NW_TRY(store->read_tensors && store->read_slot == slot ? NW_OK : index_tensors(store, slot));
    const json_t *shard = store->manifest.shards[slot], *record = json_object_get(store->read_tensors, name);
    if (!record)
        return NW_OK;
    nw_path path = nw_path_join(store->folder.text, nw_field_string(shard, "file"));
    nw_entry entry;
    NW_TRY(nw_entry_from_record(record, path.text, &entry));
    if (!entry.is_weight)
        return nw_fail(NW_BAD_INPUT, "%s: tensor %s is no weight", path.text, name);
    nw_container *container = NULL;
    NW_TRY(nw_container_open(path.text, &container));
    nw_status status =
        nw_container_close(container, nw_shard_read_rows(container, &entry, 0, entry.layout.rows, tensor));
    if (status == NW_OK)
        status = nw_tensor_check(tensor, name);
    if (status != NW_OK)
        nw_tensor_free(tensor);
    return status;
}

const char *nw_store_checkpoint_path(const nw_store *store)
{
    return store->checkpoint.text;
}

nw_job_record *nw_store_job_record(nw_store *store)
{
    return &store->job_record;
}

nw_status nw_store_finish(nw_store *store)
{
    nw_manifest *manifest = &store->manifest;
    for (int64_t slot = 0; slot <= manifest->blocks; slot++)
        if (!manifest->shards[slot])
            return nw_fail(NW_FAILED, "%s cannot be finished without %s", store->folder.text,
                           nw_manifest_shard_name(manifest, slot).text);
    if (!manifest->complete) {
        NW_TRY(nw_remove_file(store->checkpoint.text));
        manifest->complete = true;
        nw_status status = nw_manifest_write(store->folder.text, manifest);
        manifest->complete = status == NW_OK;
        NW_TRY(status);
    }
    if (!nw_job_record_end(&store->job_record))
        nw_warn("%s cannot be written, so it may lack this run", store->job_record.path.text);
    return remove_leftovers(store);
}

int64_t nw_store_buffer_bytes(int threads)
{
    /* Copying from one store to another reads inside a write. */
    return 2 * nw_container_buffer_bytes(threads) + LIBRARY_BYTES;
}
