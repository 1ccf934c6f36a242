#include "text/tasks/task_items.h"

#include <stdio.h>
#include <string.h>

#include "base/numbers.h"
#include "parse/fields.h"

enum { MAX_CHOICES = 32, MAX_FIELD_BYTES = 1 << 20 };

typedef struct {
    char text[64];
} short_label;

/* A label without its surrounding spaces, whether it is a string or a number. Empty for anything else. */
static short_label label_of(const json_t *value)
{
    short_label label;
    nw_text text = nw_string_text(value);
    text = nw_text_slice(text, nw_skip_space(text, 0), text.size);
    int64_t size = nw_min(nw_skip_space_back(text, text.size), sizeof label.text - 1);
    while (size > 0 && nw_utf8_is_trailing(text.bytes[size]))
        size--;
    if (json_is_number(value))
        snprintf(label.text, sizeof label.text, "%g", json_number_value(value));
    else
        snprintf(label.text, sizeof label.text, "%.*s", (int)size, text.bytes);
    return label;
}

nw_status nw_task_parse_label(nw_task_kind kind, nw_text label, int64_t *answer)
{
    static const char *const spellings[][4] = {
        [NW_WINOGRANDE] = {"1", "2"},
        [NW_RTE] = {"0", "1", "entailment", "not_entailment"},
        [NW_PIQA] = {"0", "1"},
    };
    const char *const *known = spellings[kind];
    for (int i = 0; i < 4 && known[i]; i++) {
        *answer = i % 2;
        if (nw_loosely_equal(label, known[i]))
            return NW_OK;
    }
    return nw_fail(NW_BAD_INPUT, "the label \"%.*s\" is not %s or %s%s; %s is scored on its validation split",
                   (int)nw_min(label.size, 40), label.bytes, known[0], known[1],
                   known[2] ? ", entailment or not_entailment" : "", nw_task_name(kind));
}

static nw_status read_label(nw_task *task, const json_t *record, const char *key)
{
    const json_t *value = nw_field_loosely(record, key);
    short_label label = label_of(value);
    if (!value && task->kind != NW_RTE)
        return NW_OK;
    if (!value || json_is_null(value))
        return nw_fail(NW_BAD_INPUT, "\"%s\" is %s; %s is scored on its validation split", key,
                       value ? "null or NaN" : "missing", nw_task_name(task->kind));
    return nw_task_parse_label(task->kind, nw_text_of(label.text), &task->items[task->count - 1].answer);
}

static nw_status read_string(const nw_task *task, const json_t *value, const char *key, nw_text *text)
{
    *text = nw_string_text(value);
    if (!json_is_string(value))
        return nw_fail(NW_BAD_INPUT, "\"%s\" is %s; is this a file of %s?", key,
                       value ? "not a string" : "missing", nw_task_name(task->kind));
    if (text->size > MAX_FIELD_BYTES)
        return nw_fail(NW_BAD_INPUT, "\"%s\" is longer than the limit of %d MiB", key, MAX_FIELD_BYTES >> 20);
    return NW_OK;
}

static nw_status read_field(const nw_task *task, const json_t *record, const char *key, nw_text *text)
{
    return read_string(task, nw_field_loosely(record, key), key, text);
}

/* The context is the pieces, of which the last has no bytes. One space comes before the continuation. */
static nw_status add_choice(nw_task *task, const nw_text *context, nw_text continuation)
{
    nw_buffer *text = &task->text;
    bool has_norm = task->kind != NW_WINOGRANDE && task->kind != NW_RTE;
    nw_choice choice = {.start = text->size, .characters = has_norm ? nw_utf8_length(continuation) : 1};
    for (; context->bytes; context++)
        NW_TRY(nw_buffer_append(text, context->bytes, context->size));
    nw_text whole_context = nw_text_slice(nw_buffer_text(text), choice.start, text->size);
    choice.split = choice.start + nw_skip_space_back(whole_context, whole_context.size);
    NW_TRY(nw_buffer_append(text, " ", 1));
    NW_TRY(nw_buffer_append(text, continuation.bytes, continuation.size));
    choice.end = text->size;
    NW_TRY(NW_RESERVE(&task->choices, items, task->choices.count + 1));
    task->choices.items[task->choices.count++] = choice;
    task->items[task->count - 1].choice_count++;
    return NW_OK;
}

static nw_status add_answer(nw_task *task, nw_text question, nw_text answer)
{
    return add_choice(task, (nw_text[]){nw_text_of("Question: "), question, nw_text_of("\nAnswer:"), {0}},
                      answer);
}

static nw_status add_winogrande(nw_task *task, const json_t *record)
{
    nw_text sentence, option;
    NW_TRY(read_field(task, record, "sentence", &sentence));
    const char *blank = memchr(sentence.bytes, '_', (size_t)sentence.size);
    if (!blank)
        return nw_fail(NW_BAD_INPUT, "the \"sentence\" has no _ for the options to fill");
    nw_text before = nw_text_slice(sentence, 0, blank - sentence.bytes);
    nw_text after = nw_text_slice(sentence, nw_skip_space(sentence, before.size + 1), sentence.size);
    after.size = nw_skip_space_back(after, after.size);
    for (int i = 0; i < 2; i++) {
        NW_TRY(read_field(task, record, i == 0 ? "option1" : "option2", &option));
        NW_TRY(add_choice(task, (nw_text[]){before, option, {0}}, after));
    }
    return read_label(task, record, "answer");
}

static nw_status add_rte(nw_task *task, const json_t *record)
{
    bool is_superglue = nw_field_loosely(record, "premise") != NULL;
    nw_text premise, hypothesis;
    NW_TRY(read_field(task, record, is_superglue ? "premise" : "sentence1", &premise));
    NW_TRY(read_field(task, record, is_superglue ? "hypothesis" : "sentence2", &hypothesis));
    nw_text context[] = {
        premise, nw_text_of("\nQuestion: "), hypothesis, nw_text_of(" True or False?\nAnswer:"), {0}};
    NW_TRY(add_choice(task, context, nw_text_of("True")));
    NW_TRY(add_choice(task, context, nw_text_of("False")));
    return read_label(task, record, "label");
}

static nw_status add_piqa(nw_task *task, const json_t *record)
{
    nw_text goal, solution;
    NW_TRY(read_field(task, record, "goal", &goal));
    for (int i = 0; i < 2; i++) {
        NW_TRY(read_field(task, record, i == 0 ? "sol1" : "sol2", &solution));
        NW_TRY(add_answer(task, goal, solution));
    }
    return read_label(task, record, "label");
}

/* The authors give a list of objects, and Hugging Face an object of lists. */
static const json_t *choice_field(const json_t *choices, const char *key, size_t index)
{
    if (json_is_array(choices))
        return nw_field_loosely(json_array_get(choices, index), key);
    return json_array_get(nw_field_loosely(choices, key), index);
}

static nw_status add_arc(nw_task *task, const json_t *record)
{
    const json_t *nested = nw_field_loosely(record, "question");
    bool is_nested = json_is_object(nested);
    nw_text question, text;
    NW_TRY(read_field(task, is_nested ? nested : record, is_nested ? "stem" : "question", &question));
    const json_t *choices = nw_field_loosely(is_nested ? nested : record, "choices");
    size_t count = json_array_size(json_is_array(choices) ? choices : nw_field_loosely(choices, "text"));
    if (count < 2 || count > MAX_CHOICES)
        return nw_fail(NW_BAD_INPUT, "there are %zu \"choices\"; an item needs from 2 to %d", count,
                       MAX_CHOICES);
    if (choice_field(choices, "label", count) || !choice_field(choices, "label", count - 1))
        return nw_fail(NW_BAD_INPUT, "the \"choices\" do not have one label for each text");
    short_label key = label_of(nw_field_loosely(record, "answerKey"));
    int matches = 0;
    for (size_t i = 0; i < count; i++) {
        NW_TRY(read_string(task, choice_field(choices, "text", i), "text", &text));
        NW_TRY(add_answer(task, question, text));
        short_label label = label_of(choice_field(choices, "label", i));
        if (key.text[0] && nw_loosely_equal(nw_text_of(label.text), key.text)) {
            task->items[task->count - 1].answer = (int64_t)i;
            matches++;
        }
    }
    if (matches != 1)
        return nw_fail(NW_BAD_INPUT, "the \"answerKey\" \"%s\" is the label of %s choice", key.text,
                       matches == 0 ? "no" : "more than one");
    return NW_OK;
}

nw_status nw_task_choose_columns(nw_parquet *file)
{
    static const char *const columns[] = {
        "sentence", "option1", "option2", "answer", "premise",  "hypothesis", "sentence1", "sentence2",
        "label",    "goal",    "sol1",    "sol2",   "question", "choices",    "answerKey", NULL};
    static const char *const fields[] = {"stem", "choices", "text", "label", NULL};
    return nw_parquet_choose(file, columns, fields);
}

nw_status nw_task_add_item(nw_task *task, const json_t *record, const nw_text_file *file)
{
    static nw_status (*const adders[NW_TASK_KINDS])(nw_task *, const json_t *) = {
        [NW_WINOGRANDE] = add_winogrande, [NW_RTE] = add_rte,           [NW_PIQA] = add_piqa,
        [NW_ARC_EASY] = add_arc,          [NW_ARC_CHALLENGE] = add_arc,
    };
    if (!json_is_object(record))
        return nw_fail(NW_BAD_INPUT, "the record is not a JSON object");
    NW_TRY(NW_RESERVE(task, items, task->count + 1));
    task->items[task->count++] = (nw_task_item){.path = file->path,
                                                .format = file->format,
                                                .line = file->line,
                                                .first_choice = task->choices.count,
                                                .answer = -1};
    return adders[task->kind](task, record);
}
