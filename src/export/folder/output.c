#include "export/folder/output.h"

#include <stdlib.h>

#include "base/file.h"
#include "base/hash.h"
#include "export/card.h"
#include "parse/bounded_json.h"
#include "store/huggingface/folder.h"
#include "store/huggingface/safetensors.h"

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

/* Of a weight file that we wrote and that is whole; else NULL. */
static json_t *read_metadata(const char *folder, const char *name)
{
    nw_entries entries;
    json_t *metadata = NULL;
    if (!nw_name_matches(name, weight_files) ||
        nw_safetensors_read_header(nw_path_join(folder, name).text, &entries, &metadata) != NW_OK)
        return NULL;
    nw_entries_free(&entries);
    if (json_object_get(metadata, IDENTITY_KEY))
        return metadata;
    json_decref(metadata);
    return NULL;
}

static bool is_partial(const char *name)
{
    const char *suffix = strrchr(name, '.');
    if (!suffix || strcmp(suffix, NW_PARTIAL_SUFFIX) != 0)
        return false;
    nw_path stem = nw_path_join("", name);
    stem.text[suffix - name] = '\0';
    return nw_name_matches(stem.text, weight_files) || nw_is_side_file(stem.text) ||
           strcmp(stem.text, NW_INDEX_NAME) == 0 || strcmp(stem.text, NW_CARD_NAME) == 0;
}

static bool is_ours(const char *folder, const char *name, const json_t *found)
{
    nw_path path = nw_path_join(folder, name);
    if (strcmp(name, NW_CLAIM_NAME) == 0 || is_partial(name) || nw_is_card(path.text))
        return true;
    if (nw_name_matches(name, weight_files))
        return nw_file_head_has(path.text, "\"" IDENTITY_KEY "\":");
    char *key = nw_format(FILE_KEY "%s", name);
    const char *expected = nw_field_string(found, key);
    free(key);
    uint64_t hash = 0;
    return expected[0] && nw_hash_file(path.text, &hash, NULL) == NW_OK &&
           strcmp(nw_hash_hex(hash).text, expected) == 0;
}

static nw_status check_files(const char *folder, const nw_names *names, const json_t *metadata,
                             bool overwrite)
{
    json_t *found = NULL;
    for (int64_t i = 0; !found && i < names->count; i++)
        found = read_metadata(folder, names->items[i]);
    /* If our weights are cut short, small files that this export would write are still ours. */
    bool has_our_weights = false;
    for (int64_t i = 0; i < names->count; i++)
        has_our_weights |=
            nw_name_matches(names->items[i], weight_files) && is_ours(folder, names->items[i], NULL);
    const json_t *known = !found && has_our_weights ? metadata : found;

    nw_status status = NW_OK;
    for (int64_t i = 0; status == NW_OK && i < names->count; i++)
        if (!is_ours(folder, names->items[i], known))
            status =
                nw_fail(NW_BAD_INPUT,
                        "the output %s holds %s, which nowag did not write and never overwrites; choose a "
                        "new or empty folder",
                        folder, names->items[i]);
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
        json_t *found = read_metadata(folder, names->items[i]);
        if (nw_name_matches(names->items[i], weight_files) && (overwrite || !json_equal(found, metadata)))
            status = nw_names_add(&weights, names->items[i]);
        json_decref(found);
    }
    /* Without its config, the folder no longer looks like a model. */
    if (status == NW_OK && weights.count > 0)
        status = nw_remove_file(nw_path_join(folder, NW_CONFIG_NAME).text);
    for (int64_t i = 0; status == NW_OK && i < names->count; i++) {
        const char *name = names->items[i];
        bool is_small = !nw_name_matches(name, weight_files) && strcmp(name, NW_CLAIM_NAME) != 0 &&
                        !nw_is_card(nw_path_join(folder, name).text);
        if (is_partial(name) || (is_small && weights.count > 0))
            status = nw_remove_file(nw_path_join(folder, name).text);
    }
    for (int64_t i = 0; status == NW_OK && i < weights.count; i++)
        status = nw_remove_file(nw_path_join(folder, weights.items[i]).text);
    nw_names_free(&weights);
    return status;
}

static nw_status survey(const char *folder, const json_t *metadata, bool overwrite, bool claimed)
{
    nw_names names;
    NW_TRY(nw_list_folder(folder, &names));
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
    return survey(folder, metadata, overwrite, true);
}
