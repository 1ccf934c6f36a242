#include "store/huggingface/provenance.h"

#include <stdlib.h>
#include <string.h>

#include "base/numbers.h"
#include "parse/charset.h"
#include "store/huggingface/folder.h"

enum { LONGEST_VALUE = 160 };

static void put(json_t *record, const char *key, const char *text, size_t length)
{
    if (length > 0 && length <= LONGEST_VALUE)
        json_object_set_new(record, key, json_stringn(text, length));
}

/* A scalar of YAML on one line, or the first item of a list. */
static void take_value(const char *value, const char *key, json_t *record)
{
    value += strspn(value, " \t[");
    const char *below = value + strspn(value, "\r\n ");
    if (strncmp(below, "- ", 2) == 0)
        value = below + 2;
    const bool is_quoted = *value == '"' || *value == '\'';
    size_t length =
        is_quoted ? strcspn(value + 1, *value == '"' ? "\"\r\n" : "'\r\n") : strcspn(value, ",]\r\n");
    value += is_quoted;
    const char *comment = is_quoted ? NULL : memmem(value, length, " #", 2);
    for (length = comment ? (size_t)(comment - value) : length; length > 0 && value[length - 1] == ' ';)
        length--;
    put(record, key, value, length);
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
