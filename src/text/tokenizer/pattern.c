#include "text/tokenizer/pattern.h"

#define PCRE2_CODE_UNIT_WIDTH 8
#include <pcre2.h>
#include <stdlib.h>
#include <string.h>

#include "base/memory.h"
#include "base/numbers.h"
#include "text/tokenizer/word_patterns.h"

/* Unicode's White_Space. PCRE2's own \s has U+180E too, which that of the tokenizers library has not. */
#define SPACES "\\t-\\r\\x{85}\\p{Z}"

enum { STEPS_AT_LEAST = 1 << 20, STEPS_PER_BYTE = 16 };

struct nw_pattern {
    pcre2_code *code;
    nw_buffer expression;
    bool has_machine_code;
};

struct nw_matcher {
    pcre2_match_data *data;
    pcre2_match_context *context;
};

/* From 10.40 on, PCRE2 would take in the signs that are only used with a script, such as the ideographic
 * comma. */
#if PCRE2_MAJOR > 10 || PCRE2_MINOR >= 40
#define HAN "\\p{sc:Han}"
#else
#define HAN "\\p{Han}"
#endif

static bool starts_with(nw_text text, int64_t at, const char *start)
{
    return text.size - at >= (int64_t)strlen(start) && memcmp(text.bytes + at, start, strlen(start)) == 0;
}

/* PCRE2 has no intersection of classes, so Kimi's two are given by what they leave out. */
#define NO_LETTER_OR_MARK "\\p{C}\\p{N}\\p{P}\\p{S}\\p{Z}"
static const struct {
    const char *given, *spelt;
} respellings[] = {
    {NW_UPPER_BUT_HAN, "[^\\p{Ll}" NO_LETTER_OR_MARK HAN "]"},
    {NW_LOWER_BUT_HAN, "[^\\p{Lu}\\p{Lt}" NO_LETTER_OR_MARK HAN "]"},
    {"\\p{Han}", HAN},
};

static nw_status spell_out(nw_text source, nw_buffer *out)
{
    bool in_class = false;
    for (int64_t at = 0; at < source.size;) {
        const char *item = source.bytes + at, *spelt = NULL;
        int64_t size = item[0] == '\\' && at + 1 < source.size ? 2 : 1;
        for (size_t i = 0; i < NW_COUNT(respellings); i++)
            if (starts_with(source, at, respellings[i].given)) {
                size = (int64_t)strlen(respellings[i].given);
                spelt = respellings[i].spelt;
            }
        if (in_class && starts_with(source, at, "&&["))
            return nw_fail(
                NW_BAD_INPUT,
                "the tokenizer's Split pattern intersects classes with &&, which is not supported");
        at += size;
        if (!spelt && (item[0] == '[' || item[0] == ']'))
            in_class = item[0] == '[';
        if (size == 2 && item[1] == 's')
            spelt = in_class ? SPACES : "[" SPACES "]";
        else if (size == 2 && item[1] == 'S' && !in_class)
            spelt = "[^" SPACES "]";
        NW_TRY(nw_buffer_append(out, spelt ? spelt : item, spelt ? (int64_t)strlen(spelt) : size));
    }
    return NW_OK;
}

static nw_status refuse(const char *what, int error)
{
    PCRE2_UCHAR cause[128];
    pcre2_get_error_message(error, cause, sizeof cause);
    return nw_fail(NW_BAD_INPUT, "the tokenizer's Split pattern %s: %s", what, (const char *)cause);
}

static nw_status compile(nw_text source, uint32_t options, nw_pattern *pattern)
{
    int error;
    PCRE2_SIZE offset;
    pattern->code = pcre2_compile((PCRE2_SPTR)source.bytes, (PCRE2_SIZE)source.size, PCRE2_UTF | options,
                                  &error, &offset, NULL);
    if (!pattern->code)
        return refuse("is not supported", error);
    pattern->has_machine_code = pcre2_jit_compile(pattern->code, PCRE2_JIT_COMPLETE) == 0;
    return NW_OK;
}

nw_status nw_pattern_compile(nw_text source, bool is_literal, nw_pattern **pattern)
{
    if (source.size == 0)
        return nw_fail(NW_BAD_INPUT, "a Split pre-tokenizer has no pattern");
    *pattern = nw_alloc(1, sizeof **pattern);
    if (!*pattern)
        return NW_FAILED;
    if (is_literal)
        return compile(source, PCRE2_LITERAL, *pattern);
    NW_TRY(nw_buffer_append(&(*pattern)->expression, source.bytes, source.size));
    nw_buffer spelt = {0};
    nw_status status = spell_out(source, &spelt);
    if (status == NW_OK)
        status =
            compile(nw_buffer_text(&spelt), PCRE2_UCP | PCRE2_MULTILINE | PCRE2_NEVER_BACKSLASH_C, *pattern);
    free(spelt.bytes);
    return status;
}

void nw_pattern_free(nw_pattern *pattern)
{
    if (!pattern)
        return;
    pcre2_code_free(pattern->code);
    free(pattern->expression.bytes);
    nw_free(pattern);
}

const char *nw_pattern_expression(const nw_pattern *pattern)
{
    return pattern->expression.bytes;
}

nw_matcher *nw_matcher_create(void)
{
    nw_matcher *matcher = nw_alloc(1, sizeof *matcher);
    if (!matcher)
        return NULL;
    matcher->data = pcre2_match_data_create(1, NULL);
    matcher->context = pcre2_match_context_create(NULL);
    if (matcher->data && matcher->context)
        return matcher;
    nw_matcher_free(matcher);
    nw_set_message("out of memory while preparing to tokenize");
    return NULL;
}

void nw_matcher_free(nw_matcher *matcher)
{
    if (!matcher)
        return;
    pcre2_match_data_free(matcher->data);
    pcre2_match_context_free(matcher->context);
    nw_free(matcher);
}

nw_status nw_pattern_find(const nw_pattern *pattern, nw_matcher *matcher, nw_text text, int64_t from,
                          int64_t *start, int64_t *end)
{
    /* An enormous word may take its time, but no pattern may backtrack without end. */
    pcre2_set_match_limit(matcher->context,
                          (uint32_t)nw_min(INT32_MAX, STEPS_AT_LEAST + STEPS_PER_BYTE * text.size));
    int found = (pattern->has_machine_code ? pcre2_jit_match : pcre2_match)(
        pattern->code, (PCRE2_SPTR)text.bytes, (PCRE2_SIZE)text.size, (PCRE2_SIZE)from,
        PCRE2_NO_UTF_CHECK | PCRE2_NOTEMPTY, matcher->data, matcher->context);
    *start = *end = text.size;
    if (found == PCRE2_ERROR_NOMATCH)
        return NW_OK;
    if (found < 0)
        return refuse("gave up on this text", found);
    const PCRE2_SIZE *span = pcre2_get_ovector_pointer(matcher->data);
    if (span[0] < (PCRE2_SIZE)from || span[1] <= span[0])
        return nw_fail(NW_BAD_INPUT, "the tokenizer's Split pattern matches backwards");
    *start = (int64_t)span[0];
    *end = (int64_t)span[1];
    return NW_OK;
}
