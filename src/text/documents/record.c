#include "text/documents/record.h"

#include <inttypes.h>
#include <math.h>
#include <stdio.h>

#include "base/numbers.h"
#include "parse/fields.h"

#define IDS "input_ids"
#define MASK "attention_mask"
#define SYSTEM "system"

/* The forms of an instruction, with their parts in the order of the text. A record has the second and the
 * last. */
enum { INSTRUCTION_PARTS = 4 };
static const char *const instruction_forms[][INSTRUCTION_PARTS] = {
    {SYSTEM, "instruction", "input", "output"},
    {SYSTEM, "instruction", "context", "response"},
    {SYSTEM, "prompt", "input", "response"},
    {SYSTEM, "prompt", "input", "completion"},
};

/* NULL if the record is no instruction. */
static const char *const *instruction_parts(const json_t *record)
{
    for (size_t form = 0; form < NW_COUNT(instruction_forms); form++) {
        const char *const *parts = instruction_forms[form];
        if (nw_field_loosely(record, parts[1]) && nw_field_loosely(record, parts[INSTRUCTION_PARTS - 1]))
            return parts;
    }
    return NULL;
}

static nw_status refuse_missing_key(const json_t *record, const char *key)
{
    char keys[200] = "";
    const char *name;
    json_t *value;
    json_object_foreach((json_t *)record, name, value)
    {
        size_t size = strlen(keys);
        snprintf(keys + size, sizeof keys - size, "%s\"%s\"", size > 0 ? ", " : "", name);
    }
    return nw_fail(NW_BAD_INPUT,
                   "the record has no \"%s\", only %s; name the field of the text with --text-key", key,
                   keys);
}

static bool is_default(const char *text_key)
{
    return !text_key || strcmp(text_key, "text") == 0;
}

/* The field that holds the record's contents. *key is NULL for an instruction, which has several. */
static nw_status find_key(const char *text_key, const json_t *record, const char **key)
{
    static const char *const usual[] = {"text", IDS, "messages", "conversations", "conversation"};
    if (!is_default(text_key)) {
        *key = text_key;
        return nw_field_loosely(record, text_key) ? NW_OK : refuse_missing_key(record, text_key);
    }
    for (size_t i = 0; i < NW_COUNT(usual); i++)
        if (nw_field_loosely(record, *key = usual[i]))
            return NW_OK;
    *key = NULL;
    return instruction_parts(record) ? NW_OK : refuse_missing_key(record, "text");
}

nw_status nw_document_choose(const char *text_key, const json_t *record, nw_document_fields *fields)
{
    static const char *const inner[] = {"content", "value", "text", NULL};
    const char *key;
    NW_TRY(find_key(text_key, record, &key));
    *fields = (nw_document_fields){{key}, inner};
    if (!key) {
        memcpy((void *)fields->outer, (const void *)instruction_parts(record), sizeof *instruction_forms);
    } else if (strcmp(key, "text") != 0) {
        fields->outer[1] = MASK;
        fields->outer[2] = SYSTEM;
    }
    return NW_OK;
}

static nw_status add_turn(nw_document *document, const json_t *value, const char *key)
{
    if (value && !json_is_null(value) && !json_is_string(value))
        return nw_fail(NW_BAD_INPUT, "the record's \"%s\" is not a string; mend or remove the record", key);
    nw_text text = nw_string_text(value);
    if (text.size > 0 && document->joined.size > 0)
        NW_TRY(nw_buffer_append(&document->joined, "\n\n", 2));
    NW_TRY(nw_buffer_append(&document->joined, text.bytes, text.size));
    document->text = nw_buffer_text(&document->joined);
    document->is_dialogue = true;
    return NW_OK;
}

static nw_status add_message(nw_document *document, const json_t *message, size_t index)
{
    const json_t *content = nw_field_loosely(message, "content"), *value = nw_field_loosely(message, "value");
    if (!content && !value && !nw_field_loosely(message, "tool_calls"))
        return nw_fail(NW_BAD_INPUT, "turn %zu of the conversation has no \"content\" or \"value\"",
                       index + 1);
    if (!content || json_is_null(content))
        return add_turn(document, value, "value");
    if (!json_is_array(content))
        return add_turn(document, content, "content");
    /* Parts such as images have no text. */
    for (size_t i = 0; i < json_array_size(content); i++) {
        const json_t *part = json_array_get(content, i);
        NW_TRY(add_turn(document, json_is_object(part) ? nw_field_loosely(part, "text") : part, "text"));
    }
    return NW_OK;
}

static nw_status read_conversation(nw_document *document, const json_t *record, const json_t *messages)
{
    const json_t *first = json_array_get(messages, 0), *system = nw_field_loosely(record, SYSTEM);
    /* Some sets have the system's turn in both places. */
    if (!json_equal(system, nw_field_loosely(first, "content")) &&
        !json_equal(system, nw_field_loosely(first, "value")))
        NW_TRY(add_turn(document, system, SYSTEM));
    for (size_t i = 0; i < json_array_size(messages); i++)
        NW_TRY(add_message(document, json_array_get(messages, i), i));
    return NW_OK;
}

static nw_status read_ids(nw_document *document, const json_t *ids, const json_t *mask, const char *key)
{
    size_t count = json_array_size(ids);
    if (mask && !json_is_null(mask) && json_array_size(mask) != count)
        return nw_fail(NW_BAD_INPUT, "\"%s\" has %zu ids, but \"" MASK "\" has %zu values", key, count,
                       json_array_size(mask));
    for (size_t i = 0; i < count; i++) {
        const json_t *value = json_array_get(ids, i), *kept = json_array_get(mask, i);
        if (kept && !json_is_number(kept) && !json_is_boolean(kept))
            return nw_fail(NW_BAD_INPUT, "item %zu of \"" MASK "\" is not a number", i + 1);
        if (json_is_false(kept) || (json_is_number(kept) && json_number_value(kept) == 0))
            continue;
        double number = json_number_value(value);
        if (!json_is_number(value) || number != floor(number))
            return nw_fail(NW_BAD_INPUT,
                           "item %zu of \"%s\" is not a whole number; give one flat list of ids", i + 1, key);
        if (number < 0 || number >= (double)document->vocabulary)
            return nw_fail(NW_BAD_INPUT,
                           "the id %.15g, item %zu of \"%s\", is outside the vocabulary of %" PRId64
                           " tokens; tokenize the text with this model's tokenizer",
                           number, i + 1, key, document->vocabulary);
        NW_TRY(nw_tokens_append(&document->ids, &(int32_t){(int32_t)number}, 1));
    }
    return NW_OK;
}

static nw_status read_field(nw_document *document, const json_t *record, const char *key)
{
    const json_t *value = nw_field_loosely(record, key);
    bool is_text = strcmp(key, "text") == 0, is_ids = strcmp(key, IDS) == 0;
    bool is_named = !is_default(document->text_key);
    if (json_is_null(value))
        return NW_OK;
    if (json_is_string(value) && (is_text || is_named)) {
        document->text = nw_string_text(value);
        return NW_OK;
    }
    if (json_is_array(value) && !is_text) {
        const json_t *first = json_array_get(value, 0);
        if (is_ids || (is_named && json_is_number(first)))
            return read_ids(document, value, nw_field_loosely(record, MASK), key);
        if (!first || json_is_object(first))
            return first ? read_conversation(document, record, value) : NW_OK;
    }
    return nw_fail(NW_BAD_INPUT, "the record's \"%s\" is not %s; name the field of the text with --text-key",
                   key,
                   is_text || is_named ? "a string"
                   : is_ids            ? "a list of ids"
                                       : "a list of turns with a \"content\" or \"value\"");
}

nw_status nw_document_read(nw_document *document, const json_t *record)
{
    document->text = nw_string_text(record);
    document->ids.count = document->joined.size = 0;
    document->is_dialogue = false;
    if (!json_is_object(record) && !json_is_string(record) && !json_is_null(record))
        return nw_fail(NW_BAD_INPUT, "the record is neither an object nor a string; mend or remove it");
    if (json_object_size(record) == 0)
        return NW_OK;
    const char *key;
    NW_TRY(find_key(document->text_key, record, &key));
    if (key)
        return read_field(document, record, key);
    const char *const *parts = instruction_parts(record);
    for (size_t i = 0; parts && i < INSTRUCTION_PARTS; i++) {
        /* TRL's prompts and completions may be lists of turns. */
        const json_t *part = nw_field_loosely(record, parts[i]);
        const bool has_turns = json_is_object(json_array_get(part, 0));
        NW_TRY(has_turns ? read_conversation(document, NULL, part) : add_turn(document, part, parts[i]));
    }
    return NW_OK;
}
