#include "made_tokenizer.h"

#define ADDED                                                                                                \
    "\"added_tokens\": [{\"content\": \"<s>\", \"special\": true}, {\"content\": \"[m]\", \"lstrip\": true," \
    " \"rstrip\": true}, {\"content\": \"ba\", \"single_word\": true}, {\"content\": \"b 1\"}]"
#define LLAMA_NORMALIZER                                                                                     \
    "\"normalizer\": {\"type\": \"Sequence\", \"normalizers\": [{\"type\": \"Prepend\", \"prepend\": "       \
    "\"" MARKER "\"}, {\"type\": \"Replace\", \"pattern\": {\"String\": \" \"}, \"content\": \"" MARKER      \
    "\"}]}"
#define METASPACE(scheme, split)                                                                             \
    "{\"type\": \"Metaspace\", \"replacement\": \"" MARKER "\", \"prepend_scheme\": \"" scheme               \
    "\", \"split\": " split "}"
#define SEQUENCE(steps) "\"pre_tokenizer\": {\"type\": \"Sequence\", \"pretokenizers\": [" steps "]}"
#define DIGITS "{\"type\": \"Digits\", \"individual_digits\": false}"
#define BARE_BYTE_LEVEL "{\"type\": \"ByteLevel\", \"add_prefix_space\": false, \"use_regex\": false}"
#define SPLIT(pattern)                                                                                       \
    "{\"type\": \"Split\", \"behavior\": \"Isolated\", \"pattern\": {\"Regex\": \"" pattern "\"}}"
#define LEAD "[^\\\\r\\\\n\\\\p{L}\\\\p{N}]?"
#define UPPER "[\\\\p{Lu}\\\\p{Lt}\\\\p{Lm}\\\\p{Lo}\\\\p{M}]"
#define LOWER "[\\\\p{Ll}\\\\p{Lm}\\\\p{Lo}\\\\p{M}]"
#define REST(ends)                                                                                           \
    "| ?[^\\\\s\\\\p{L}\\\\p{N}]+[\\\\r\\\\n" ends "]*|\\\\s*[\\\\r\\\\n]+|\\\\s+(?!\\\\S)|\\\\s+"
#define LLAMA3 SPLIT("(?i:'s|'t|'re|'ve|'m|'ll|'d)|" LEAD "\\\\p{L}+|\\\\p{N}{1,3}" REST(""))
#define TEKKEN SPLIT(LEAD UPPER "*" LOWER "+|" LEAD UPPER "+" LOWER "*|\\\\p{N}" REST("/"))

static const char *const families[] = {
    "{" LLAMA_NORMALIZER ", " ADDED "}",
    "{" SEQUENCE(METASPACE("first", "false")) ", " ADDED "}",
    "{\"normalizer\": {\"type\": \"NFC\"}, " SEQUENCE(METASPACE("always", "true") "," DIGITS) ", " ADDED "}",
    "{" SEQUENCE("{\"type\": \"ByteLevel\"}") ", " ADDED "}",
    "{" SEQUENCE(DIGITS "," BYTE_LEVEL) "}",
    "{" SEQUENCE(BARE_BYTE_LEVEL) ", " ADDED "}",
    "{\"normalizer\": {\"type\": \"NFC\"}, " SEQUENCE(LLAMA3 "," BARE_BYTE_LEVEL) ", " ADDED "}",
    "{" SEQUENCE(TEKKEN "," BARE_BYTE_LEVEL) "}",
};

static nw_tokenizer *random_tokenizer(uint64_t *state, const char *steps)
{
    bool byte_level = strstr(steps, "ByteLevel") != NULL;
    json_t *model = random_model(
        state, byte_level ? "abs1'.\u0120\u010A\u00CC\u0123" : "abs1'.\n\u00E1" MARKER, 60, byte_level);
    nw_tokenizer *tokenizer = make_tokenizer(steps, model);
    json_decref(model);
    return tokenizer;
}

static void random_text(uint64_t *state, int pieces, nw_buffer *text)
{
    static const char *const alphabet[] = {
        "a",      "a",      "b",      "s",      "S",      "1",    "1",         "'",      ".",
        "/",      " ",      " ",      " ",      "\n",     "<s>",  "[m]",       "\u0301", "\u0323",
        "\u00A0", "\u4E2D", "\u1100", "\u1161", "\u212B", MARKER, "\U0001F600"};
    text->size = 0;
    for (int i = 0; i < pieces; i++) {
        const char *piece = alphabet[draw(state, NW_COUNT(alphabet))];
        assert_ok(nw_buffer_append(text, piece, (int64_t)strlen(piece)));
    }
}

/* Returns the number of cuts. */
static int encode_in_parts(nw_encoder *encoder, nw_text text, nw_tokens *tokens)
{
    int cuts = 0;
    for (int64_t start = 0, cut; start < text.size; start = cut, cuts++) {
        assert_ok(nw_find_cut(encoder, text, start, &cut));
        cut = cut > 0 ? cut : text.size;
        assert_ok(nw_encoder_run(encoder, nw_text_slice(text, start, cut), start ? NW_AT_CUT : NW_AT_START,
                                 tokens));
    }
    return cuts - 1;
}

static void cutting_at_every_cut_changes_no_id(void **unused)
{
    (void)unused;
    uint64_t state = 0;
    nw_buffer text = {0};
    nw_tokens whole = {0}, parts = {0};
    for (size_t round = 0; round < 10 * NW_COUNT(families); round++) {
        nw_tokenizer *tokenizer = random_tokenizer(&state, families[round % NW_COUNT(families)]);
        nw_encoder encoder;
        assert_ok(nw_encoder_open(&encoder, tokenizer, 1000));
        int cuts = 0;
        for (int trial = 0; trial < 100; trial++) {
            random_text(&state, 40, &text);
            whole.count = parts.count = 0;
            assert_ok(nw_tokenizer_encode(tokenizer, text.bytes, text.size, false, &whole));
            cuts += encode_in_parts(&encoder, nw_buffer_text(&text), &parts);
            assert_same_tokens(&parts, &whole);
        }
        assert_true(cuts > 100);
        nw_encoder_close(&encoder);
        nw_tokenizer_free(tokenizer);
    }
    free(text.bytes);
    free(whole.ids);
    free(parts.ids);
}

/* The definition: merge the leftmost pair of the lowest rank, until there is none. */
static void merge_slowly(const nw_bpe *bpe, nw_tokens *tokens)
{
    for (;;) {
        const nw_pair *best = NULL;
        int64_t place = 0;
        for (int64_t i = 0; i + 1 < tokens->count; i++) {
            const nw_pair *merge = nw_pair_map_find(&bpe->merges, tokens->ids[i], tokens->ids[i + 1]);
            if (merge && (!best || merge->first < best->first)) {
                best = merge;
                place = i;
            }
        }
        if (!best)
            return;
        tokens->count--;
        memmove(tokens->ids + place, tokens->ids + place + 1,
                (size_t)(tokens->count - place) * sizeof(int32_t));
        tokens->ids[place] = best->second;
    }
}

static void assert_merged_by_definition(json_t *model, const char *word)
{
    nw_tokenizer *tokenizer = make_tokenizer("{}", model);
    nw_tokens fast = {0}, slow = {0};
    for (int64_t at = 0; word[at];) {
        int32_t id = nw_bpe_character_id(&tokenizer->bpe, nw_utf8_next(word, &at));
        assert_ok(nw_tokens_append(&slow, &id, 1));
    }
    merge_slowly(&tokenizer->bpe, &slow);
    assert_ok(nw_tokenizer_encode(tokenizer, word, (int64_t)strlen(word), false, &fast));
    assert_same_tokens(&fast, &slow);
    free(fast.ids);
    free(slow.ids);
    nw_tokenizer_free(tokenizer);
    json_decref(model);
}

static void long_words_are_merged_by_the_definition(void **unused)
{
    (void)unused;
    uint64_t state = 1 << 20;
    for (int round = 0; round < 60; round++) {
        char word[1100] = "";
        for (size_t i = 0; i + 1 < sizeof word; i++)
            word[i] = (char)('a' + draw(&state, 1 + (uint64_t)round % 3));
        assert_merged_by_definition(random_model(&state, "abc", 10 + 3 * round, false), word);
    }
}

/* Each pair outranks the one before it, so the last character decides how all the others pair up. */
static void the_end_of_a_word_can_change_its_start(void **unused)
{
    (void)unused;
    enum { LENGTH = 601, FIRST = 0x4E00 };
    json_t *vocabulary = json_object(), *merges = json_array();
    nw_buffer word = {0};
    for (int i = 0; i < LENGTH; i++) {
        assert_ok(nw_utf8_append(&word, FIRST + i));
        const char *last = word.bytes + word.size - 3;
        add_to_vocabulary(vocabulary, NULL, last);
        if (i == 0)
            continue;
        add_to_vocabulary(vocabulary, NULL, last - 3);
        json_array_insert_new(merges, 0, json_pack("[s#s]", last - 3, 3, last));
    }
    assert_merged_by_definition(json_pack("{so so}", "vocab", vocabulary, "merges", merges), word.bytes);
    free(word.bytes);
}

static void assert_decodes(const char *steps, const char *text, const char *expected)
{
    uint64_t state = 0;
    nw_tokenizer *tokenizer = random_tokenizer(&state, steps);
    nw_tokens tokens = {0};
    assert_ok(nw_tokenizer_encode(tokenizer, text, (int64_t)strlen(text), true, &tokens));
    for (int64_t count = 0; count <= tokens.count; count++) {
        char *decoded;
        int64_t size;
        assert_ok(nw_tokenizer_decode(tokenizer, tokens.ids, count, &decoded, &size));
        assert_int_equal(strncmp(decoded, expected, (size_t)size), 0);
        if (count == tokens.count)
            assert_string_equal(decoded, expected);
        free(decoded);
    }
    free(tokens.ids);
    nw_tokenizer_free(tokenizer);
}

static void decoding_gives_the_text_back_prefix_by_prefix(void **unused)
{
    (void)unused;
    const char *text = "  abs. \u4E2D\U0001F600\n\t\u00AD s'";
    assert_decodes("{" SEQUENCE(BYTE_LEVEL) "}", text, text);
    assert_decodes("{" SEQUENCE(BYTE_LEVEL) ", " ADDED "}", "a<s>b 1", "ab 1");
    assert_decodes("{" LLAMA_NORMALIZER ", \"decoder\": {\"type\": \"Sequence\", \"decoders\": [{\"type\": "
                   "\"ByteFallback\"}, " METASPACE("always", "false") "]}}",
                   text, text);
}

static void text_that_is_not_utf8_is_refused(void **unused)
{
    (void)unused;
    uint64_t state = 0;
    nw_tokenizer *tokenizer = random_tokenizer(&state, families[0]);
    const char *const texts[] = {"ab\xC3", "ab\xED\xA0\x80", "ab\xC0\xAF", "ab\xF4\x90\x80\x80", "ab\x80"};
    for (size_t i = 0; i < NW_COUNT(texts); i++) {
        assert_int_equal(
            nw_tokenizer_encode(tokenizer, texts[i], (int64_t)strlen(texts[i]), true, &(nw_tokens){0}),
            NW_BAD_INPUT);
        assert_non_null(strstr(nw_message(), "byte offset 2"));
    }
    nw_tokenizer_free(tokenizer);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(cutting_at_every_cut_changes_no_id),
        cmocka_unit_test(long_words_are_merged_by_the_definition),
        cmocka_unit_test(the_end_of_a_word_can_change_its_start),
        cmocka_unit_test(decoding_gives_the_text_back_prefix_by_prefix),
        cmocka_unit_test(text_that_is_not_utf8_is_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
