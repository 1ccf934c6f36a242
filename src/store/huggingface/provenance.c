#include "store/huggingface/provenance.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/numbers.h"
#include "parse/charset.h"
#include "store/huggingface/folder.h"

enum { LONGEST_VALUE = 160, MOST_ITEMS = 12 };

static void put(json_t *record, const char *key, const char *text, size_t length)
{
    if (length > 0 && length <= LONGEST_VALUE)
        json_object_set_new(record, key, json_stringn(text, length));
}

/* Adds a scalar of YAML that lies on one line, and returns where it ends. */
static const char *take_scalar(const char *value, json_t *items)
{
    const bool is_quoted = *value == '"' || *value == '\'';
    size_t length =
        is_quoted ? strcspn(value + 1, *value == '"' ? "\"\r\n" : "'\r\n") : strcspn(value, ",]\r\n");
    const char *end = value + is_quoted + length + (is_quoted && value[1 + length] == *value);
    value += is_quoted;
    const char *comment = is_quoted ? NULL : memmem(value, length, " #", 2);
    for (length = comment ? (size_t)(comment - value) : length; length > 0 && value[length - 1] == ' ';)
        length--;
    if (length > 0 && length <= LONGEST_VALUE && json_array_size(items) < MOST_ITEMS)
        json_array_append_new(items, json_stringn(value, length));
    return comment ? comment : end;
}

static const char *skip_blanks_and_comments(const char *text)
{
    for (text += strspn(text, " \t\r\n"); *text == '#'; text += strspn(text, " \t\r\n"))
        text += strcspn(text, "\n");
    return text;
}

/* A scalar, or a list of them in either of YAML's forms. */
static void take_value(const char *value, const char *key, json_t *record)
{
    json_t *items = json_array();
    const char *next = skip_blanks_and_comments(value);
    const bool is_below = memchr(value, '\n', (size_t)(next - value)) != NULL;
    if (*next == '[') {
        do
            next = skip_blanks_and_comments(take_scalar(skip_blanks_and_comments(next + 1), items));
        while (*next == ',');
    } else if (strncmp(next, "- ", 2) == 0) {
        while (strncmp(next, "- ", 2) == 0)
            next = skip_blanks_and_comments(take_scalar(next + 1 + strspn(next + 1, " "), items));
    } else if (!is_below || next[-1] == ' ') {
        take_scalar(next, items);
    }
    if (json_array_size(items) > 0)
        json_object_set(record, key, json_array_size(items) > 1 ? items : json_array_get(items, 0));
    json_decref(items);
}

static void take_licence(const char *card, json_t *record)
{
    static const char *const keys[] = {"license", "license_name", "license_link"};
    card += strspn(card, " \r\n");
    if (strncmp(card, "---", 3) != 0)
        return;
    for (const char *line = strchr(card, '\n'); line && strncmp(++line, "---", 3) != 0;
         line = strchr(line, '\n'))
        for (size_t key = 0; key < NW_COUNT(keys); key++)
            if (strncmp(line, keys[key], strlen(keys[key])) == 0 && line[strlen(keys[key])] == ':')
                take_value(line + strlen(keys[key]) + 1, keys[key], record);
}

nw_status nw_folder_provenance(const char *path, const char *name, json_t **provenance)
{
    nw_path folder;
    *provenance = NULL;
    NW_TRY(nw_folder_locate(path, &folder));
    json_t *record = json_object();
    if (name) {
        const char *commit = strrchr(folder.text, '/') + 1;
        put(record, "base_model", name, strcspn(name, "@"));
        put(record, "revision", commit, strlen(commit));
    }
    char *bytes = NULL, *card = NULL;
    int64_t size = 0;
    const nw_status status = nw_folder_read_side_file(folder.text, NW_CARD_NAME, &bytes, &size);
    if (status == NW_OK && bytes && nw_decode_bytes(bytes, size, NULL, NW_CARD_NAME, &card, &size) == NW_OK)
        take_licence(card, record);
    free(bytes);
    free(card);
    if (status != NW_FAILED && json_object_size(record) > 0)
        *provenance = json_incref(record);
    json_decref(record);
    return status == NW_BAD_INPUT ? NW_OK : status; /* a model is usable without its card */
}

const char *nw_provenance_item(const json_t *provenance, const char *key, size_t index)
{
    const json_t *value = json_object_get(provenance, key);
    return json_string_value(json_is_array(value) ? json_array_get(value, index) : index == 0 ? value : NULL);
}

nw_provenance_text nw_provenance_joined(const json_t *provenance, const char *key, const char *separator)
{
    nw_provenance_text joined = {""};
    const char *item = NULL;
    for (size_t i = 0; (item = nw_provenance_item(provenance, key, i)); i++) {
        const size_t used = strlen(joined.text);
        if (used + strlen(separator) + strlen(item) < sizeof joined.text)
            (void)snprintf(joined.text + used, sizeof joined.text - used, "%s%s", i ? separator : "", item);
    }
    return joined;
}
