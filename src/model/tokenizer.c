#include "model/tokenizer.h"

#include <stdlib.h>

#include "base/log.h"
#include "base/numbers.h"
#include "parse/fields.h"
#include "text/tokenizer/outline.h"

static nw_status has_file(nw_source *source, const char *name, bool *found)
{
    char *bytes = NULL;
    int64_t size = 0;
    const nw_status status = nw_source_read_side_file(source, name, &bytes, &size);
    *found = bytes != NULL;
    free(bytes);
    /* A file that is of no use, such as a Git LFS pointer, counts as none. */
    return status == NW_BAD_INPUT ? NW_OK : status;
}

static nw_status refuse_missing_tokenizer(nw_source *source)
{
    static const char *const older_files[] = {"tokenizer.model", "vocab.json", "merges.txt", "tekken.json",
                                              "tiktoken.model"};
    for (size_t i = 0; i < NW_COUNT(older_files); i++) {
        bool is_there = false;
        NW_TRY(has_file(source, older_files[i], &is_there));
        if (is_there)
            return nw_fail(NW_BAD_INPUT,
                           "%s: there is %s but no tokenizer.json; download it with the model, or make it: "
                           "python -c \"import transformers as t; "
                           "t.AutoTokenizer.from_pretrained('FOLDER').save_pretrained('FOLDER')\"",
                           nw_source_path(source), older_files[i]);
    }
    return nw_fail(NW_BAD_INPUT, "%s: there is no tokenizer.json; download it into the model's folder",
                   nw_source_path(source));
}

nw_status nw_read_settings(nw_source *source, const char *name, json_t **settings)
{
    char *bytes = NULL;
    int64_t size = 0;
    *settings = NULL;
    NW_TRY(nw_source_read_side_file(source, name, &bytes, &size));
    const nw_status status =
        bytes ? nw_tokenizer_settings_parse(bytes, size, nw_source_path(source), name, settings) : NW_OK;
    free(bytes);
    return status;
}

/* Tekken shows in its first control tokens, in a file of its own, or in transformers' flag. People also set
 * that flag on other models to silence a warning, and there it does nothing. */
static nw_status is_tekken(nw_source *source, const nw_tokenizer *tokenizer, const json_t *settings,
                           bool *found)
{
    static const char *const mistral_types[] = {"", "mistral*", "ministral*", NULL};
    const json_t *flag = json_object_get(settings, "fix_mistral_regex");
    *found = !json_is_false(flag) && nw_tokenizer_find(tokenizer, nw_text_of("<s>")) == 1 &&
             nw_tokenizer_find(tokenizer, nw_text_of("[INST]")) == 3;
    NW_TRY(*found ? NW_OK : has_file(source, "tekken.json", found));
    if (*found || !json_is_true(flag))
        return NW_OK;
    json_t *config = NULL;
    const nw_status status = nw_read_settings(source, "config.json", &config);
    *found = nw_name_matches(nw_field_string(config, "model_type"), mistral_types);
    json_decref(config);
    return status;
}

/* Such a file does not say how words are found, so it is read only for the family whose way we know. */
static nw_status read_kimis_file(nw_source *source, char **bytes, int64_t *size)
{
    json_t *config = NULL;
    nw_status status = nw_read_settings(source, "config.json", &config);
    if (status == NW_OK &&
        nw_name_matches(nw_field_string(config, "model_type"), (const char *const[]){"kimi*", NULL}))
        status = nw_source_read_side_file(source, "tiktoken.model", bytes, size);
    json_decref(config);
    return status;
}

static nw_status parse_files(nw_source *source, nw_text file, bool is_json, nw_tokenizer_settings *settings,
                             nw_tokenizer **tokenizer)
{
    NW_TRY(nw_read_settings(source, "tokenizer_config.json", &settings->config));
    if (!json_object_get(settings->config, "added_tokens_decoder")) { /* else transformers reads neither */
        NW_TRY(nw_read_settings(source, "special_tokens_map.json", &settings->special_tokens));
        NW_TRY(nw_read_settings(source, "added_tokens.json", &settings->added_tokens));
    }
    return (is_json ? nw_tokenizer_parse : nw_tokenizer_parse_tiktoken)(file.bytes, file.size, settings,
                                                                        nw_source_path(source), tokenizer);
}

nw_status nw_read_tokenizer(nw_source *source, nw_tokenizer **tokenizer, const char **warning)
{
    char *bytes = NULL;
    int64_t size = 0;
    *tokenizer = NULL;
    NW_TRY(nw_source_read_side_file(source, "tokenizer.json", &bytes, &size));
    const bool is_json = bytes != NULL;
    NW_TRY(is_json ? NW_OK : read_kimis_file(source, &bytes, &size));
    nw_tokenizer_settings settings = {0};
    nw_status status = bytes ? parse_files(source, (nw_text){bytes, size}, is_json, &settings, tokenizer)
                             : refuse_missing_tokenizer(source);
    free(bytes);
    bool mends = false;
    if (status == NW_OK && nw_tokenizer_has_llama3_pattern(*tokenizer))
        status = is_tekken(source, *tokenizer, settings.config, &mends);
    if (status == NW_OK && mends)
        status = nw_tokenizer_use_tekken_pattern(*tokenizer);
    *warning = mends ? "tokenizer.json has Llama 3's pattern by mistake, so Tekken's is used, as under "
                       "fix_mistral_regex in transformers"
                     : NULL;
    json_decref(settings.config);
    json_decref(settings.special_tokens);
    json_decref(settings.added_tokens);
    if (status != NW_OK) {
        nw_tokenizer_free(*tokenizer);
        *tokenizer = NULL;
    }
    return status;
}

nw_status nw_load_tokenizer(const char *model, nw_tokenizer **tokenizer)
{
    nw_source *source = NULL;
    const char *warning = NULL;
    *tokenizer = NULL;
    NW_TRY(nw_source_open_for(model, NW_NEED_SIDE_FILES, &source));
    const nw_status status = nw_read_tokenizer(source, tokenizer, &warning);
    nw_source_close(source);
    if (status == NW_OK && warning)
        nw_warn("%s: %s", model, warning);
    return status;
}
