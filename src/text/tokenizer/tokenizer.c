/* Builds a tokenizer from its files. */
#include <stdlib.h>
#include <string.h>

#include "base/memory.h"
#include "parse/charset.h"
#include "parse/fields.h"
#include "parse/json_scan.h"
#include "parse/python_json.h"
#include "text/tokenizer/parts.h"

enum { MAX_FILE_BYTES = 128 << 20, MAX_FILE_VALUES = 1 << 22, MAX_ADDED_BYTES = 4 << 20 };

static nw_status parse_text(nw_text text, size_t flags, json_t **root)
{
    nw_json_scan scan = {.value_limit = MAX_FILE_VALUES};
    NW_TRY(nw_json_scan_more(&scan, text));
    json_error_t error;
    *root = nw_json_load(text, JSON_ALLOW_NUL | flags, NW_ODD_NUMBERS_KEPT, NULL, &error);
    if (!*root && strncmp(text.bytes, "version https://git-lfs", 23) == 0)
        return nw_fail(NW_BAD_INPUT, "this is a Git LFS pointer; fetch the file with `git lfs pull`");
    if (!*root)
        return nw_fail(NW_BAD_INPUT, "line %d is not valid JSON (%s); fetch the file again", error.line,
                       error.text);
    return json_is_object(*root) ? NW_OK : nw_fail(NW_BAD_INPUT, "this is not a JSON object");
}

static nw_status name_file(nw_status status, const char *file_name, const char *name)
{
    return status == NW_OK ? NW_OK : nw_fail(status, "%s: %s: %s", file_name, name, nw_message());
}

static nw_status parse_file(nw_text file, const char *file_name, const char *name, size_t flags,
                            json_t **root)
{
    if (file.size > MAX_FILE_BYTES)
        return nw_fail(NW_BAD_INPUT, "%s: %s is larger than the limit of %d MiB", file_name, name,
                       MAX_FILE_BYTES >> 20);
    char *text;
    int64_t size;
    nw_status status = nw_decode_bytes(file.bytes, file.size, NULL, name, &text, &size);
    if (status != NW_OK)
        return nw_fail(status, "%s: %s", file_name, nw_message());
    status = parse_text((nw_text){text, size}, flags, root);
    free(text);
    return name_file(status, file_name, name);
}

/* As in the tokenizers library, the id comes from the vocabulary or is the next one, whatever the file says.
 */
static nw_status number_added_token(nw_vocabulary *vocabulary, nw_text content, json_t *numbered, int32_t *id)
{
    const json_t *earlier = json_object_get(numbered, content.bytes);
    *id = earlier ? (int32_t)json_integer_value(earlier) : nw_vocabulary_find(vocabulary, content);
    if (*id < 0) {
        *id = (int32_t)vocabulary->count;
        NW_TRY(nw_vocabulary_add(vocabulary, content, *id, false));
    }
    if (json_object_set_new(numbered, content.bytes, json_integer(*id)) != 0)
        return nw_fail(NW_FAILED, "out of memory");
    return NW_OK;
}

static nw_status add_token(nw_tokenizer *tokenizer, const json_t *entry, json_t *numbered,
                           nw_buffer buffers[2])
{
    nw_text content = nw_string_text(json_object_get(entry, "content"));
    if (content.size == 0)
        return NW_OK;
    nw_added_token token = {.single_word = nw_field_flag(entry, "single_word", false),
                            .strip_left = nw_field_flag(entry, "lstrip", false),
                            .strip_right = nw_field_flag(entry, "rstrip", false)};
    NW_TRY(number_added_token(&tokenizer->bpe.vocabulary, content, numbered, &token.id));
    bool is_special = nw_field_flag(entry, "special", false);
    tokenizer->bpe.vocabulary.entries[token.id].is_added = true;
    tokenizer->bpe.vocabulary.entries[token.id].is_special = is_special;
    NW_TRY(nw_cuts_avoid(tokenizer, content, token.single_word));
    if (!nw_field_flag(entry, "normalized", !is_special))
        return nw_added_insert(&tokenizer->raw_added, content, token);
    NW_TRY(nw_normalize_text(tokenizer, NW_AT_START, buffers, &content));
    NW_TRY(nw_cuts_avoid(tokenizer, content, token.single_word));
    return nw_added_insert(&tokenizer->normalized_added, content, token);
}

/* `numbered` receives the id of each added token, by its content. */
static nw_status add_tokens(nw_tokenizer *tokenizer, const json_t *entries, json_t *numbered)
{
    nw_buffer buffers[2] = {{0}};
    nw_status status = NW_OK;
    for (size_t i = 0; i < json_array_size(entries) && status == NW_OK; i++) {
        status = add_token(tokenizer, json_array_get(entries, i), numbered, buffers);
        if (tokenizer->raw_added.count + tokenizer->normalized_added.count > MAX_ADDED_BYTES)
            status = nw_fail(NW_BAD_INPUT, "the added tokens are longer together than the limit of %d MiB",
                             MAX_ADDED_BYTES >> 20);
    }
    free(buffers[0].bytes);
    free(buffers[1].bytes);
    return status;
}

static nw_status build(nw_tokenizer *tokenizer, const json_t *root, json_t *numbered)
{
    NW_TRY(nw_parse_steps(tokenizer, root));
    NW_TRY(nw_bpe_parse(&tokenizer->bpe, json_object_get(root, "model"), tokenizer->byte_level));
    NW_TRY(add_tokens(tokenizer, json_object_get(root, "added_tokens"), numbered));
    if (tokenizer->bos >= nw_tokenizer_size(tokenizer))
        return nw_fail(NW_BAD_INPUT, "the post-processor's token %d is not in the vocabulary",
                       tokenizer->bos);
    return nw_cuts_prepare(tokenizer);
}

static nw_status apply_config(nw_tokenizer *tokenizer, const json_t *config, const json_t *numbered)
{
    const json_t *wanted = json_object_get(config, "add_bos_token");
    if (json_is_false(wanted))
        tokenizer->bos = -1;
    const json_t *token = json_object_get(config, "bos_token");
    nw_text content = nw_string_text(json_is_object(token) ? json_object_get(token, "content") : token);
    if (!json_is_true(wanted) || content.size == 0)
        return NW_OK;
    const json_t *added = json_object_get(numbered, content.bytes);
    tokenizer->bos =
        added ? (int32_t)json_integer_value(added) : nw_vocabulary_find(&tokenizer->bpe.vocabulary, content);
    if (tokenizer->bos < 0)
        return nw_fail(NW_BAD_INPUT, "the bos_token \"%.40s\" is not in tokenizer.json", content.bytes);
    return NW_OK;
}

/* transformers writes a model_max_length of 10^30, which is too large for an integer. */
nw_status nw_tokenizer_settings_parse(const char *bytes, int64_t size, const char *file_name,
                                      const char *name, json_t **settings)
{
    return parse_file((nw_text){bytes, size}, file_name, name, JSON_DECODE_INT_AS_REAL, settings);
}

nw_status nw_tokenizer_parse(const char *json, int64_t json_size, const char *config, int64_t config_size,
                             const char *file_name, nw_tokenizer **tokenizer)
{
    json_t *root = NULL, *settings = NULL, *numbered = json_object();
    *tokenizer = nw_alloc(1, sizeof **tokenizer);
    nw_status status = *tokenizer ? NW_OK : NW_FAILED;
    if (status == NW_OK)
        status = parse_file((nw_text){json, json_size}, file_name, "tokenizer.json", 0, &root);
    if (status == NW_OK && config)
        status =
            nw_tokenizer_settings_parse(config, config_size, file_name, "tokenizer_config.json", &settings);
    if (status == NW_OK)
        status = name_file(build(*tokenizer, root, numbered), file_name, "tokenizer.json");
    if (status == NW_OK)
        status = name_file(apply_config(*tokenizer, settings, numbered), file_name, "tokenizer_config.json");
    json_decref(root);
    json_decref(settings);
    json_decref(numbered);
    if (status != NW_OK) {
        nw_tokenizer_free(*tokenizer);
        *tokenizer = NULL;
    }
    return status;
}

void nw_tokenizer_free(nw_tokenizer *tokenizer)
{
    if (!tokenizer)
        return;
    for (int i = 0; i < tokenizer->splitter_count; i++)
        nw_pattern_free(tokenizer->splitters[i].pattern);
    nw_bpe_free(&tokenizer->bpe);
    nw_added_free(&tokenizer->raw_added);
    nw_added_free(&tokenizer->normalized_added);
    nw_pattern_free(tokenizer->word_end);
    nw_pair_map_free(&tokenizer->added_neighbours);
    nw_free(tokenizer);
}

int32_t nw_tokenizer_bos(const nw_tokenizer *tokenizer)
{
    return tokenizer->bos;
}

int64_t nw_tokenizer_size(const nw_tokenizer *tokenizer)
{
    return tokenizer->bpe.vocabulary.count;
}
