#include "store/huggingface/folder.h"

#include <errno.h>
#include <stdlib.h>

#include "base/file.h"
#include "base/log.h"
#include "parse/bounded_json.h"
#include "store/huggingface/safetensors.h"

#define HOW_TO_CONVERT                                                                                       \
    "download the model's safetensors files, or load it in transformers and call save_pretrained"

#define INDEX_ENDING ".safetensors.index.json"

static const char *const other_weights[] = {"*.bin", "*.pth", "*.pt", "*.gguf", "*.ckpt", "*.msgpack", NULL};

static nw_status locate_snapshot(const char *path, nw_path *folder)
{
    nw_path snapshots = nw_path_join(path, "snapshots");
    nw_path reference = nw_path_join(path, "refs/main");
    int64_t size = 0;
    NW_TRY(nw_path_size(reference.text, &size));
    if (size > 0) {
        char *commit = NULL;
        NW_TRY(nw_read_file(reference.text, NAME_MAX, &commit, &size));
        commit[strcspn(commit, " \r\n./")] = '\0';
        *folder = nw_path_join(snapshots.text, commit);
        bool found = false;
        const nw_status status = commit[0] ? nw_path_is_folder(folder->text, &found) : NW_OK;
        free(commit);
        if (found || status != NW_OK)
            return status;
    }
    nw_names names;
    NW_TRY(nw_list_folder(snapshots.text, &names));
    int64_t count = names.count;
    if (count == 1)
        *folder = nw_path_join(snapshots.text, names.items[0]);
    nw_names_free(&names);
    if (count != 1)
        return nw_fail(NW_BAD_INPUT, "%s holds %s; give the folder of one snapshot", snapshots.text,
                       count ? "several snapshots, and refs/main names none of them" : "no snapshot");
    return NW_OK;
}

nw_status nw_folder_locate(const char *path, nw_path *folder)
{
    nw_path_facts facts;
    NW_TRY(nw_path_inspect(path, &facts));
    if (facts.kind < NW_PATH_FILE)
        return nw_fail(NW_BAD_INPUT,
                       "cannot open the model %s: %s; give a downloaded Hugging Face folder or a store", path,
                       strerror(ENOENT));
    if (facts.kind != NW_PATH_FOLDER) {
        if (nw_name_matches(nw_path_name(path), other_weights))
            return nw_fail(NW_BAD_INPUT, "%s is not a folder of safetensors weights; " HOW_TO_CONVERT, path);
        return nw_fail(NW_BAD_INPUT, "%s is a file; give the model's folder", path);
    }
    bool has_config = false, has_snapshots = false;
    NW_TRY(nw_path_exists(nw_path_join(path, NW_CONFIG_NAME).text, &has_config));
    NW_TRY(has_config ? NW_OK : nw_path_is_folder(nw_path_join(path, "snapshots").text, &has_snapshots));
    if (has_snapshots)
        return locate_snapshot(path, folder);
    *folder = nw_path_join("", path);
    return NW_OK;
}

static const char *first_match(const nw_names *names, const char *const *patterns)
{
    for (int64_t i = 0; i < names->count; i++)
        if (nw_name_matches(names->items[i], patterns))
            return names->items[i];
    return NULL;
}

static nw_status explain_no_weights(const char *folder)
{
    static const char *const parts[] = {"model-*-of-*.safetensors", NULL};
    static const char *const unusable[] = {"*.safetensors", "*.safetensors.*", NULL};
    nw_names names;
    NW_TRY(nw_list_folder(folder, &names));
    const char *part = first_match(&names, parts);
    const char *other = first_match(&names, unusable);
    other = other ? other : first_match(&names, other_weights);
    if (part)
        nw_set_message("%s has %s but no " NW_INDEX_NAME "; finish the download or export that made it",
                       folder, part);
    else if (other)
        nw_set_message("%s has %s but no " NW_WEIGHTS_NAME " or " NW_INDEX_NAME "; " HOW_TO_CONVERT, folder,
                       other);
    else
        nw_set_message("%s has no " NW_WEIGHTS_NAME " or " NW_INDEX_NAME
                       ", and is no store; download the model's safetensors files",
                       folder);
    nw_names_free(&names);
    return NW_BAD_INPUT;
}

/* Takes the file's tensors, but for those that `weight_map` places in another file. */
static nw_status scan_file(const char *folder, const char *name, const json_t *weight_map, nw_names *files,
                           nw_entries *entries)
{
    nw_path path = nw_path_join(folder, name);
    nw_path_facts facts;
    NW_TRY(nw_path_inspect(path.text, &facts));
    if (facts.kind != NW_PATH_FILE)
        return nw_fail(NW_BAD_INPUT, "%s is %s; download the safetensors file again", path.text,
                       facts.kind != NW_PATH_ABSENT ? "a broken link or no regular file" : "missing");
    nw_entries found;
    NW_TRY(nw_safetensors_read_header(path.text, &found, NULL));
    nw_status status = NW_OK;
    for (int64_t i = 0; status == NW_OK && i < found.count; i++) {
        const char *home = nw_field_string(weight_map, found.items[i].name);
        found.items[i].file = files->count;
        if (!home[0] || strcmp(home, name) == 0)
            status = nw_entries_add(entries, &found.items[i], folder);
    }
    nw_entries_free(&found);
    return status == NW_OK ? nw_names_add(files, path.text) : status;
}

static bool stays_in_folder(const char *name)
{
    if (name[0] == '\0' || name[0] == '/')
        return false;
    for (const char *part = name; part; part = strchr(part, '/') ? strchr(part, '/') + 1 : NULL)
        if (strncmp(part, "..", 2) == 0 && (part[2] == '/' || part[2] == '\0'))
            return false;
    return true;
}

static nw_status scan_mapped(const char *folder, const char *index, json_t *weight_map, json_t *scanned,
                             nw_names *files, nw_entries *entries)
{
    if (json_object_size(weight_map) == 0 || json_object_size(weight_map) > NW_MAX_TENSORS)
        return nw_fail(NW_BAD_INPUT,
                       "%s needs a weight_map of 1 tensor up to the limit of %d; download it again", index,
                       NW_MAX_TENSORS);
    for (void *at = json_object_iter(weight_map); at; at = json_object_iter_next(weight_map, at)) {
        const char *name = nw_field_string(weight_map, json_object_iter_key(at));
        if (!stays_in_folder(name))
            return nw_fail(NW_BAD_INPUT,
                           "%s places tensor %s in \"%s\", which is not a file inside the folder", index,
                           json_object_iter_key(at), name);
        if (json_object_get(scanned, name))
            continue;
        if (json_object_set_new(scanned, name, json_true()) != 0)
            return nw_fail(NW_FAILED, "out of memory");
        NW_TRY(scan_file(folder, name, weight_map, files, entries));
    }
    NW_TRY(nw_entries_sort(entries, folder));
    for (void *at = json_object_iter(weight_map); at; at = json_object_iter_next(weight_map, at)) {
        const char *tensor = json_object_iter_key(at);
        if (!nw_entries_find(entries, tensor))
            return nw_fail(NW_BAD_INPUT,
                           "%s places tensor %s in %s, which lacks it; download the model again", index,
                           tensor, nw_field_string(weight_map, tensor));
    }
    return NW_OK;
}

static nw_status scan_index(const char *folder, const char *path, nw_names *files, nw_entries *entries)
{
    NW_TRY(nw_refuse_lfs_pointer(path));
    char *text = NULL;
    int64_t size = 0;
    NW_TRY(nw_read_file(path, NW_MAX_INDEX_BYTES, &text, &size));
    json_t *index = NULL;
    nw_status status = nw_json_parse_model_file(text, size, NW_MAX_INDEX_VALUES, path, &index);
    free(text);
    json_t *scanned = json_object();
    if (status == NW_OK)
        status = scan_mapped(folder, path, json_object_get(index, "weight_map"), scanned, files, entries);
    json_decref(scanned);
    json_decref(index);
    return status;
}

nw_status nw_folder_named_weights(const char *folder, nw_path *name)
{
    static const char *const readable[] = {"*.safetensors", "*" INDEX_ENDING, NULL};
    json_t *config = NULL;
    const nw_status status = nw_folder_read_config(folder, &config);
    const json_t *value = json_object_get(config, NW_WEIGHTS_KEY);
    const bool is_given = value && !json_is_null(value);
    *name = nw_path_join("", nw_field_string(config, NW_WEIGHTS_KEY));
    json_decref(config);
    if (is_given && (!stays_in_folder(name->text) || !nw_name_matches(name->text, readable)))
        return nw_fail(NW_BAD_INPUT,
                       "%s: " NW_WEIGHTS_KEY " in " NW_CONFIG_NAME
                       " must name a safetensors file, or an index of such, inside the folder",
                       folder);
    return status == NW_BAD_INPUT ? NW_OK : status; /* the model refuses a faulty config */
}

nw_status nw_folder_scan(const char *folder, nw_names *files, nw_entries *entries)
{
    nw_path named;
    NW_TRY(nw_folder_named_weights(folder, &named));
    if (strstr(named.text, INDEX_ENDING))
        return scan_index(folder, nw_path_join(folder, named.text).text, files, entries);
    /* The single file wins over an index, as in transformers. */
    bool exists = false;
    NW_TRY(nw_path_exists(nw_path_join(folder, NW_WEIGHTS_NAME).text, &exists));
    if (exists || named.text[0]) {
        NW_TRY(scan_file(folder, named.text[0] ? named.text : NW_WEIGHTS_NAME, NULL, files, entries));
        return nw_entries_sort(entries, folder);
    }
    nw_path index = nw_path_join(folder, NW_INDEX_NAME);
    NW_TRY(nw_path_exists(index.text, &exists));
    return exists ? scan_index(folder, index.text, files, entries) : explain_no_weights(folder);
}

static bool is_basic_file(const char *name)
{
    static const char *const side_files[] = {NW_CONFIG_NAME,
                                             "generation_config.json",
                                             "tokenizer.json",
                                             "tokenizer_config.json",
                                             "tokenizer.model",
                                             "tokenizer.model.v[0-9]",
                                             "tekken.json",
                                             "special_tokens_map.json",
                                             "added_tokens.json",
                                             "vocab.json",
                                             "vocab.txt",
                                             "merges.txt",
                                             "chat_template.json",
                                             "[!.]*.jinja",
                                             "[Ll][Ii][Cc][Ee][Nn][CcSs][Ee]*",
                                             "NOTICE*",
                                             "Notice*",
                                             "USE_POLICY*",
                                             "COPYING*",
                                             NULL};
    return nw_name_matches(name, side_files);
}

bool nw_is_named_template(const char *name)
{
    static const char *const patterns[] = {NW_TEMPLATES_FOLDER "/[!./]*.jinja", NULL};
    return nw_name_matches(name, patterns) && strchr(name, '/') == strrchr(name, '/');
}

bool nw_is_loader_file(const char *name)
{
    if (strchr(name, '/'))
        return nw_is_named_template(name);
    static const char *const wanted[] = {"*_config.json", "config_*.json", "modules.json",
                                         "*.py",          "*.tiktoken",    "*.model",
                                         "*.spm",         "vocab.*",       NULL};
    /* These would make a loader take the weights for something else. */
    static const char *const misleading[] = {".*", "*adapter*", "*quant*", NULL};
    return nw_name_matches(name, wanted) && !nw_name_matches(name, misleading) && !is_basic_file(name);
}

bool nw_is_side_file(const char *name)
{
    static const char *const unfinished[] = {"*" NW_PARTIAL_SUFFIX, NULL};
    for (const char *letter = name; *letter; letter++)
        if (*letter < ' ' || *letter > '~')
            return false;
    return ((is_basic_file(name) && !strchr(name, '/')) || nw_is_loader_file(name)) &&
           !nw_name_matches(name, unfinished);
}

static nw_status add_side_file(const char *folder, const char *name, nw_names *names)
{
    const nw_path path = nw_path_join(folder, name);
    nw_path_facts facts;
    bool is_pointer = false;
    NW_TRY(nw_path_inspect(path.text, &facts));
    NW_TRY(nw_detect_lfs_pointer(path.text, &is_pointer));
    if (facts.kind == NW_PATH_FILE && !is_pointer)
        return nw_names_add(names, name);
    if (facts.kind != NW_PATH_FOLDER)
        nw_warn("%s is a broken link or a Git LFS pointer, and is left out", path.text);
    return NW_OK;
}

static nw_status add_templates(const char *folder, nw_names *names)
{
    const nw_path path = nw_path_join(folder, NW_TEMPLATES_FOLDER);
    bool is_folder = false;
    NW_TRY(nw_path_is_folder(path.text, &is_folder));
    if (!is_folder)
        return nw_names_add(names, NW_TEMPLATES_FOLDER);
    nw_names inner = {0};
    nw_status status = nw_list_folder(path.text, &inner);
    for (int64_t i = 0; status == NW_OK && i < inner.count; i++)
        status = nw_names_add(names, nw_path_join(NW_TEMPLATES_FOLDER, inner.items[i]).text);
    nw_names_free(&inner);
    return status;
}

nw_status nw_folder_list(const char *folder, nw_names *names)
{
    nw_names outer = {0};
    *names = (nw_names){0};
    nw_status status = nw_list_folder(folder, &outer);
    for (int64_t i = 0; status == NW_OK && i < outer.count; i++)
        status = strcmp(outer.items[i], NW_TEMPLATES_FOLDER) == 0 ? add_templates(folder, names)
                                                                  : nw_names_add(names, outer.items[i]);
    nw_names_free(&outer);
    if (status != NW_OK)
        nw_names_free(names);
    return status;
}

nw_status nw_folder_side_files(const char *folder, nw_names *names)
{
    nw_names all;
    NW_TRY(nw_folder_list(folder, &all));
    nw_status status = NW_OK;
    for (int64_t i = 0; status == NW_OK && i < all.count; i++)
        if (nw_is_side_file(all.items[i]))
            status = add_side_file(folder, all.items[i], names);
    nw_names_free(&all);
    return status;
}

nw_status nw_folder_read_side_file(const char *folder, const char *name, char **bytes, int64_t *size)
{
    nw_path path = nw_path_join(folder, name);
    bool exists = false;
    NW_TRY(nw_path_exists(path.text, &exists));
    if (!exists)
        return NW_OK;
    NW_TRY(nw_refuse_lfs_pointer(path.text));
    return nw_read_file(path.text, NW_MAX_SIDE_FILE_BYTES, bytes, size);
}

nw_status nw_folder_read_config(const char *folder, json_t **config)
{
    *config = NULL;
    char *bytes = NULL;
    int64_t size = 0;
    NW_TRY(nw_folder_read_side_file(folder, NW_CONFIG_NAME, &bytes, &size));
    nw_status status = bytes ? nw_json_parse_model_file(bytes, size, NW_MAX_HEADER_VALUES,
                                                        nw_path_join(folder, NW_CONFIG_NAME).text, config)
                             : NW_OK;
    free(bytes);
    return status;
}
