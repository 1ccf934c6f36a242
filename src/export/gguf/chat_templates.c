/* Chat templates, from the places where transformers has kept them over the years. */
#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>

#include "export/gguf/metadata.h"
#include "parse/charset.h"
#include "parse/fields.h"
#include "store/huggingface/folder.h"

#define DEFAULT "default"
#define TEMPLATE_KEY "tokenizer.chat_template"
#define NAMED_FOLDER "additional_chat_templates"
#define ENDING ".jinja"

typedef struct {
    char text[64];
} template_name;

/* `templates` maps names, as a key may spell them, to texts. A later template replaces one of its name. */
static nw_status add(json_t *templates, nw_text name, nw_text text)
{
    template_name clean = {""};
    for (int64_t i = 0; i < name.size && i + 1 < (int64_t)sizeof clean.text; i++)
        clean.text[i] = isascii(name.bytes[i]) && isalnum(name.bytes[i]) ? name.bytes[i] : '_';
    if (name.size == 0 || text.size == 0)
        return NW_OK;
    if (json_object_set_new(templates, clean.text, json_stringn_nocheck(text.bytes, (size_t)text.size)) != 0)
        return nw_fail(NW_FAILED, "out of memory");
    return NW_OK;
}

/* One template, a list of names and templates, or an object from names to templates. */
static nw_status add_setting(json_t *templates, const json_t *settings)
{
    json_t *setting = json_object_get(settings, "chat_template"), *item;
    NW_TRY(add(templates, nw_text_of(DEFAULT), nw_string_text(setting)));
    for (size_t i = 0; (item = json_array_get(setting, i)); i++)
        NW_TRY(add(templates, nw_string_text(json_object_get(item, "name")),
                   nw_string_text(json_object_get(item, "template"))));
    const char *name;
    json_object_foreach(setting, name, item) NW_TRY(add(templates, nw_text_of(name), nw_string_text(item)));
    return NW_OK;
}

/* Takes over `bytes`, which is NULL if there is no such file. */
static nw_status add_file(json_t *templates, nw_text name, const char *path, char *bytes, int64_t size)
{
    if (!bytes)
        return NW_OK;
    char *text = NULL;
    nw_status status = nw_decode_bytes(bytes, size, NULL, path, &text, &size);
    free(bytes);
    NW_TRY(status);
    status = add(templates, name, (nw_text){text, size});
    free(text);
    return status;
}

static nw_status add_named_file(json_t *templates, const char *folder, const char *file)
{
    static const char *const patterns[] = {"[!.]*" ENDING, NULL};
    if (!nw_name_matches(file, patterns))
        return NW_OK;
    char *bytes = NULL;
    int64_t size = 0;
    NW_TRY(nw_folder_read_side_file(folder, file, &bytes, &size));
    const nw_text name = {file, (int64_t)(strlen(file) - strlen(ENDING))};
    return add_file(templates, name, nw_path_join(folder, file).text, bytes, size);
}

static nw_status add_named_files(nw_gguf_metadata *metadata, bool through_store, json_t *templates)
{
    if (nw_source_manifest(metadata->model->source))
        return NW_OK;
    nw_path model;
    NW_TRY(nw_folder_locate(nw_source_path(metadata->model->source), &model));
    const nw_path folder = nw_path_join(model.text, NAMED_FOLDER);
    bool is_folder = false;
    NW_TRY(nw_path_is_folder(folder.text, &is_folder));
    if (!is_folder)
        return NW_OK;
    if (through_store) {
        nw_gguf_note(metadata, "a store does not keep the folder " NAMED_FOLDER
                               ", so its GGUF will lack those templates");
        return NW_OK;
    }
    nw_names files = {0};
    nw_status status = nw_list_folder(folder.text, &files);
    for (int64_t i = 0; status == NW_OK && i < files.count; i++)
        status = add_named_file(templates, folder.text, files.items[i]);
    nw_names_free(&files);
    return status;
}

static nw_status collect(nw_gguf_metadata *metadata, bool through_store, json_t *templates)
{
    static const char file[] = "chat_template" ENDING;
    nw_source *source = metadata->model->source;
    NW_TRY(add_setting(templates, metadata->chat_template));
    NW_TRY(add_setting(templates, metadata->tokenizer_config));
    char *bytes = NULL;
    int64_t size = 0;
    NW_TRY(nw_source_read_side_file(source, file, &bytes, &size));
    NW_TRY(add_file(templates, nw_text_of(DEFAULT), nw_path_join(nw_source_path(source), file).text, bytes,
                    size));
    return add_named_files(metadata, through_store, templates);
}

static void put_templates(nw_gguf_header *header, json_t *templates)
{
    if (json_object_get(templates, DEFAULT))
        nw_gguf_put_text(header, TEMPLATE_KEY, nw_string_text(json_object_get(templates, DEFAULT)));
    json_object_del(templates, DEFAULT);
    if (json_object_size(templates) == 0)
        return;
    const char *name;
    json_t *text;
    nw_gguf_put_texts(header, TEMPLATE_KEY "s", (int64_t)json_object_size(templates));
    json_object_foreach(templates, name, text) nw_gguf_add_text(header, nw_text_of(name));
    json_object_foreach(templates, name, text)
    {
        char key[sizeof TEMPLATE_KEY + sizeof(template_name)];
        (void)snprintf(key, sizeof key, TEMPLATE_KEY ".%s", name);
        nw_gguf_put_text(header, key, nw_string_text(text));
    }
}

nw_status nw_gguf_put_chat_templates(nw_gguf_metadata *metadata, bool through_store)
{
    json_t *templates = json_object();
    nw_status status = collect(metadata, through_store, templates);
    if (status == NW_OK)
        put_templates(&metadata->header, templates);
    json_decref(templates);
    return status;
}
