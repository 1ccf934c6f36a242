#include "request/job_file.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "base/file.h"
#include "request/nearest_name.h"
#include "request/request.h"
#include "request/values.h"
#include "request/yaml_file.h"

enum { MAX_FILES = 16, MAX_ITEMS = 4096, MAX_VALUE_BYTES = 32 << 10 };

typedef struct {
    const char *path, *encoding;
    int *files_read; /* shared with the files that this one includes */
    yaml_document_t document;
} job_file;

typedef struct {
    char text[64];
} key_name;

/* Sets a message that starts with the node's place. */
#define refuse(file, node, format, ...)                                                                      \
    nw_fail(NW_BAD_INPUT, "%s: line %zu: " format, (file)->path, (node)->start_mark.line + 1, __VA_ARGS__)

static nw_status read_file(job_file *file, json_t *values);

static nw_status json_status(int result)
{
    return result == 0 ? NW_OK : nw_fail(NW_FAILED, "out of memory");
}

/* A list's items, or anything else as a list of one. */
static int64_t item_count(const yaml_node_t *node)
{
    return node->type == YAML_SEQUENCE_NODE ? node->data.sequence.items.top - node->data.sequence.items.start
                                            : 1;
}

static const yaml_node_t *item_at(job_file *file, const yaml_node_t *node, int64_t position)
{
    if (node->type != YAML_SEQUENCE_NODE)
        return node;
    return yaml_document_get_node(&file->document, node->data.sequence.items.start[position]);
}

static nw_status read_scalar(const job_file *file, const yaml_node_t *node, const char *key,
                             const char **text)
{
    if (node->type != YAML_SCALAR_NODE)
        return refuse(file, node, "%s takes a plain value here, not a list or a mapping", key);
    *text = (const char *)node->data.scalar.value;
    if (node->data.scalar.style == YAML_PLAIN_SCALAR_STYLE &&
        (!**text || strcmp(*text, "~") == 0 || strcasecmp(*text, "null") == 0))
        return refuse(file, node, "%s has no value; give one, or remove the line", key);
    if (node->data.scalar.length > MAX_VALUE_BYTES)
        return refuse(file, node, "%s is over the limit of %d bytes", key, MAX_VALUE_BYTES);
    if (strlen(*text) != node->data.scalar.length)
        return refuse(file, node, "%s holds a NUL character", key);
    return NW_OK;
}

/* "Seq_Len" and "--seq-len" are both "seq-len". */
static nw_status read_key(const job_file *file, const yaml_node_t *node, key_name *key)
{
    const char *text;
    NW_TRY(read_scalar(file, node, "a key", &text));
    text += strspn(text, "-");
    *key = (key_name){""};
    for (size_t at = 0; text[at] && at + 1 < sizeof key->text; at++)
        key->text[at] = text[at] == '_' || text[at] == ' ' ? '-' : (char)tolower((unsigned char)text[at]);
    return NW_OK;
}

static bool is_key(const nw_option *option, bool in_rule)
{
    return in_rule ? nw_option_is_setting(option) : !option->flag_only;
}

static nw_status refuse_key(const job_file *file, const yaml_node_t *node, const char *key, bool in_rule)
{
    if (strcmp(key, "job") == 0 && !in_rule)
        return refuse(file, node, "a job file names another with \"%s\"", NW_KEY_INCLUDE);
    if (nw_option_find(key))
        return refuse(file, node, "%s %s", key,
                      in_rule ? "holds for the whole job, so it cannot be under " NW_KEY_MATRICES
                              : "is for the command line only");
    nw_nearest_name search = {.typed = key};
    for (const nw_option *option = nw_options; option->name; option++)
        if (is_key(option, in_rule))
            nw_nearest_name_offer(&search, option->name);
    nw_nearest_name_offer(&search, in_rule ? NW_KEY_MATCH : NW_KEY_MATRICES);
    if (!in_rule)
        nw_nearest_name_offer(&search, NW_KEY_INCLUDE);
    return refuse(file, node, "unknown key \"%.200s\"; did you mean %s?", node->data.scalar.value,
                  search.best);
}

static nw_status check_value(const job_file *file, const yaml_node_t *node, const nw_option *option,
                             const char *text)
{
    nw_request trial = {0};
    nw_status status = nw_option_assign(option, text, &trial);
    nw_request_free(&trial);
    return status == NW_BAD_INPUT ? refuse(file, node, "%s %s", option->name, nw_message()) : status;
}

static nw_status read_option(job_file *file, const yaml_node_t *node, const nw_option *option, json_t *values)
{
    json_t *items = json_array();
    NW_TRY(json_status(json_object_set_new(values, option->name, items)));
    bool repeatable = nw_option_repeats(option);
    for (int64_t position = 0; position < (repeatable ? item_count(node) : 1); position++) {
        const yaml_node_t *item = repeatable ? item_at(file, node, position) : node;
        const char *text;
        NW_TRY(read_scalar(file, item, option->name, &text));
        NW_TRY(check_value(file, item, option, text));
        NW_TRY(json_status(json_array_append_new(items, json_string(text))));
    }
    return NW_OK;
}

/* Keeps the text itself under `key`. */
static nw_status read_text(const job_file *file, const yaml_node_t *node, const char *key, json_t *values)
{
    const char *text;
    NW_TRY(read_scalar(file, node, key, &text));
    return json_status(json_object_set_new(values, key, json_string(text)));
}

/* Keeps what the included files give, later ones winning, under NW_KEY_INCLUDE. */
static nw_status read_includes(job_file *file, const yaml_node_t *node, json_t *values)
{
    json_t *inherited = json_object();
    NW_TRY(json_status(json_object_set_new(values, NW_KEY_INCLUDE, inherited)));
    for (int64_t position = 0; position < item_count(node); position++) {
        const char *name;
        NW_TRY(read_scalar(file, item_at(file, node, position), NW_KEY_INCLUDE, &name));
        if (*file->files_read == MAX_FILES)
            return refuse(file, node, "over the limit of %d job files; do they include each other?",
                          MAX_FILES);
        const char *slash = strrchr(file->path, '/');
        int folder_length = slash && name[0] != '/' ? (int)(slash + 1 - file->path) : 0;
        char *path = nw_format("%.*s%s", folder_length, file->path, name);
        if (!path)
            return NW_FAILED;
        job_file included = {.path = path, .encoding = file->encoding, .files_read = file->files_read};
        nw_status status = read_file(&included, inherited);
        free(path);
        NW_TRY(status);
    }
    return NW_OK;
}

static nw_status read_mapping(job_file *file, const yaml_node_t *node, bool in_rule, json_t *values);

static nw_status read_rules(job_file *file, const yaml_node_t *node, json_t *values)
{
    json_t *rules = json_array();
    NW_TRY(json_status(json_object_set_new(values, NW_KEY_MATRICES, rules)));
    for (int64_t position = 0; position < item_count(node); position++) {
        const yaml_node_t *item = item_at(file, node, position);
        json_t *rule = json_object();
        NW_TRY(json_status(json_array_append_new(rules, rule)));
        if (item->type == YAML_MAPPING_NODE)
            NW_TRY(read_mapping(file, item, true, rule));
        if (!json_object_get(rule, NW_KEY_MATCH))
            return refuse(file, item,
                          "each entry of %s needs a pattern, as in - {%s: \"*.down_proj.*\", bits: 3}",
                          NW_KEY_MATRICES, NW_KEY_MATCH);
    }
    return NW_OK;
}

static nw_status read_mapping(job_file *file, const yaml_node_t *node, bool in_rule, json_t *values)
{
    for (const yaml_node_pair_t *pair = node->data.mapping.pairs.start; pair < node->data.mapping.pairs.top;
         pair++) {
        const yaml_node_t *name = yaml_document_get_node(&file->document, pair->key);
        const yaml_node_t *value = yaml_document_get_node(&file->document, pair->value);
        key_name key;
        NW_TRY(read_key(file, name, &key));
        if (json_object_get(values, key.text))
            return refuse(file, name, "%s is given twice; keep one", key.text);
        if (item_count(value) > MAX_ITEMS)
            return refuse(file, value, "the list is over the limit of %d items", MAX_ITEMS);
        const nw_option *option = nw_option_find(key.text);
        if (option && is_key(option, in_rule))
            NW_TRY(read_option(file, value, option, values));
        else if (in_rule && strcmp(key.text, NW_KEY_MATCH) == 0)
            NW_TRY(read_text(file, value, NW_KEY_MATCH, values));
        else if (!in_rule && strcmp(key.text, NW_KEY_MATRICES) == 0)
            NW_TRY(read_rules(file, value, values));
        else if (!in_rule && strcmp(key.text, NW_KEY_INCLUDE) == 0)
            NW_TRY(read_includes(file, value, values));
        else
            return refuse_key(file, name, key.text, in_rule);
    }
    return NW_OK;
}

static nw_status read_root(job_file *file, json_t *own, json_t *values)
{
    const yaml_node_t *root = yaml_document_get_root_node(&file->document);
    if (!root || root->type != YAML_MAPPING_NODE)
        return nw_fail(NW_BAD_INPUT, "%s: holds no options; write one on each line, as in \"method: vq\"",
                       file->path);
    NW_TRY(read_mapping(file, root, false, own));
    json_t *inherited = json_object_get(own, NW_KEY_INCLUDE);
    if (inherited)
        NW_TRY(json_status(json_object_update(values, inherited)));
    json_object_del(own, NW_KEY_INCLUDE);
    return json_status(json_object_update(values, own));
}

/* Lays the file's options over `values`. */
static nw_status read_file(job_file *file, json_t *values)
{
    ++*file->files_read;
    NW_TRY(nw_yaml_load(file->path, file->encoding, &file->document));
    json_t *own = json_object();
    nw_status status = read_root(file, own, values);
    json_decref(own);
    yaml_document_delete(&file->document);
    return status;
}

nw_status nw_job_file_read(const char *path, const char *encoding, json_t **values)
{
    int files_read = 0;
    job_file file = {.path = path, .encoding = encoding, .files_read = &files_read};
    *values = json_object();
    nw_status status = read_file(&file, *values);
    if (status != NW_OK) {
        json_decref(*values);
        *values = NULL;
    }
    return status;
}
