#include "export/card.h"

#include <ctype.h>
#include <stdlib.h>

#include "base/file.h"
#include "base/hash.h"
#include "base/log.h"
#include "base/numbers.h"
#include "export/score_file.h"
#include "parse/fields.h"
#include "store/huggingface/cache.h"
#include "store/huggingface/provenance.h"
#include "store/manifest.h"
#include "store/store.h"

/* The first lines. The hash of the rest follows, which shows whether it has been edited. */
#define MARK "# nowag card "
#define OPENING "---\n" MARK
enum { HASH_DIGITS = 16, LARGEST_FILE = 1 << 20, LONGEST_TEXT = 300 };

void nw_card_print_text(FILE *card, const char *text)
{
    for (const char *at = text; *at && (at - text < LONGEST_TEXT || (*at & 0xC0) == 0x80); at++) {
        const bool starts_link =
            (*at == ':' && at[1] == '/') || (*at == '.' && at - text >= 3 && strncmp(at - 3, "www", 3) == 0);
        const bool is_inner =
            *at == '_' && at > text && isalnum((unsigned char)at[-1]) && isalnum((unsigned char)at[1]);
        if ((unsigned char)*at < ' ' || *at == 0x7F)
            fputc(' ', card);
        else if (starts_link || (strchr("\\`*_[]<>|&!#~$@{}", *at) && !is_inner))
            fprintf(card, "&#%d;", *at);
        else
            fputc(*at, card);
    }
}

static bool is_web_address(const char *text)
{
    for (const char *at = text; *at; at++)
        if (!isalnum((unsigned char)*at) && !strchr("-._/:%=?+", *at))
            return false;
    return strncmp(text, "https://", strlen("https://")) == 0;
}

/* Only what the hub could accept goes here, so nothing needs more than quotes. */
static void print_head(FILE *card, const json_t *provenance, const char *const *tags, bool is_compressed)
{
    static const char *const keys[] = {"base_model", "license", "license_name", "license_link"};
    for (size_t key = 0; key < NW_COUNT(keys); key++) {
        const bool is_list = json_is_array(json_object_get(provenance, keys[key]));
        const char *value = NULL;
        for (size_t i = 0, printed = 0; (value = nw_provenance_item(provenance, keys[key], i)); i++) {
            if (!nw_is_hub_name(value) && !is_web_address(value))
                continue;
            if (printed++ == 0)
                fprintf(card, "%s:%c", keys[key], is_list ? '\n' : ' ');
            fprintf(card, "%s\"%s\"\n", is_list ? "- " : "", value);
        }
    }
    if (is_compressed && nw_is_hub_name(nw_field_string(provenance, "base_model")))
        fputs("base_model_relation: quantized\n", card);
    fputs("pipeline_tag: text-generation\ntags:\n- nowag\n", card);
    for (; *tags; tags++)
        fprintf(card, "- %s\n", *tags);
    fputs("---\n", card);
}

static void print_origin(FILE *card, const json_t *provenance, const json_t *record, bool is_compressed)
{
    const char *name = nw_field_string(provenance, "base_model");
    name = *name ? name : nw_field_string(record, "model");
    fputs("\n# ", card);
    nw_card_print_text(card, *name ? name : "A model");
    fprintf(card, ", %s by nowag\n\n- Base model: ", is_compressed ? "compressed" : "exported");
    nw_card_print_text(card, *name ? name : "not recorded");
    if (json_object_get(provenance, "revision")) {
        fputs(", revision ", card);
        nw_card_print_text(card, nw_field_string(provenance, "revision"));
    }
    fputs("\n- Licence: the base model's", card);
    const char *own_name = nw_provenance_item(provenance, "license_name", 0), *licence = NULL;
    const bool is_list = json_is_array(json_object_get(provenance, "license"));
    const char *key = own_name && !is_list ? "license_name" : "license";
    for (size_t i = 0; (licence = nw_provenance_item(provenance, key, i)); i++) {
        fputs(", ", card);
        nw_card_print_text(card, own_name && is_list && strcmp(licence, "other") == 0 ? own_name : licence);
    }
    if (!nw_provenance_item(provenance, key, 0))
        fputs(", which its files do not name", card);
    fputc('\n', card);
}

static void print_data(FILE *card, const json_t *record)
{
    const json_t *steps = json_object_get(record, "steps");
    for (size_t i = 0; i < json_array_size(steps); i++) {
        const nw_step_text data = nw_step_data_text(json_array_get(steps, i));
        if (!data.text[0])
            continue;
        fputs("- Data of ", card);
        nw_card_print_text(card, nw_field_string(json_array_get(steps, i), "command"));
        fputs(": ", card);
        nw_card_print_text(card, data.text);
        fputc('\n', card);
    }
}

void nw_card_print_opening(FILE *card, const json_t *provenance, const json_t *record,
                           const char *const *tags, bool is_compressed)
{
    print_head(card, provenance, tags, is_compressed);
    print_origin(card, provenance, record, is_compressed);
    if (is_compressed)
        print_data(card, record);
}

static void print_settings(FILE *card, const json_t *store)
{
    static const char *const hashes[] = {"*model", "origin", "*calib", "*side-files", "stats", NULL};
    const double error = json_number_value(json_object_get(store, "relative_error"));
    fprintf(card, "- Bits a weight of the compressed matrices: %.3f\n",
            json_number_value(json_object_get(store, "bits_per_weight")));
    if (error > 0 || !json_object_get(store, "packed_folder")) /* which may have lost its notes */
        fprintf(card, "- Their mean relative error on the calibration text: %.4g\n", error);
    if (json_object_get(store, "kl_after"))
        fprintf(card,
                "- Distilled after that, from a KL divergence of %.4g to %.4g on held-out calibration text\n",
                json_number_value(json_object_get(store, "kl_before")),
                json_number_value(json_object_get(store, "kl_after")));
    fputs("\n## Settings\n\n| Option | Value |\n|---|---|\n", card);
    const char *key = NULL;
    json_t *value = NULL;
    json_object_foreach(json_object_get(store, "settings"), key, value)
    {
        if (nw_name_matches(key, hashes))
            continue;
        char *text = json_dumps(value, JSON_ENCODE_ANY | JSON_REAL_PRECISION(15));
        fputs("| ", card);
        nw_card_print_text(card, key);
        fputs(" | ", card);
        nw_card_print_text(card, json_is_string(value) ? json_string_value(value) : text ? text : "");
        fputs(" |\n", card);
        free(text);
    }
}

static double number(const json_t *object, const char *key)
{
    return json_number_value(json_object_get(object, key));
}

static void start_row(FILE *card, const char *name)
{
    fputs("| ", card);
    nw_card_print_text(card, name);
}

static void print_rows(FILE *card, const char *name, const json_t *scores)
{
    static const char *const measures[][2] = {{"perplexity", "perplexity"},
                                              {"kl", "KL divergence, nats a token"},
                                              {"kl_stderr", "its standard error over windows"},
                                              {"kl_median_window", "KL divergence of the median window"},
                                              {"kl_worst_window", "KL divergence of the worst window"},
                                              {"kl_p99", "KL divergence, 99th percentile of tokens"},
                                              {"top1_agreement", "top-1 agreement"}};
    for (size_t at = 0; at < NW_COUNT(measures); at++)
        if (json_object_get(scores, measures[at][0])) {
            start_row(card, name);
            fprintf(card, " | %s | %.5g | %s%.0f windows of %.0f tokens |\n", measures[at][1],
                    number(scores, measures[at][0]),
                    json_object_get(scores, "protocol") ? "the second halves of " : "",
                    number(scores, "windows"), number(scores, "seq_len"));
        }
    json_t *task = NULL;
    json_object_foreach(json_object_get(scores, "tasks"), name, task)
    {
        start_row(card, name);
        fprintf(card, " | zero-shot accuracy | %.4f ± %.4f | %.0f items |\n", number(task, "acc"),
                number(task, "acc_stderr"), number(task, "items"));
    }
}

static bool has_been_compressed(const json_t *store)
{
    return store && !nw_field_is(json_object_get(store, "settings"), "command", NW_IMPORT_COMMAND);
}

static nw_status print_card(FILE *card, const nw_export_request *request, const nw_export_format *format,
                            nw_source *source, const json_t *provenance, const json_t *store)
{
    const bool is_compressed = has_been_compressed(store);
    nw_card_print_opening(card, provenance, json_object_get(store, "record"),
                          (const char *[]){format->tag, NULL}, is_compressed);
    if (is_compressed)
        print_settings(card, store);
    if (format->usage)
        fprintf(card, "\n## Loading\n\n%s", format->usage);
    fputs("\n## Scores\n\n", card);
    fputs(request->scores.count
              ? "Measured with `nowag eval`.\n\n| Data | Measure | Score | Over |\n|---|---|---:|---|\n"
              : "None were given to the export.\n",
          card);
    nw_score_files files = {0};
    const nw_status status = nw_score_files_read(request->scores, source, &files);
    for (int64_t i = 0; status == NW_OK && i < files.count; i++)
        print_rows(card, files.items[i].name, files.items[i].scores);
    nw_score_files_free(&files);
    return status;
}

nw_status nw_card_provenance(const nw_export_request *request, json_t **provenance)
{
    if (request->base_model && (!nw_is_hub_name(request->base_model) || strchr(request->base_model, '@')))
        return nw_fail(NW_BAD_INPUT, "--base-model takes a name on the hub, such as Qwen/Qwen3-8B");
    NW_TRY(nw_provenance_of(request->model, request->model_name, provenance));
    *provenance = *provenance ? *provenance : json_object();
    if (request->base_model && !nw_field_is(*provenance, "base_model", request->base_model)) {
        json_object_set_new(*provenance, "base_model", json_string(request->base_model));
        json_object_del(*provenance, "revision");
    }
    return *provenance ? NW_OK : nw_fail(NW_FAILED, "out of memory");
}

char *nw_card_seal(const char *body)
{
    return nw_format(OPENING "%s\n%s", nw_hash_hex(nw_hash_text(body, 0)).text, body);
}

static nw_status check_options(const nw_export_request *request, bool is_file)
{
    if (is_file && !request->card && (request->scores.count > 0 || request->base_model))
        return nw_fail(NW_BAD_INPUT,
                       "--scores and --base-model are for the model card; with a GGUF, give --card FILE.md");
    bool exists = false, is_card = false;
    NW_TRY(request->card ? nw_path_exists(request->card, &exists) : NW_OK);
    NW_TRY(exists ? nw_detect_card(request->card, &is_card) : NW_OK);
    if (request->card && (strcmp(request->card, request->output) == 0 || (exists && !is_card)))
        return nw_fail(NW_BAD_INPUT,
                       "%s is no card that nowag wrote, and is never overwritten; choose another --card",
                       request->card);
    return request->card && is_file ? nw_check_writable(request->card) : NW_OK;
}

nw_status nw_card_make(const nw_export_request *request, const nw_export_format *format, nw_source *source,
                       char **text)
{
    const bool is_file = format->ending != NULL;
    *text = NULL;
    NW_TRY(check_options(request, is_file));
    if (is_file && !request->card)
        return NW_OK;
    json_t *store = NULL, *provenance = NULL;
    NW_TRY(nw_card_provenance(request, &provenance));
    const nw_status described = nw_source_manifest(source) ? nw_store_summarize(source, &store) : NW_OK;
    if (described != NW_OK) {
        json_decref(provenance);
        return described;
    }
    if (json_object_size(provenance) == 0 && !format->usage && !has_been_compressed(store) &&
        !request->card && request->scores.count == 0) {
        json_decref(provenance);
        json_decref(store);
        return NW_OK;
    }
    char *body = NULL;
    size_t size = 0;
    FILE *card = open_memstream(&body, &size);
    nw_status status = card ? print_card(card, request, format, source, provenance, store) : NW_OK;
    if (card && fclose(card) == 0 && status == NW_OK)
        *text = nw_card_seal(body);
    if (status == NW_OK && !*text)
        status = nw_fail(NW_FAILED, "out of memory");
    if (status == NW_OK && !json_object_get(provenance, "base_model"))
        nw_log("the model card lacks the base model's name; give --base-model OWNER/NAME before sharing it");
    free(body);
    json_decref(provenance);
    json_decref(store);
    return status;
}

nw_status nw_detect_card(const char *path, bool *is_card)
{
    return nw_file_head_has(path, MARK, is_card);
}

static nw_status check_as_written(const char *path, bool *holds)
{
    const size_t start = strlen(OPENING), body = start + HASH_DIGITS + 1;
    char *text = NULL;
    int64_t size = 0;
    const nw_status status = nw_read_file(path, LARGEST_FILE, &text, &size);
    *holds = status == NW_OK && (size_t)size > body &&
             memcmp(text + start, nw_hash_hex(nw_hash_text(text + body, 0)).text, HASH_DIGITS) == 0;
    free(text);
    return status == NW_BAD_INPUT ? NW_OK : status;
}

nw_status nw_card_write(const char *path, const char *text)
{
    bool exists = false, is_as_written = false;
    NW_TRY(nw_path_exists(path, &exists));
    NW_TRY(check_as_written(path, &is_as_written));
    if (!exists || is_as_written)
        return text ? nw_write_file(path, text, (int64_t)strlen(text)) : nw_remove_file(path);
    nw_warn("%s has been edited, so it stays as it is; remove it to get a new card", path);
    return NW_OK;
}
