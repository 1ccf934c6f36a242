/* Reads the steps of a tokenizer.json that come before and after its model. */
#include <string.h>

#include "base/numbers.h"
#include "parse/fields.h"
#include "text/tokenizer/parts.h"
#include "text/tokenizer/word_patterns.h"

/* cuts.c knows where the matches of these always end. */
static const char *const word_patterns[] = {NW_GPT2_WORDS,   NW_LLAMA3_WORDS, NW_QWEN_WORDS,
                                            NW_TEKKEN_WORDS, NW_O200K_WORDS,  NW_DEEPSEEK_WORDS,
                                            NW_QWEN35_WORDS, NW_KIMI_WORDS};
/* Steps that come before one of those. They find no words themselves, and spoil no cut after a word. */
static const char *const leading_patterns[] = {NW_DEEPSEEK_NUMBERS, NW_DEEPSEEK_IDEOGRAPHS};

typedef nw_status step_parser(nw_tokenizer *tokenizer, const json_t *step);

static bool is_type(const json_t *step, const char *type)
{
    return nw_field_is(step, "type", type);
}

static nw_status refuse_type(const json_t *step, const char *role, const char *supported)
{
    return nw_fail(NW_BAD_INPUT, "the %s \"%.40s\" is not supported; these are: Sequence, %s", role,
                   nw_field_string(step, "type"), supported);
}

static nw_status refuse_setting(const json_t *step, const char *key)
{
    return nw_fail(NW_BAD_INPUT, "this \"%s\" of a %s step is not supported", key,
                   nw_field_string(step, "type"));
}

static nw_status parse_sequence(nw_tokenizer *tokenizer, const json_t *step, const char *key,
                                step_parser *parse)
{
    if (!step || json_is_null(step))
        return NW_OK;
    if (!is_type(step, "Sequence"))
        return parse(tokenizer, step);
    const json_t *steps = json_object_get(step, key);
    if (!json_is_array(steps))
        return refuse_setting(step, key);
    for (size_t i = 0; i < json_array_size(steps); i++)
        NW_TRY(parse_sequence(tokenizer, json_array_get(steps, i), key, parse));
    return NW_OK;
}

/* The field is a string of one character, or a pattern that is such a string. */
static nw_status parse_character(const json_t *step, const char *key, int32_t *character)
{
    const json_t *value = json_object_get(step, key);
    nw_text text = nw_string_text(json_is_object(value) ? json_object_get(value, "String") : value);
    if (nw_utf8_length(text) != 1)
        return nw_fail(NW_BAD_INPUT, "a %s step is supported only if its \"%s\" is one character",
                       nw_field_string(step, "type"), key);
    *character = nw_utf8_at(text.bytes, 0);
    return NW_OK;
}

static nw_status parse_choice(const json_t *step, const char *key, const char *const *names, int *choice)
{
    for (*choice = 0; names[*choice]; ++*choice)
        if (nw_field_is(step, key, names[*choice]))
            return NW_OK;
    return refuse_setting(step, key);
}

static nw_status parse_normalizer(nw_tokenizer *tokenizer, const json_t *step)
{
    if (tokenizer->normalizer_count == NW_MAX_STEPS)
        return nw_fail(NW_BAD_INPUT, "there are more normalizers than the limit of %d", NW_MAX_STEPS);
    nw_normalizer *normalizer = &tokenizer->normalizers[tokenizer->normalizer_count++];
    if (is_type(step, "NFC")) {
        normalizer->kind = NW_NFC;
        return NW_OK;
    }
    if (is_type(step, "Prepend")) {
        normalizer->kind = NW_PREPEND;
        return parse_character(step, "prepend", &normalizer->to);
    }
    if (!is_type(step, "Replace"))
        return refuse_type(step, "normalizer", "NFC, Prepend, Replace");
    normalizer->kind = NW_REPLACE;
    NW_TRY(parse_character(step, "pattern", &normalizer->from));
    return parse_character(step, "content", &normalizer->to);
}

static nw_status use_pattern(nw_splitter *splitter, const char *pattern)
{
    return nw_pattern_compile(nw_text_of(pattern), false, &splitter->pattern);
}

static nw_status parse_prefix_scheme(const json_t *step, nw_prefix_scheme *scheme)
{
    static const char *const names[] = {"never", "first", "always", NULL};
    int choice = nw_field_flag(step, "add_prefix_space", true) ? NW_PREFIX_ALWAYS : NW_PREFIX_NEVER;
    if (json_object_get(step, "prepend_scheme"))
        NW_TRY(parse_choice(step, "prepend_scheme", names, &choice));
    *scheme = (nw_prefix_scheme)choice;
    return NW_OK;
}

static nw_status parse_metaspace(nw_splitter *splitter, const json_t *step)
{
    NW_TRY(parse_character(step, "replacement", &splitter->marker));
    NW_TRY(parse_prefix_scheme(step, &splitter->prefix));
    if (!nw_field_flag(step, "split", true))
        return NW_OK;
    char bytes[4];
    splitter->behavior = NW_WITH_NEXT;
    return nw_pattern_compile(nw_utf8_spell(splitter->marker, bytes), true, &splitter->pattern);
}

/* Gemma's splits at spaces, of which its normalizer has left none. */
static bool replaces_spaces(const nw_tokenizer *tokenizer)
{
    const nw_normalizer *only = tokenizer->normalizers;
    return tokenizer->normalizer_count == 1 && only->kind == NW_REPLACE && only->from == ' ' &&
           only->to != ' ';
}

static nw_status parse_split(const nw_tokenizer *tokenizer, nw_splitter *splitter, const json_t *step)
{
    static const char *const names[] = {"Isolated",       "Removed",    "MergedWithPrevious",
                                        "MergedWithNext", "Contiguous", NULL};
    int choice;
    NW_TRY(parse_choice(step, "behavior", names, &choice));
    splitter->behavior = (nw_behavior)choice;
    splitter->invert = nw_field_flag(step, "invert", false);
    splitter->reach = NW_SEES_ANYTHING;
    const json_t *pattern = json_object_get(step, "pattern"), *literal = json_object_get(pattern, "String");
    bool keeps_matches = choice == NW_ISOLATED || (choice == NW_REMOVED && splitter->invert);
    for (size_t i = 0; i < NW_COUNT(word_patterns); i++)
        if (!literal && keeps_matches && nw_field_is(pattern, "Regex", word_patterns[i]))
            splitter->reach = NW_SEES_WORDS;
    for (size_t i = 0; i < NW_COUNT(leading_patterns); i++)
        if (!literal && choice == NW_ISOLATED && nw_field_is(pattern, "Regex", leading_patterns[i]))
            splitter->reach = NW_SEES_RUNS;
    if (literal && !splitter->invert && nw_field_is(pattern, "String", " ") && replaces_spaces(tokenizer))
        splitter->reach = NW_SEES_CHARACTERS;
    return nw_pattern_compile(nw_string_text(literal ? literal : json_object_get(pattern, "Regex")),
                              literal != NULL, &splitter->pattern);
}

static nw_status parse_splitter(nw_tokenizer *tokenizer, const json_t *step)
{
    if (tokenizer->splitter_count == NW_MAX_STEPS)
        return nw_fail(NW_BAD_INPUT, "there are more pre-tokenizers than the limit of %d", NW_MAX_STEPS);
    if (tokenizer->byte_level)
        return nw_fail(NW_BAD_INPUT, "the pre-tokenizer \"%.40s\" is not supported after ByteLevel",
                       nw_field_string(step, "type"));
    nw_splitter *splitter = &tokenizer->splitters[tokenizer->splitter_count++];
    splitter->marker = ' ';
    if (is_type(step, "Metaspace"))
        return parse_metaspace(splitter, step);
    if (is_type(step, "Split"))
        return parse_split(tokenizer, splitter, step);
    if (is_type(step, "Digits"))
        return use_pattern(splitter, nw_field_flag(step, "individual_digits", false) ? "\\p{N}" : "\\p{N}+");
    if (!is_type(step, "ByteLevel"))
        return refuse_type(step, "pre-tokenizer", "ByteLevel, Digits, Metaspace, Split");
    tokenizer->byte_level = true;
    splitter->prefix = nw_field_flag(step, "add_prefix_space", true) ? NW_PREFIX_ALWAYS : NW_PREFIX_NEVER;
    if (!nw_field_flag(step, "use_regex", true))
        return NW_OK;
    splitter->reach = NW_SEES_WORDS;
    return use_pattern(splitter, NW_GPT2_WORDS);
}

static const json_t *ids_of_special(const json_t *step, const json_t *item, const char **name)
{
    *name = nw_field_string(json_object_get(item, "SpecialToken"), "id");
    return json_object_get(json_object_get(json_object_get(step, "special_tokens"), *name), "ids");
}

static nw_status parse_post_processor(nw_tokenizer *tokenizer, const json_t *step)
{
    if (is_type(step, "ByteLevel"))
        return NW_OK;
    if (!is_type(step, "TemplateProcessing"))
        return refuse_type(step, "post-processor", "ByteLevel, TemplateProcessing");
    const json_t *single = json_object_get(step, "single");
    const char *name;
    size_t i = 0;
    for (; !json_object_get(json_array_get(single, i), "Sequence"); i++) {
        const json_t *ids = ids_of_special(step, json_array_get(single, i), &name);
        const json_t *first = json_array_get(ids, 0);
        json_int_t id = json_is_integer(first) ? json_integer_value(first) : -1;
        if (first && (id < 0 || id > NW_MAX_TOKEN_ID))
            return nw_fail(NW_BAD_INPUT,
                           "the post-processor's id of \"%s\" is not a whole number from 0 to %d", name,
                           NW_MAX_TOKEN_ID);
        if (json_array_size(ids) != 1 || tokenizer->bos >= 0)
            return nw_fail(NW_BAD_INPUT, "a TemplateProcessing step is supported only if it puts at most one "
                                         "known token before the text");
        tokenizer->bos = (int32_t)id;
    }
    while (++i < json_array_size(single)) {
        const json_t *ids = ids_of_special(step, json_array_get(single, i), &name);
        for (size_t at = 0; at < json_array_size(ids) && tokenizer->appended_count < NW_MAX_STEPS; at++)
            tokenizer->appended[tokenizer->appended_count++] =
                (int32_t)json_integer_value(json_array_get(ids, at));
    }
    return NW_OK;
}

static nw_status parse_decoder(nw_tokenizer *tokenizer, const json_t *step)
{
    if (is_type(step, "ByteLevel")) {
        tokenizer->decoder.byte_level = true;
    } else if (is_type(step, "ByteFallback")) {
        tokenizer->decoder.byte_fallback = true;
    } else if (is_type(step, "Metaspace")) {
        nw_prefix_scheme scheme;
        NW_TRY(parse_prefix_scheme(step, &scheme));
        tokenizer->decoder.strip_space = scheme != NW_PREFIX_NEVER;
        return parse_character(step, "replacement", &tokenizer->decoder.marker);
    } else if (is_type(step, "Replace")) {
        if (!nw_field_is(step, "content", " "))
            return refuse_setting(step, "content");
        return parse_character(step, "pattern", &tokenizer->decoder.marker);
    } else if (is_type(step, "Strip")) {
        json_int_t start = json_integer_value(json_object_get(step, "start"));
        if (!nw_field_is(step, "content", " ") || start > 1 ||
            json_integer_value(json_object_get(step, "stop")) != 0)
            return nw_fail(NW_BAD_INPUT, "a Strip decoder is supported only for one leading space");
        tokenizer->decoder.strip_space = start == 1;
    } else if (!is_type(step, "Fuse")) {
        return refuse_type(step, "decoder", "ByteFallback, ByteLevel, Fuse, Metaspace, Replace, Strip");
    }
    return NW_OK;
}

nw_status nw_parse_steps(nw_tokenizer *tokenizer, const json_t *root)
{
    tokenizer->bos = -1;
    NW_TRY(parse_sequence(tokenizer, json_object_get(root, "normalizer"), "normalizers", parse_normalizer));
    NW_TRY(
        parse_sequence(tokenizer, json_object_get(root, "pre_tokenizer"), "pretokenizers", parse_splitter));
    NW_TRY(parse_sequence(tokenizer, json_object_get(root, "post_processor"), "processors",
                          parse_post_processor));
    tokenizer->decoder.marker = ' ';
    tokenizer->decoder.byte_level = tokenizer->byte_level;
    return parse_sequence(tokenizer, json_object_get(root, "decoder"), "decoders", parse_decoder);
}

static nw_splitter *llama3_splitter(nw_tokenizer *tokenizer)
{
    nw_splitter *first = tokenizer->splitters;
    const char *expression = first->pattern ? nw_pattern_expression(first->pattern) : NULL;
    return expression && strcmp(expression, NW_LLAMA3_WORDS) == 0 ? first : NULL;
}

bool nw_tokenizer_has_llama3_pattern(nw_tokenizer *tokenizer)
{
    return llama3_splitter(tokenizer) != NULL;
}

nw_status nw_tokenizer_use_tekken_pattern(nw_tokenizer *tokenizer)
{
    nw_splitter *splitter = llama3_splitter(tokenizer);
    nw_pattern_free(splitter->pattern);
    splitter->pattern = NULL;
    return use_pattern(splitter, NW_TEKKEN_WORDS);
}
