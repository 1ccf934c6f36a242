#include "export/folder/output.h"

#include <stdlib.h>
#include <unistd.h>

#include "base/file.h"
#include "base/hash.h"
#include "base/stop.h"
#include "export/card.h"
#include "parse/bounded_json.h"
#include "store/huggingface/folder.h"
#include "store/huggingface/safetensors.h"
#include "store/packed_folder.h"

#define IDENTITY_KEY "nowag_export"
#define FILE_KEY "nowag_file:"

static const char *const weight_files[] = {NW_WEIGHTS_NAME, "model-*-of-*.safetensors", NULL};

json_t *nw_export_metadata(uint64_t identity, const json_t *small_files)
{
    json_t *files = (json_t *)small_files; /* jansson has no constant iterator */
    json_t *metadata = json_pack("{ss ss}", "format", "pt", IDENTITY_KEY, nw_hash_hex(identity).text);
    for (void *at = json_object_iter(files); metadata && at; at = json_object_iter_next(files, at)) {
        char *key = nw_format(FILE_KEY "%s", json_object_iter_key(at));
        if (json_object_set(metadata, key, json_object_iter_value(at)) != 0) {
            json_decref(metadata);
            metadata = NULL;
        }
        free(key);
    }
    return metadata;
}

/* Of a weight file that we wrote and that is whole; else *metadata is NULL. */
static nw_status read_metadata(const char *folder, const char *name, json_t **metadata)
{
    nw_entries entries;
    json_t *found = NULL;
    *metadata = NULL;
    if (!nw_name_matches(name, weight_files))
        return NW_OK;
    const nw_status status = nw_safetensors_read_header(nw_path_join(folder, name).text, &entries, &found);
    nw_entries_free(&entries);
    if (json_object_get(found, IDENTITY_KEY))
        *metadata = json_incref(found);
    json_decref(found);
    return status == NW_BAD_INPUT ? NW_OK : status;
}

static bool is_partial(const char *name)
{
    const char *suffix = strrchr(name, '.');
    if (!suffix || strcmp(suffix, NW_PARTIAL_SUFFIX) != 0)
        return false;
    nw_path stem = nw_path_join("", name);
    stem.text[suffix - name] = '\0';
    return nw_name_matches(stem.text, weight_files) || nw_is_side_file(stem.text) ||
           nw_is_record_file(stem.text) || strcmp(stem.text, NW_INDEX_NAME) == 0 ||
           strcmp(stem.text, NW_CARD_NAME) == 0;
}

static nw_status recognize(const char *folder, const char *name, const json_t *found, bool *is_ours)
{
    nw_path path = nw_path_join(folder, name);
    *is_ours = strcmp(name, NW_CLAIM_NAME) == 0 || is_partial(name);
    NW_TRY(*is_ours ? NW_OK : nw_detect_card(path.text, is_ours));
    if (*is_ours)
        return NW_OK;
    if (nw_name_matches(name, weight_files))
        return nw_file_head_has(path.text, "\"" IDENTITY_KEY "\":", is_ours);
    char *key = nw_format(FILE_KEY "%s", name);
    const char *expected = nw_field_string(found, key);
    free(key);
    nw_path_facts facts;
    NW_TRY(nw_path_inspect(path.text, &facts));
    if (!expected[0] || facts.kind != NW_PATH_FILE)
        return NW_OK;
    uint64_t hash = 0;
    NW_TRY(nw_hash_file(path.text, &hash, NULL));
    *is_ours = strcmp(nw_hash_hex(hash).text, expected) == 0;
    return NW_OK;
}

static nw_status check_files(const char *folder, const nw_names *names, const json_t *metadata,
                             bool overwrite)
{
    /* If our weights are cut short, small files that this export would write are still ours. */
    bool has_our_weights = false;
    for (int64_t i = 0; !has_our_weights && i < names->count; i++)
        if (nw_name_matches(names->items[i], weight_files))
            NW_TRY(recognize(folder, names->items[i], NULL, &has_our_weights));
    json_t *found = NULL;
    for (int64_t i = 0; !found && i < names->count; i++)
        NW_TRY(read_metadata(folder, names->items[i], &found));
    const json_t *known = !found && has_our_weights ? metadata : found;

    nw_status status = NW_OK;
    for (int64_t i = 0; status == NW_OK && i < names->count; i++) {
        bool is_ours = false;
        status = recognize(folder, names->items[i], known, &is_ours);
        if (status == NW_OK && !is_ours)
            status =
                nw_fail(NW_BAD_INPUT,
                        "the output %s holds %s, which nowag did not write and never overwrites; choose a "
                        "new or empty folder",
                        folder, names->items[i]);
    }
    if (status == NW_OK && found && !overwrite && !json_equal(found, metadata))
        status = nw_fail(
            NW_BAD_INPUT,
            "%s holds an export of another model, dtype or format; add --overwrite to replace it, or choose "
            "another folder",
            folder);
    json_decref(found);
    return status;
}

static nw_status remove_stale(const char *folder, const nw_names *names, const json_t *metadata,
                              bool overwrite)
{
    nw_names weights = {0};
    nw_status status = NW_OK;
    for (int64_t i = 0; status == NW_OK && i < names->count; i++) {
        json_t *found = NULL;
        status = read_metadata(folder, names->items[i], &found);
        if (status == NW_OK && nw_name_matches(names->items[i], weight_files) &&
            (overwrite || !json_equal(found, metadata)))
            status = nw_names_add(&weights, names->items[i]);
        json_decref(found);
    }
    /* Without its config, the folder no longer looks like a model. */
    if (status == NW_OK && weights.count > 0)
        status = nw_remove_file(nw_path_join(folder, NW_CONFIG_NAME).text);
    for (int64_t i = 0; status == NW_OK && i < names->count; i++) {
        const char *name = names->items[i];
        bool is_card = false;
        status = nw_detect_card(nw_path_join(folder, name).text, &is_card);
        bool is_small = !nw_name_matches(name, weight_files) && strcmp(name, NW_CLAIM_NAME) != 0 && !is_card;
        if (status == NW_OK && (is_partial(name) || (is_small && weights.count > 0)))
            status = nw_remove_file(nw_path_join(folder, name).text);
    }
    for (int64_t i = 0; status == NW_OK && i < weights.count; i++)
        status = nw_remove_file(nw_path_join(folder, weights.items[i]).text);
    if (status == NW_OK && weights.count > 0)
        (void)rmdir(nw_path_join(folder, NW_TEMPLATES_FOLDER).text);
    nw_names_free(&weights);
    return status;
}

static nw_status survey(const char *folder, const json_t *metadata, bool overwrite, bool claimed)
{
    nw_names names;
    NW_TRY(nw_folder_list(folder, &names));
    nw_status status = check_files(folder, &names, metadata, overwrite);
    if (status == NW_OK && claimed)
        status = remove_stale(folder, &names, metadata, overwrite);
    nw_names_free(&names);
    return status;
}

nw_status nw_export_folder_open(const char *folder, const char *input, const json_t *metadata, bool overwrite,
                                nw_claim **claim)
{
    NW_TRY(nw_prepare_output(folder, input, NULL));
    /* Once before the claim, so that not even its file appears in a folder of the user's. */
    NW_TRY(survey(folder, metadata, overwrite, false));
    NW_TRY(nw_claim_take(folder, claim));
    NW_TRY(survey(folder, metadata, overwrite, true));
    if (overwrite)
        nw_stop_note_overwritten();
    return NW_OK;
}
