#include "export/ollama/modelfile.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

#include "base/file.h"
#include "base/hash.h"
#include "base/log.h"
#include "base/numbers.h"
#include "export/ollama/chat_formats.h"
#include "export/ollama/jinja.h"
#include "parse/fields.h"

/* The first line. The hash of the rest follows, which shows whether it has been edited. */
#define MARK "# nowag Modelfile "
enum { HASH_DIGITS = 16, LARGEST_FILE = 64 << 20 };

void nw_chat_settings_free(nw_chat_settings *chat)
{
    json_decref(chat->template);
    json_decref(chat->generation_config);
    free(chat->bos);
    free(chat->eos);
    nw_names_free(&chat->stops);
}

/* A value between quotes has no escapes, and Ollama drops from it whatever cannot be printed. */
static bool can_quote(const char *value)
{
    const nw_text text = nw_text_of(value);
    if (text.size == 0 || value[0] == '"' || nw_utf8_valid_size(text) < text.size)
        return false;
    for (int64_t at = 0; at < text.size;)
        if (!nw_is_printable(nw_utf8_next(value, &at)))
            return false;
    return true;
}

static nw_status real_folder_of(const char *file, nw_path *folder)
{
    const nw_path parent = nw_path_parent(file);
    if (!realpath(parent.text, folder->text))
        return nw_fail_on_file("find", parent.text);
    if (strcmp(folder->text, "/") != 0)
        memcpy(folder->text + strlen(folder->text), "/", 2);
    return NW_OK;
}

/* The GGUF's path from the Modelfile's folder. It starts with a dot, so that Ollama never takes it for a name
 * or a home folder. Free its bytes whatever the status. */
static nw_status find_way(const nw_export_request *request, nw_buffer *way)
{
    nw_path from, to;
    NW_TRY(real_folder_of(request->modelfile, &from));
    NW_TRY(real_folder_of(request->output, &to));
    size_t common = 0;
    for (size_t i = 0; from.text[i] && from.text[i] == to.text[i]; i++)
        common = from.text[i] == '/' ? i + 1 : common;
    for (const char *at = from.text + common; *at; at++)
        NW_TRY(*at == '/' ? nw_buffer_append(way, "../", 3) : NW_OK);
    NW_TRY(way->size == 0 ? nw_buffer_append(way, "./", 2) : NW_OK);
    const char *const pieces[] = {to.text + common, nw_path_name(request->output)};
    for (size_t i = 0; i < NW_COUNT(pieces); i++)
        NW_TRY(nw_buffer_append(way, pieces[i], (int64_t)strlen(pieces[i])));
    if (!can_quote(way->bytes))
        return nw_fail(NW_BAD_INPUT, "a Modelfile cannot name %s, which has a character that does not print",
                       request->output);
    return NW_OK;
}

nw_status nw_modelfile_check(const nw_export_request *request)
{
    const char *path = request->modelfile, *ending = strrchr(path, '.');
    if ((ending && strcasecmp(ending, ".gguf") == 0) || (request->card && strcmp(path, request->card) == 0))
        return nw_fail(NW_BAD_INPUT, "--modelfile needs a name of its own, and not %s", path);
    bool exists = false, is_ours = false;
    NW_TRY(nw_path_exists(path, &exists));
    NW_TRY(exists ? nw_file_head_has(path, MARK, &is_ours) : NW_OK);
    if (exists && !is_ours)
        return nw_fail(
            NW_BAD_INPUT,
            "%s is no Modelfile that nowag wrote, and is never overwritten; choose another --modelfile",
            path);
    NW_TRY(nw_make_folders(nw_path_parent(path).text));
    NW_TRY(nw_check_writable(path));
    NW_TRY(nw_make_folders(nw_path_parent(request->output).text));
    nw_buffer way = {0};
    const nw_status status = find_way(request, &way);
    free(way.bytes);
    return status;
}

/* The model's words go in only as Go's string constants, in ASCII, on one line and without a quote. */
static void print_constant(FILE *file, const char *text)
{
    fputc('"', file);
    for (const unsigned char *at = (const unsigned char *)text; *at; at++) {
        if (*at == '\n')
            fputs("\\n", file);
        else if (*at < ' ' || *at > '~' || *at == '"' || *at == '\\')
            fprintf(file, "\\x%02x", *at);
        else
            fputc(*at, file);
    }
    fputc('"', file);
}

static void print_variable(FILE *file, const char *name, const char *text)
{
    fprintf(file, "{{- $%s := ", name);
    print_constant(file, text);
    fputs(" }}\n", file);
}

static void print_template(FILE *file, const nw_chat_format *format, const nw_names *passages,
                           const nw_chat_settings *chat)
{
    fprintf(file, "\n# The chat format of %s\nTEMPLATE \"\"\"\n", format->name);
    for (int64_t i = 0; i < nw_min(passages->count, NW_MOST_PASSAGES); i++)
        if (format->passages[i])
            print_variable(file, format->passages[i], passages->items[i]);
    if (!format->stop)
        print_variable(file, "eos", chat->eos ? chat->eos : "");
    if (format->starts_with_bos && !chat->adds_bos && chat->bos) {
        print_variable(file, "bos", chat->bos);
        fputs("{{- $bos }}\n", file);
    }
    for (int i = 0; i < NW_MOST_TEMPLATE_PARTS && format->parts[i]; i++)
        fputs(format->parts[i], file);
    fputs("{{- /* No newline follows the prompt. */}}\"\"\"\n", file);
}

static void print_stop(FILE *file, const char *word)
{
    if (can_quote(word))
        fprintf(file, "PARAMETER stop \"%s\"\n", word);
    else
        nw_warn("a Modelfile cannot spell one of the model's EOS tokens, so that is no stop word");
}

static void print_stops(FILE *file, const nw_chat_format *format, const nw_chat_settings *chat)
{
    const char *end_of_turn = format ? format->stop : NULL;
    if (end_of_turn)
        print_stop(file, end_of_turn);
    for (int64_t i = 0; i < chat->stops.count; i++)
        if (!end_of_turn || strcmp(chat->stops.items[i], end_of_turn) != 0)
            print_stop(file, chat->stops.items[i]);
}

/* The GGUF's keys have already warned of a value that is no usable number. */
static void print_sampling(FILE *file, const json_t *config)
{
    static const struct {
        const char *setting, *parameter;
        bool is_count;
    } settings[] = {{"temperature", "temperature", false},
                    {"top_k", "top_k", true},
                    {"top_p", "top_p", false},
                    {"min_p", "min_p", false},
                    {"repetition_penalty", "repeat_penalty", false}};
    const bool is_greedy = json_is_false(json_object_get(config, "do_sample"));
    if (is_greedy)
        fputs("PARAMETER temperature 0\n", file);
    for (size_t i = is_greedy; i < NW_COUNT(settings); i++) {
        const json_t *value = json_object_get(config, settings[i].setting);
        const double number = json_number_value(value);
        if (!json_is_number(value) || fabs(number) > INT32_MAX)
            continue;
        if (settings[i].is_count)
            fprintf(file, "PARAMETER %s %d\n", settings[i].parameter, (int)number);
        else
            fprintf(file, "PARAMETER %s %g\n", settings[i].parameter, number);
    }
}

static void warn_of_differences(const char *path, const nw_chat_settings *chat, const nw_chat_format *format,
                                uint64_t fingerprint)
{
    if (!chat->template)
        nw_warn("the model has no chat template, so %s has none either", path);
    else if (!format)
        nw_warn("we have no match for the model's chat template (fingerprint %s), so %s has no TEMPLATE; add "
                "one before you chat in Ollama",
                nw_hash_hex(fingerprint).text, path);
    if (format && chat->adds_bos && !format->starts_with_bos)
        nw_warn("Ollama will put BOS before each prompt, as the tokenizer asks, though the chat template has "
                "none");
    if (format && chat->has_tool_template)
        nw_warn("%s follows the model's default chat template, and not its tool_use template", path);
}

/* All but the first line, for free(). *format is NULL if no template was written. */
static nw_status compose(const nw_export_request *request, const nw_chat_settings *chat, bool is_split,
                         const nw_chat_format **format, char **body)
{
    nw_buffer way = {0};
    nw_jinja_outline outline;
    nw_status status = nw_jinja_outline_of(nw_string_text(chat->template), &outline);
    if (status == NW_OK)
        status = find_way(request, &way);
    size_t size = 0;
    FILE *file = status == NW_OK ? open_memstream(body, &size) : NULL;
    if (file) {
        *format = nw_chat_format_for(outline.fingerprint);
        warn_of_differences(request->modelfile, chat, *format, outline.fingerprint);
        if (is_split)
            fputs("# Ollama cannot load parts. Join them into this file with llama-gguf-split --merge.\n",
                  file);
        fprintf(file, "FROM \"%s\"\n", way.bytes);
        print_stops(file, *format, chat);
        print_sampling(file, chat->generation_config);
        if (*format)
            print_template(file, *format, &outline.passages, chat);
    }
    if (status == NW_OK && (!file || fclose(file) != 0))
        status = nw_fail(NW_FAILED, "out of memory");
    free(way.bytes);
    nw_names_free(&outline.passages);
    return status;
}

static nw_status find_edits(const char *path, bool *is_edited)
{
    NW_TRY(nw_path_exists(path, is_edited));
    if (!*is_edited)
        return NW_OK;
    const size_t start = strlen(MARK), body = start + HASH_DIGITS + 1;
    char *text = NULL;
    int64_t size = 0;
    const nw_status status = nw_read_file(path, LARGEST_FILE, &text, &size);
    *is_edited = status != NW_OK || (size_t)size <= body ||
                 memcmp(text + start, nw_hash_hex(nw_hash_text(text + body, 0)).text, HASH_DIGITS) != 0;
    free(text);
    return status == NW_BAD_INPUT ? NW_OK : status;
}

static nw_status write_marked(const char *path, const char *body)
{
    char *text = nw_format(MARK "%s\n%s", nw_hash_hex(nw_hash_text(body, 0)).text, body);
    const nw_status status = text ? nw_write_file(path, text, (int64_t)strlen(text)) : NW_FAILED;
    free(text);
    return status;
}

nw_status nw_modelfile_write(const nw_export_request *request, const nw_chat_settings *chat,
                             const char *first_part, json_t *result)
{
    const char *path = request->modelfile;
    if (first_part)
        nw_warn("Ollama cannot load a GGUF in parts; before using %s, give llama-gguf-split --merge the "
                "names %s and %s",
                path, first_part, request->output);
    json_object_set_new(result, "modelfile", json_string(path));
    bool is_edited = false;
    NW_TRY(find_edits(path, &is_edited));
    if (is_edited) {
        nw_warn("%s has been edited, so it stays as it is; remove it to get a new Modelfile", path);
        return NW_OK;
    }
    const nw_chat_format *format = NULL;
    char *body = NULL;
    nw_status status = compose(request, chat, first_part != NULL, &format, &body);
    if (status == NW_OK)
        status = write_marked(path, body);
    json_object_set_new(result, "chat_format", format ? json_string(format->name) : json_null());
    free(body);
    return status;
}
