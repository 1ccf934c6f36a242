/* llama.cpp does not read how a tokenizer cuts text. It has a list of ways, and a file names one. */
#include <stdio.h>

#include "base/numbers.h"
#include "export/gguf/metadata.h"
#include "text/tokenizer/word_patterns.h"

enum { MOST_PATTERNS = 5 };

typedef struct {
    const char *name;
    bool whole_words;
    const char *patterns[MOST_PATTERNS + 1]; /* up to a NULL */
} pre_tokenizer;

#define BLOOM_WORDS " ?[^(\\s|.,!?…。，、।۔،)]+"

/* clang-format off */
static const pre_tokenizer known[] = {
    {"gpt-2", false, {NW_GPT2_WORDS}},
    {"smollm", false, {"\\p{N}", NW_GPT2_WORDS}},
    {"llama-bpe", true, {NW_LLAMA3_WORDS}},
    {"dbrx", false, {NW_LLAMA3_WORDS}},
    {"qwen2", false, {NW_QWEN_WORDS}},
    {"qwen35", false, {NW_QWEN35_WORDS}},
    {"kimi-k2", false, {NW_KIMI_WORDS}},
    {"tekken", true, {NW_TEKKEN_WORDS}},
    {"gpt-4o", false, {NW_O200K_WORDS}},
    {"seed-coder", false, {NW_CONTRACTION "|" NW_WORD_LEAD "\\p{L}+|\\p{N}{1}| ?[^\\s\\p{L}\\p{N}\\r\\n]+"
                           NW_OR_SPACES}},
    {"deepseek-coder", false, {"[\\r\\n]", "\\s?\\p{L}+", "\\s?\\p{P}+", "[\u4E00-\u9FA5\u0800-\u4E00\uAC00-\uD7FF]+",
                               "\\p{N}"}},
    {"deepseek-v3", false, {"\\p{N}{1,3}", "[\u4E00-\u9FA5\u3040-\u309F\u30A0-\u30FF]+",
                            ("[!\"#$%&'()*+,\\-./:;<=>?@\\[\\\\\\]^_`{|}~][A-Za-z]+|[^\\r\\n\\p{L}\\p{P}\\p{S}]?"
                             "[\\p{L}\\p{M}]+| ?[\\p{P}\\p{S}]+[\\r\\n]*" NW_OR_SPACES)}},
    {"poro-chat", false, {BLOOM_WORDS}},
    {"viking", false, {BLOOM_WORDS, "\\p{N}"}},
};
/* clang-format on */

/* Files spell a line end as itself or by its escape. */
static bool is_same_pattern(const char *found, const char *escaped)
{
    for (; *found; found++) {
        const char *spelling = *found == '\n' ? "\\n" : *found == '\r' ? "\\r" : NULL;
        const size_t length = spelling ? 2 : 1;
        if (strncmp(escaped, spelling ? spelling : found, length) != 0)
            return false;
        escaped += length;
    }
    return !*escaped;
}

static bool cuts_alike(const nw_outline *outline, const pre_tokenizer *candidate)
{
    for (int i = 0; i < outline->pattern_count; i++)
        if (!candidate->patterns[i] || !is_same_pattern(outline->patterns[i], candidate->patterns[i]))
            return false;
    return !candidate->patterns[outline->pattern_count];
}

static nw_status refuse_patterns(const nw_gguf_metadata *metadata, const nw_outline *outline)
{
    char list[700] = "";
    size_t used = 0;
    for (int i = 0; i < outline->pattern_count && used < sizeof list; i++)
        used += (size_t)snprintf(list + used, sizeof list - used, "%s\"%s\"", i ? ", then " : "",
                                 outline->patterns[i]);
    return nw_gguf_refuse(metadata,
                          "tokenizer.json cuts text by %s, for which we know no pre-tokenizer of llama.cpp's",
                          used ? list : "no pattern");
}

static nw_status put_byte_level(nw_gguf_metadata *metadata, const nw_outline *outline)
{
    const pre_tokenizer *chosen = NULL;
    for (const pre_tokenizer *candidate = known; candidate < known + NW_COUNT(known); candidate++)
        if (cuts_alike(outline, candidate) && (!chosen || candidate->whole_words == outline->whole_words))
            chosen = candidate;
    if (!chosen)
        return refuse_patterns(metadata, outline);
    metadata->whole_words = chosen->whole_words;
    nw_gguf_put_text(&metadata->header, "tokenizer.ggml.model", nw_text_of("gpt2"));
    nw_gguf_put_text(&metadata->header, "tokenizer.ggml.pre", nw_text_of(chosen->name));
    nw_gguf_put_integer(&metadata->header, "tokenizer.ggml.clean_spaces", NW_GGUF_BOOL, false);
    if (outline->nfc)
        nw_gguf_put_integer(&metadata->header, "tokenizer.ggml.normalizer.nfc", NW_GGUF_BOOL, true);
    return NW_OK;
}

nw_status nw_gguf_put_pre_tokenizer(nw_gguf_metadata *metadata, const nw_outline *outline)
{
    if (outline->oddity)
        return nw_gguf_refuse(metadata, "tokenizer.json has %s, for which llama.cpp has no pre-tokenizer",
                              outline->oddity);
    if (outline->byte_level)
        return put_byte_level(metadata, outline);
    nw_gguf_put_text(&metadata->header, "tokenizer.ggml.model", nw_text_of("llama"));
    nw_gguf_put_text(&metadata->header, "tokenizer.ggml.pre", nw_text_of("default"));
    nw_gguf_put_integer(&metadata->header, "tokenizer.ggml.add_space_prefix", NW_GGUF_BOOL,
                        outline->space_prefix);
    return NW_OK;
}
