#include "store/manifest.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/file.h"
#include "base/hash.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "encoding/encoding.h"
#include "parse/bounded_json.h"
#include "parse/json_scan.h"
#include "store/huggingface/folder.h"

/* The file is one JSON object with a shard's record on each line, so that damage costs one shard. */
#define OPENING "{\"format\":\"nowag-store\""
#define BEFORE_SHARDS ",\n\"shards\":["
#define BEFORE_CHECKSUM "\n],\"checksum\":\""
#define CLOSING "\"}\n"
#define BLOCK_NAME "block-%04" PRId64 ".h5"

enum { HASH_DIGITS = 16, CANONICAL = JSON_COMPACT | JSON_SORT_KEYS | JSON_ENSURE_ASCII };

nw_shard_name nw_manifest_shard_name(const nw_manifest *manifest, int64_t slot)
{
    nw_shard_name name = {NW_REST_NAME};
    if (slot < manifest->blocks)
        snprintf(name.text, sizeof name.text, BLOCK_NAME, slot);
    return name;
}

/* The inverse, or -1. */
static int64_t slot_of(const nw_manifest *manifest, const json_t *record)
{
    const char *name = nw_field_string(record, "file");
    const char *dash = strchr(name, '-');
    int64_t slot = dash ? strtoll(dash + 1, NULL, 10) : manifest->blocks;
    bool known = slot >= 0 && slot <= manifest->blocks &&
                 strcmp(nw_manifest_shard_name(manifest, slot).text, name) == 0;
    return known ? slot : -1;
}

int64_t nw_manifest_blocks_done(const nw_manifest *manifest)
{
    int64_t done = 0;
    for (int64_t slot = 0; slot < manifest->blocks; slot++)
        done += manifest->shards[slot] != NULL;
    return done;
}

nw_status nw_detect_store(const char *folder, bool *is_store)
{
    nw_file_head head;
    *is_store = false;
    NW_TRY(nw_read_head(nw_path_join(folder, NW_MANIFEST_NAME).text, &head));
    *is_store = nw_head_has(&head, "\"nowag-store\"") ||
                (nw_head_has(&head, BEFORE_SHARDS) && nw_head_has(&head, BEFORE_CHECKSUM));
    static const char *const first_shards[] = {NW_REST_NAME, "block-0000.h5"};
    for (size_t i = 0; i < NW_COUNT(first_shards) && !*is_store; i++)
        NW_TRY(nw_file_head_has(nw_path_join(folder, first_shards[i]).text, NW_SHARD_MARK, is_store));
    return NW_OK;
}

nw_status nw_manifest_create(nw_manifest *manifest, const json_t *settings, int64_t blocks)
{
    *manifest = (nw_manifest){0};
    if (blocks < 0 || blocks > NW_MAX_STORE_BLOCKS)
        return nw_fail(NW_BAD_INPUT, "a store's blocks must number from 0 to the limit of %d",
                       NW_MAX_STORE_BLOCKS);
    manifest->shards = nw_alloc(blocks + 1, sizeof(json_t *));
    manifest->lines = nw_alloc(blocks + 1, sizeof(char *));
    if (!manifest->shards || !manifest->lines)
        return NW_FAILED;
    manifest->version = 1;
    manifest->blocks = blocks;
    manifest->settings = json_deep_copy(settings);
    return manifest->settings ? NW_OK : nw_fail(NW_FAILED, "out of memory");
}

void nw_manifest_drop(nw_manifest *manifest, int64_t slot)
{
    json_decref(manifest->shards[slot]);
    free(manifest->lines[slot]);
    manifest->shards[slot] = NULL;
    manifest->lines[slot] = NULL;
}

void nw_manifest_free(nw_manifest *manifest)
{
    for (int64_t slot = 0; manifest->shards && manifest->lines && slot <= manifest->blocks; slot++)
        nw_manifest_drop(manifest, slot);
    nw_free(manifest->lines);
    nw_free(manifest->shards);
    json_decref(manifest->settings);
    json_decref(manifest->root);
    *manifest = (nw_manifest){0};
}

/* Raises the manifest's version to what the record needs. */
static nw_status check_record(nw_manifest *manifest, const json_t *record, const char *path)
{
    const json_t *tensors = json_object_get(record, "tensors");
    const json_t *files = json_object_get(record, "side_files");
    const char *shard = nw_field_string(record, "file");
    int64_t bytes = nw_json_count(json_object_get(record, "bytes"));
    if (bytes < 0 || bytes > (int64_t)1 << NW_MAX_TENSOR_BYTES_LOG2 || !json_is_array(tensors) ||
        strlen(nw_field_string(record, "hash")) != HASH_DIGITS || (files && !json_is_array(files)))
        return nw_fail(NW_BAD_INPUT, "%s: the record of %s is malformed", path, shard);
    int64_t room = bytes * NW_MAX_EXPANSION;
    for (size_t i = 0; room >= 0 && i < json_array_size(tensors); i++) {
        nw_entry entry;
        NW_TRY(nw_entry_from_record(json_array_get(tensors, i), path, &entry));
        room -= nw_entry_stored_bytes(&entry);
        manifest->version = (int)nw_max(manifest->version, nw_encoding_of(&entry.layout)->format_version);
    }
    for (size_t i = 0; room >= 0 && i < json_array_size(files); i++) {
        const char *name = nw_field_string(json_array_get(files, i), "name");
        int64_t size = nw_json_count(json_object_get(json_array_get(files, i), "bytes"));
        if (!name[0] || name[0] == '.' || (strchr(name, '/') && !nw_is_named_template(name)) ||
            strlen(nw_path_name(name)) > NAME_MAX || size < 0 || size > NW_MAX_SIDE_FILE_BYTES)
            return nw_fail(NW_BAD_INPUT, "%s: side file \"%s\" has a name or size that is not allowed", path,
                           name);
        room -= size;
    }
    if (room < 0)
        return nw_fail(NW_BAD_INPUT, "%s: %s would expand by more than the limit of %d times", path, shard,
                       NW_MAX_EXPANSION);
    return NW_OK;
}

static nw_status put_away(nw_manifest *manifest, int64_t slot)
{
    manifest->lines[slot] = json_dumps(manifest->shards[slot], CANONICAL);
    if (!manifest->lines[slot])
        return nw_fail(NW_FAILED, "out of memory");
    if (slot < manifest->blocks)
        json_object_del(manifest->shards[slot], "tensors");
    return NW_OK;
}

static nw_status take_record(nw_manifest *manifest, json_t *record, const char *path)
{
    const int64_t slot = slot_of(manifest, record);
    if (slot < 0 || manifest->shards[slot])
        return nw_fail(NW_BAD_INPUT, "%s lists \"%s\", which is no shard of this store or is listed twice",
                       path, nw_field_string(record, "file"));
    NW_TRY(check_record(manifest, record, path));
    manifest->shards[slot] = json_incref(record);
    return put_away(manifest, slot);
}

static nw_status take_root(nw_text text, const char *path, nw_manifest *manifest)
{
    json_t *root = NULL;
    NW_TRY(nw_json_parse_object(text.bytes, text.size, NW_MAX_MANIFEST_VALUES, path, &root));
    const int64_t version = nw_json_count(json_object_get(root, "format_version"));
    const json_t *settings = json_object_get(root, "settings"), *shards = json_object_get(root, "shards");
    nw_status status = NW_OK;
    if (version < 1 || version > NW_FORMAT_VERSION)
        status =
            nw_fail(NW_BAD_INPUT,
                    "%s has format version %" PRId64 ", and this nowag reads up to %d; use a newer nowag",
                    path, version, NW_FORMAT_VERSION);
    else if (!json_is_object(settings) || !json_is_array(shards))
        status = nw_fail(NW_BAD_INPUT, "%s lacks its settings or shards", path);
    else if ((status = nw_manifest_create(manifest, settings,
                                          nw_json_count(json_object_get(root, "blocks")))) != NW_OK)
        nw_set_message("%s: %s", path, nw_message());
    manifest->root = root;
    manifest->complete = json_is_true(json_object_get(root, "complete"));
    for (size_t i = 0; status == NW_OK && i < json_array_size(shards); i++)
        status = take_record(manifest, json_array_get(shards, i), path);
    return status;
}

/* Takes the next line off *rest. *record is NULL unless that line is an object, with or without a comma. */
static void take_line(nw_text *rest, json_t **record)
{
    const char *line = rest->bytes, *end = memchr(line, '\n', (size_t)rest->size);
    const int64_t size = end ? end - line : rest->size;
    *rest = nw_text_slice(*rest, size + (end != NULL), rest->size);
    *record = NULL;
    if (size >= 2 && line[0] == '{')
        (void)nw_json_parse_object(line, size - (line[size - 1] == ','), NW_MAX_MANIFEST_VALUES, "", record);
}

/* Parses a record at a time, since a large mixture's would take 100 MiB together. False if that fails, as for
 * a file that another writer has laid out in its own way. */
static bool take_by_lines(nw_text text, const char *path, nw_manifest *manifest)
{
    const char *list = strstr(text.bytes, BEFORE_SHARDS "\n"), *end = strstr(text.bytes, BEFORE_CHECKSUM);
    const char *first = list ? list + strlen(BEFORE_SHARDS "\n") : NULL;
    nw_json_scan scan = {.value_limit = NW_MAX_MANIFEST_VALUES};
    if (!first || !end || end < first || nw_json_scan_more(&scan, text) != NW_OK)
        return false;
    char *frame = nw_format("%.*s%s", (int)(first - text.bytes), text.bytes, end);
    bool taken = frame && take_root(nw_text_of(frame), path, manifest) == NW_OK;
    free(frame);
    for (nw_text rest = {first, end - first}; taken && rest.size > 0;) {
        json_t *record = NULL;
        take_line(&rest, &record);
        taken = record && take_record(manifest, record, path) == NW_OK &&
                json_array_append(json_object_get(manifest->root, "shards"), record) == 0;
        json_decref(record);
    }
    if (!taken)
        nw_manifest_free(manifest);
    return taken;
}

static bool checksum_holds(const char *text, int64_t size)
{
    int64_t covered = size - HASH_DIGITS - (int64_t)strlen(CLOSING);
    return covered > 0 && memcmp(text + covered + HASH_DIGITS, CLOSING, strlen(CLOSING)) == 0 &&
           memcmp(text + covered, nw_hash_hex(nw_hash(text, (size_t)covered, 0)).text, HASH_DIGITS) == 0;
}

nw_status nw_manifest_read(const char *folder, nw_manifest *manifest, bool *damaged)
{
    *manifest = (nw_manifest){0};
    nw_path path = nw_path_join(folder, NW_MANIFEST_NAME);
    char *text = NULL;
    int64_t size = 0;
    if (damaged)
        *damaged = false;
    bool exists = false;
    NW_TRY(nw_path_exists(path.text, &exists));
    if (exists)
        NW_TRY(nw_read_file(path.text, NW_MAX_MANIFEST_BYTES, &text, &size));
    if (!exists || !checksum_holds(text, size)) {
        free(text);
        if (damaged)
            *damaged = true;
        return nw_fail(NW_BAD_INPUT, "%s %s; run the command that made the store again to mend it", path.text,
                       exists ? "is damaged or edited: it fails its checksum" : "is missing");
    }
    const nw_text whole = {text, size};
    nw_status status =
        take_by_lines(whole, path.text, manifest) ? NW_OK : take_root(whole, path.text, manifest);
    free(text);
    if (status == NW_OK && manifest->complete &&
        (nw_manifest_blocks_done(manifest) < manifest->blocks || !manifest->shards[manifest->blocks]))
        status = nw_fail(NW_BAD_INPUT, "%s calls the store complete, but lacks shards", path.text);
    if (status != NW_OK)
        nw_manifest_free(manifest);
    return status;
}

static bool print_manifest(FILE *stream, const nw_manifest *manifest)
{
    fprintf(stream, OPENING ",\"format_version\":%d,\"blocks\":%" PRId64 ",\"complete\":%s,\n\"settings\":",
            manifest->version, manifest->blocks, manifest->complete ? "true" : "false");
    bool printed = json_dumpf(manifest->settings, stream, CANONICAL) == 0;
    fputs(BEFORE_SHARDS, stream);
    const char *separator = "\n";
    for (int64_t slot = 0; printed && slot <= manifest->blocks; slot++) {
        if (!manifest->shards[slot])
            continue;
        fputs(separator, stream);
        printed = fputs(manifest->lines[slot], stream) >= 0;
        separator = ",\n";
    }
    fputs(BEFORE_CHECKSUM, stream);
    return printed && fflush(stream) == 0 && !ferror(stream);
}

nw_status nw_manifest_write(const char *folder, const nw_manifest *manifest)
{
    char *text = NULL;
    size_t size = 0;
    FILE *stream = open_memstream(&text, &size);
    if (!stream)
        return nw_fail(NW_FAILED, "out of memory");
    bool printed = print_manifest(stream, manifest) &&
                   fprintf(stream, "%s" CLOSING, nw_hash_hex(nw_hash(text, size, 0)).text) > 0;
    printed = fclose(stream) == 0 && printed;
    nw_status status = printed
                           ? nw_write_file(nw_path_join(folder, NW_MANIFEST_NAME).text, text, (int64_t)size)
                           : nw_fail(NW_FAILED, "out of memory");
    free(text);
    return status;
}

nw_status nw_manifest_tensors(const nw_manifest *manifest, int64_t slot, json_t **tensors)
{
    json_t *record = json_loads(manifest->lines[slot], 0, NULL);
    *tensors = json_incref(json_object_get(record, "tensors"));
    json_decref(record);
    return *tensors ? NW_OK : nw_fail(NW_FAILED, "out of memory");
}

nw_status nw_manifest_settings_hash(const nw_manifest *manifest, uint64_t *hash)
{
    char *settings = json_dumps(manifest->settings, CANONICAL);
    if (!settings)
        return nw_fail(NW_FAILED, "out of memory");
    *hash = nw_hash_text(settings, 0);
    free(settings);
    return NW_OK;
}

/* Sets the record's "seal", which ties it to the settings. */
static nw_status seal(const nw_manifest *manifest, json_t *record)
{
    json_object_del(record, "seal");
    uint64_t settings = 0;
    NW_TRY(nw_manifest_settings_hash(manifest, &settings));
    char *text = json_dumps(record, CANONICAL);
    const bool sealed =
        text &&
        json_object_set_new(record, "seal", json_string(nw_hash_hex(nw_hash_text(text, settings)).text)) == 0;
    free(text);
    return sealed ? NW_OK : nw_fail(NW_FAILED, "out of memory");
}

nw_status nw_manifest_add(nw_manifest *manifest, int64_t slot, json_t *record)
{
    nw_shard_name name = nw_manifest_shard_name(manifest, slot);
    nw_status status = json_object_set_new(record, "file", json_string(name.text)) == 0
                           ? check_record(manifest, record, NW_MANIFEST_NAME)
                           : nw_fail(NW_FAILED, "out of memory");
    if (status == NW_OK)
        status = seal(manifest, record);
    if (status != NW_OK) {
        json_decref(record);
        return status;
    }
    nw_manifest_drop(manifest, slot);
    manifest->shards[slot] = record;
    status = put_away(manifest, slot);
    if (status != NW_OK)
        nw_manifest_drop(manifest, slot);
    return status;
}

static nw_status salvage_record(nw_manifest *manifest, json_t *record)
{
    json_t *claimed = json_incref(json_object_get(record, "seal"));
    nw_status status = seal(manifest, record);
    if (status == NW_OK && json_equal(claimed, json_object_get(record, "seal")))
        status = take_record(manifest, record, "");
    json_decref(claimed);
    return status == NW_BAD_INPUT ? NW_OK : status;
}

nw_status nw_manifest_salvage(const char *folder, nw_manifest *manifest)
{
    nw_path path = nw_path_join(folder, NW_MANIFEST_NAME);
    bool exists = false;
    NW_TRY(nw_path_exists(path.text, &exists));
    if (!exists)
        return NW_OK;
    char *text = NULL;
    int64_t size = 0;
    NW_TRY(nw_read_file(path.text, NW_MAX_MANIFEST_BYTES, &text, &size));
    nw_status status = NW_OK;
    for (nw_text rest = {text, size}; status == NW_OK && rest.size > 0;) {
        json_t *record = NULL;
        take_line(&rest, &record);
        status = record ? salvage_record(manifest, record) : NW_OK;
        json_decref(record);
    }
    free(text);
    return status;
}
