/* The added tokens of a tokenizer. transformers takes them from tokenizer.json, and then from its settings.
 */
#include <fnmatch.h>
#include <stdlib.h>

#include "base/memory.h"
#include "base/numbers.h"
#include "parse/fields.h"
#include "text/tokenizer/parts.h"

enum { MAX_ADDED_BYTES = 4 << 20 };

/* A token is a string, or an object with its content and flags. */
static nw_text content_of(const json_t *token)
{
    return nw_string_text(json_is_object(token) ? json_object_get(token, "content") : token);
}

static nw_status insert(nw_tokenizer *tokenizer, nw_text content, bool is_normalized, nw_added_token token)
{
    nw_buffer buffers[2] = {{0}};
    nw_status status = is_normalized ? nw_normalize_text(tokenizer, NW_AT_START, buffers, &content) : NW_OK;
    if (status == NW_OK)
        status = nw_cuts_avoid(tokenizer, content, token.single_word);
    if (status == NW_OK)
        status = nw_added_insert(is_normalized ? &tokenizer->normalized_added : &tokenizer->raw_added,
                                 content, token);
    free(buffers[0].bytes);
    free(buffers[1].bytes);
    return status;
}

/* As in the tokenizers library, the id comes from the vocabulary or is the next one, whatever the file says.
 * A token that is added again gets the new flags. */
static nw_status add_token(nw_tokenizer *tokenizer, const json_t *entry, nw_text content, bool is_special)
{
    nw_vocabulary *vocabulary = &tokenizer->bpe.vocabulary;
    if (content.size == 0)
        return NW_OK;
    nw_added_token token = {.id = nw_vocabulary_find_any(vocabulary, content),
                            .single_word = nw_field_flag(entry, "single_word", false),
                            .strip_left = nw_field_flag(entry, "lstrip", false),
                            .strip_right = nw_field_flag(entry, "rstrip", false)};
    if (token.id < 0) {
        token.id = (int32_t)vocabulary->count;
        NW_TRY(nw_vocabulary_add(vocabulary, content, token.id, false));
    }
    nw_token_entry *known = &vocabulary->entries[token.id];
    const bool is_normalized = nw_field_flag(entry, "normalized", !is_special);
    if (known->is_added && known->is_normalized != is_normalized)
        NW_TRY(insert(tokenizer, content, known->is_normalized, (nw_added_token){.id = -1}));
    known->is_added = true;
    known->is_special = is_special;
    known->is_normalized = is_normalized;
    NW_TRY(nw_cuts_avoid(tokenizer, content, token.single_word));
    NW_TRY(insert(tokenizer, content, is_normalized, token));
    if (tokenizer->raw_added.count + tokenizer->normalized_added.count > MAX_ADDED_BYTES)
        return nw_fail(NW_BAD_INPUT, "the added tokens are longer together than the limit of %d MiB",
                       MAX_ADDED_BYTES >> 20);
    return NW_OK;
}

static nw_status add_described(nw_tokenizer *tokenizer, const json_t *entry)
{
    return add_token(tokenizer, entry, nw_string_text(json_object_get(entry, "content")),
                     nw_field_flag(entry, "special", false));
}

nw_status nw_add_listed_tokens(nw_tokenizer *tokenizer, const json_t *entries)
{
    for (size_t i = 0; i < json_array_size(entries); i++)
        NW_TRY(add_described(tokenizer, json_array_get(entries, i)));
    return NW_OK;
}

static bool is_added(const nw_tokenizer *tokenizer, nw_text content)
{
    const int32_t id = nw_vocabulary_find_any(&tokenizer->bpe.vocabulary, content);
    return id >= 0 && tokenizer->bpe.vocabulary.entries[id].is_added;
}

/* A list of the special tokens that the settings name, in the order in which transformers adds them. NULL
 * when out of memory. */
static json_t *list_named(const nw_tokenizer_settings *settings)
{
    static const char *const roles[] = {"bos_token", "eos_token", "unk_token", "sep_token",
                                        "pad_token", "cls_token", "mask_token"};

    json_t *keys = settings->config ? json_copy(settings->config) : json_object(), *named = json_array();
    int failed = !keys || !named;
    if (settings->special_tokens)
        failed |= json_object_update(keys, settings->special_tokens);
    for (size_t i = 0; i < NW_COUNT(roles); i++)
        if (json_object_get(keys, roles[i]))
            failed |= json_array_append(named, json_object_get(keys, roles[i]));
    const char *key;
    json_t *value, *extra = json_object_get(keys, "extra_special_tokens");
    json_object_foreach(keys, key, value) failed |=
        fnmatch("*_token", key, 0) == 0 && json_array_append(named, value);
    json_object_foreach(extra, key, value) failed |= json_array_append(named, value);
    if (json_array_size(extra) + json_object_size(extra) == 0)
        extra = json_object_get(keys, "additional_special_tokens");
    failed |= json_is_array(extra) && json_array_extend(named, extra);
    json_decref(keys);
    if (failed)
        json_decref(named);
    return failed ? NULL : named;
}

static bool is_named(const json_t *named, nw_text content)
{
    for (size_t i = 0; i < json_array_size(named); i++)
        if (nw_text_equal(content_of(json_array_get(named, i)), content))
            return true;
    return false;
}

typedef struct {
    double number;
    const char *key;
    const json_t *value;
} numbered_token;

static int by_number(const void *first, const void *second)
{
    const numbered_token *one = first, *other = second;
    return one->number != other->number ? (one->number > other->number ? 1 : -1)
                                        : strcmp(one->key, other->key);
}

/* added_tokens_decoder maps numbers to tokens, and added_tokens.json maps contents to numbers. The numbers
 * only give the order. */
static nw_status add_numbered(nw_tokenizer *tokenizer, const nw_tokenizer_settings *settings,
                              const json_t *named)
{
    const bool is_older = settings->added_tokens != NULL;
    json_t *object =
        is_older ? settings->added_tokens : json_object_get(settings->config, "added_tokens_decoder");
    numbered_token *tokens = nw_alloc((int64_t)json_object_size(object) + 1, sizeof *tokens);
    if (!tokens)
        return NW_FAILED;
    size_t count = 0;
    const char *key;
    json_t *value;
    json_object_foreach(object, key, value) tokens[count++] =
        (numbered_token){is_older ? json_number_value(value) : (double)strtoll(key, NULL, 10), key, value};
    qsort(tokens, count, sizeof *tokens, by_number);
    nw_status status = NW_OK;
    for (const numbered_token *token = tokens; status == NW_OK && token < tokens + count; token++) {
        const nw_text content = nw_text_of(token->key);
        if (!is_older)
            status = add_described(tokenizer, token->value);
        else if (!is_added(tokenizer, content))
            status = add_token(tokenizer, NULL, content, is_named(named, content));
    }
    nw_free(tokens);
    return status;
}

static nw_status choose_bos(nw_tokenizer *tokenizer, const json_t *config)
{
    const json_t *wanted = json_object_get(config, "add_bos_token");
    if (json_is_false(wanted))
        tokenizer->bos = -1;
    const nw_text content = content_of(json_object_get(config, "bos_token"));
    if (!json_is_true(wanted) || content.size == 0)
        return NW_OK;
    tokenizer->bos = nw_vocabulary_find_any(&tokenizer->bpe.vocabulary, content);
    if (tokenizer->bos < 0)
        return nw_fail(NW_BAD_INPUT, "the bos_token \"%.40s\" is not in tokenizer.json", content.bytes);
    return NW_OK;
}

nw_status nw_apply_settings(nw_tokenizer *tokenizer, const nw_tokenizer_settings *settings)
{
    json_t *named = list_named(settings);
    nw_status status = named ? add_numbered(tokenizer, settings, named) : nw_fail(NW_FAILED, "out of memory");
    if (status == NW_OK)
        status = choose_bos(tokenizer, settings->config);
    for (size_t i = 0; status == NW_OK && i < json_array_size(named); i++) {
        const json_t *token = json_array_get(named, i);
        if (!is_added(tokenizer, content_of(token)))
            status = add_token(tokenizer, token, content_of(token), true);
    }
    json_decref(named);
    return status;
}
