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

static nw_status add_file(json_t *templates, nw_text name, nw_source *source, const char *file)
{
    char *bytes = NULL, *text = NULL;
    int64_t size = 0;
    NW_TRY(nw_source_read_side_file(source, file, &bytes, &size));
    if (!bytes)
        return NW_OK;
    nw_status status =
        nw_decode_bytes(bytes, size, NULL, nw_path_join(nw_source_path(source), file).text, &text, &size);
    if (status == NW_OK)
        status = add(templates, name, (nw_text){text, size});
    free(bytes);
    free(text);
    return status;
}

/* A folder's side files would be warned of once more if they were listed as such. */
static nw_status list_files(nw_source *source, nw_names *files)
{
    if (nw_source_manifest(source))
        return nw_source_side_files(source, files);
    nw_path folder;
    NW_TRY(nw_folder_locate(nw_source_path(source), &folder));
    return nw_folder_list(folder.text, files);
}

static nw_status collect(nw_gguf_metadata *metadata, json_t *templates)
{
    nw_source *source = metadata->model->source;
    NW_TRY(add_setting(templates, metadata->chat_template));
    NW_TRY(add_setting(templates, metadata->tokenizer_config));
    NW_TRY(add_file(templates, nw_text_of(DEFAULT), source, "chat_template" ENDING));
    nw_names files = {0};
    nw_status status = list_files(source, &files);
    for (int64_t i = 0; status == NW_OK && i < files.count; i++) {
        const char *name = nw_path_name(files.items[i]);
        if (nw_is_named_template(files.items[i]) && nw_is_side_file(files.items[i]))
            status = add_file(templates, (nw_text){name, (int64_t)(strlen(name) - strlen(ENDING))}, source,
                              files.items[i]);
    }
    nw_names_free(&files);
    return status;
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

nw_status nw_gguf_put_chat_templates(nw_gguf_metadata *metadata)
{
    json_t *templates = json_object();
    nw_status status = collect(metadata, templates);
    metadata->chat.template = json_incref(json_object_get(templates, DEFAULT));
    metadata->chat.has_tool_template = json_object_get(templates, "tool_use") != NULL;
    if (status == NW_OK)
        put_templates(&metadata->header, templates);
    json_decref(templates);
    return status;
}
