#include "export/gguf/metadata.h"

#include <math.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/numbers.h"
#include "export/gguf/architecture.h"
#include "model/tokenizer.h"
#include "parse/fields.h"
#include "store/huggingface/provenance.h"
#include "store/store.h"

enum { QUANTIZATION_VERSION = 2, LONGEST_NAME = 128 };

__attribute__((format(printf, 3, 0))) static void
word_message(const nw_model *model, char message[NW_MESSAGE_BYTES], const char *format, va_list arguments)
{
    int used =
        model->source ? snprintf(message, NW_MESSAGE_BYTES, "%.1000s: ", nw_source_path(model->source)) : 0;
    (void)vsnprintf(message + used, (size_t)(NW_MESSAGE_BYTES - used), format, arguments);
}

nw_status nw_gguf_refuse(const nw_gguf_metadata *metadata, const char *format, ...)
{
    char message[NW_MESSAGE_BYTES];
    va_list arguments;
    va_start(arguments, format);
    word_message(metadata->model, message, format, arguments);
    va_end(arguments);
    return nw_fail(
        NW_BAD_INPUT,
        "%s, so this model cannot be a GGUF; the other methods and a folder as the export still work",
        message);
}

void nw_gguf_note(nw_gguf_metadata *metadata, const char *format, ...)
{
    char message[NW_MESSAGE_BYTES];
    va_list arguments;
    va_start(arguments, format);
    word_message(metadata->model, message, format, arguments);
    va_end(arguments);
    if (metadata->header.status == NW_OK)
        metadata->header.status = nw_names_add(&metadata->notes, message);
}

nw_gguf_key_name nw_gguf_key(const nw_gguf_metadata *metadata, const char *ending)
{
    nw_gguf_key_name name;
    (void)snprintf(name.text, sizeof name.text, "%s.%s", nw_gguf_architecture_name(&metadata->model->config),
                   ending);
    return name;
}

void nw_gguf_put_count(nw_gguf_metadata *metadata, const char *ending, int64_t count)
{
    nw_gguf_put_integer(&metadata->header, nw_gguf_key(metadata, ending).text, NW_GGUF_UINT32, count);
}

void nw_gguf_put_real(nw_gguf_metadata *metadata, const char *ending, float value)
{
    nw_gguf_put_float(&metadata->header, nw_gguf_key(metadata, ending).text, value);
}

static nw_status read_files(nw_gguf_metadata *metadata)
{
    nw_source *source = metadata->model->source;
    const char *warning = NULL;
    NW_TRY(nw_read_tokenizer(source, &metadata->tokenizer, &warning));
    nw_release_free_memory();
    if (warning)
        nw_gguf_note(metadata, "%s", warning);
    NW_TRY(nw_read_settings(source, "config.json", &metadata->config));
    NW_TRY(nw_read_settings(source, "generation_config.json", &metadata->generation_config));
    NW_TRY(nw_read_settings(source, "tokenizer_config.json", &metadata->tokenizer_config));
    NW_TRY(nw_read_settings(source, "special_tokens_map.json", &metadata->special_tokens_map));
    return nw_read_settings(source, "chat_template.json", &metadata->chat_template);
}

static void drop_files(nw_gguf_metadata *metadata)
{
    nw_tokenizer_free(metadata->tokenizer);
    json_decref(metadata->config);
    json_decref(metadata->generation_config);
    json_decref(metadata->tokenizer_config);
    json_decref(metadata->special_tokens_map);
    json_decref(metadata->chat_template);
    *metadata = (nw_gguf_metadata){.model = metadata->model,
                                   .header = metadata->header,
                                   .notes = metadata->notes,
                                   .chat = metadata->chat};
    nw_release_free_memory();
}

/* As "135M" or "7.2B". */
static nw_short_text size_label(int64_t weights)
{
    double count = (double)weights / 1000;
    const char *unit = "KMBT";
    for (; count >= 999.5 && unit[1]; unit++)
        count /= 1000;
    nw_short_text label;
    (void)snprintf(label.text, sizeof label.text, "%.*f%c", count < 9.95, count, *unit);
    return label;
}

/* llama.cpp drops the spaces after the special tokens of a model named like Phi-3, as that one's
 * tokenizer.json asks, and fails if it lacks one of these. */
bool nw_gguf_strips_like_phi3(const nw_gguf_metadata *metadata)
{
    static const char *const needed[] = {"<unk>", "<s>", "</s>", "<|endoftext|>"};
    if (!metadata->tokenizer || strcmp(nw_model_type(&metadata->model->config), "phi3") != 0)
        return false;
    for (size_t i = 0; i < NW_COUNT(needed); i++)
        if (nw_tokenizer_find(metadata->tokenizer, nw_text_of(needed[i])) < 0)
            return false;
    return nw_tokenizer_outline(metadata->tokenizer).touchy_additions;
}

/* The name comes from the config and never from a path, so that the bytes do not depend on where files lie.
 * llama.cpp changes the tokenizer of a model with one of a few names. */
static void put_name(nw_gguf_metadata *metadata, const char *size)
{
    const char *given = nw_field_string(metadata->config, "_name_or_path"), *slash = strrchr(given, '/');
    given = slash ? slash + 1 : given;
    const bool strips = nw_gguf_strips_like_phi3(metadata);
    const char *family = nw_model_type(&metadata->model->config);
    const bool serves = !strips && *given && *given != '.' && strlen(given) < LONGEST_NAME &&
                        !strcasestr(given, "phi-3") && !strcasestr(given, "phi3");
    char name[LONGEST_NAME];
    (void)snprintf(name, sizeof name, "%s %s", !strips && strcmp(family, "phi3") == 0 ? "phi" : family, size);
    nw_gguf_put_text(&metadata->header, "general.name", nw_text_of(serves ? given : name));
}

static nw_status put_licence(nw_gguf_metadata *metadata)
{
    static const char *const keys[][2] = {{"license", "general.license"},
                                          {"license_name", "general.license.name"},
                                          {"license_link", "general.license.link"}};
    nw_source *source = metadata->model->source;
    json_t *provenance = NULL;
    NW_TRY(source ? nw_provenance_of(nw_source_path(source), NULL, &provenance) : NW_OK);
    for (size_t i = 0; i < NW_COUNT(keys); i++) {
        const nw_provenance_text value = nw_provenance_joined(provenance, keys[i][0], ",");
        if (*value.text)
            nw_gguf_put_text(&metadata->header, keys[i][1], nw_text_of(value.text));
    }
    json_decref(provenance);
    return NW_OK;
}

static nw_status put_general(nw_gguf_metadata *metadata, const nw_gguf_summary *summary)
{
    nw_gguf_header *header = &metadata->header;
    const nw_short_text size = size_label(summary->weights);
    nw_gguf_put_text(header, "general.architecture",
                     nw_text_of(nw_gguf_architecture_name(&metadata->model->config)));
    nw_gguf_put_text(header, NW_GGUF_TYPE_KEY, nw_text_of("model"));
    put_name(metadata, size.text);
    NW_TRY(put_licence(metadata));
    nw_gguf_put_text(header, "general.size_label", nw_text_of(size.text));
    nw_gguf_put_integer(header, "general.file_type", NW_GGUF_UINT32, summary->file_type);
    nw_gguf_put_integer(header, "general.quantization_version", NW_GGUF_UINT32, QUANTIZATION_VERSION);
    return NW_OK;
}

/* The model's own advice on sampling, which llama.cpp takes for its defaults. */
static void put_sampling(nw_gguf_metadata *metadata)
{
    static const struct {
        const char *setting, *key;
        bool is_count;
    } settings[] = {{"temperature", "general.sampling.temp", false},
                    {"top_k", "general.sampling.top_k", true},
                    {"top_p", "general.sampling.top_p", false},
                    {"min_p", "general.sampling.min_p", false},
                    {"repetition_penalty", "general.sampling.penalty_repeat", false}};
    for (size_t i = 0; i < NW_COUNT(settings); i++) {
        const json_t *value = json_object_get(metadata->generation_config, settings[i].setting);
        if (!value || json_is_null(value))
            continue;
        const double number = json_number_value(value);
        if (!json_is_number(value) || fabs(number) > INT32_MAX)
            nw_gguf_note(metadata,
                         "%s in generation_config.json is no usable number, and is left out of the GGUF",
                         settings[i].setting);
        else if (settings[i].is_count)
            nw_gguf_put_integer(&metadata->header, settings[i].key, NW_GGUF_INT32, (int64_t)number);
        else
            nw_gguf_put_float(&metadata->header, settings[i].key, (float)number);
    }
}

static nw_status gather(nw_gguf_metadata *metadata, const nw_gguf_summary *summary)
{
    if (metadata->model->source)
        NW_TRY(read_files(metadata));
    NW_TRY(put_general(metadata, summary));
    put_sampling(metadata);
    metadata->chat.generation_config = json_incref(metadata->generation_config);
    NW_TRY(nw_gguf_put_architecture(metadata));
    if (!metadata->tokenizer)
        return NW_OK;
    const nw_outline outline = nw_tokenizer_outline(metadata->tokenizer);
    NW_TRY(nw_gguf_put_pre_tokenizer(metadata, &outline));
    nw_pool pool = {0};
    int32_t *types = NW_NEW(&pool, int32_t, metadata->model->config.vocabulary);
    float *scores = NW_NEW(&pool, float, metadata->model->config.vocabulary);
    nw_status status = nw_pool_status(&pool);
    if (status == NW_OK)
        status = nw_gguf_put_vocabulary(metadata, &outline, types, scores);
    if (status == NW_OK)
        status = nw_gguf_put_special_tokens(metadata, &outline);
    if (status == NW_OK && summary->tries_texts)
        status = nw_gguf_check_tokenizer(metadata, &outline, types, scores);
    nw_pool_free(&pool);
    NW_TRY(status);
    return nw_gguf_put_chat_templates(metadata);
}

nw_status nw_gguf_metadata_gather(const nw_model *model, const nw_gguf_summary *summary,
                                  nw_gguf_metadata *metadata)
{
    *metadata = (nw_gguf_metadata){.model = model};
    nw_status status = gather(metadata, summary);
    drop_files(metadata);
    return status == NW_OK ? metadata->header.status : status;
}

void nw_gguf_metadata_free(nw_gguf_metadata *metadata)
{
    nw_gguf_header_free(&metadata->header);
    nw_names_free(&metadata->notes);
    nw_chat_settings_free(&metadata->chat);
}
