/* Seeded random tokenizers over a small alphabet, in which unusual merges and neighbours are common. */
#pragma once

#include <jansson.h>
#include <stdio.h>
#include <stdlib.h>

#include "../check.h"
#include "base/numbers.h"
#include "text/tokenizer/parts.h"

#define MARKER "\xE2\x96\x81"
#define BYTE_LEVEL "{\"type\": \"ByteLevel\", \"add_prefix_space\": false}"

static inline uint64_t draw(uint64_t *state, uint64_t below)
{
    return nw_random(7, (*state)++) % below;
}

static inline void add_to_vocabulary(json_t *vocabulary, json_t *spellings, const char *spelling)
{
    if (json_object_get(vocabulary, spelling))
        return;
    json_object_set_new(vocabulary, spelling, json_integer((json_int_t)json_object_size(vocabulary)));
    if (spellings)
        json_array_append_new(spellings, json_string(spelling));
}

/* Merges join the characters of `alphabet` and each other's results, and are then shuffled. */
static inline json_t *random_model(uint64_t *state, const char *alphabet, int merge_count, bool byte_level)
{
    json_t *vocabulary = json_object(), *spellings = json_array(), *merges = json_array();
    char spelling[128];
    for (int64_t at = 0; alphabet[at];) {
        spelling[nw_utf8_spell(nw_utf8_next(alphabet, &at), spelling).size] = '\0';
        add_to_vocabulary(vocabulary, spellings, spelling);
    }
    size_t characters = json_array_size(spellings);
    while (json_array_size(merges) < (size_t)merge_count) {
        const char *halves[2];
        for (int i = 0; i < 2; i++) {
            size_t among = draw(state, 2) ? characters : json_array_size(spellings);
            halves[i] = json_string_value(json_array_get(spellings, draw(state, among)));
        }
        if (snprintf(spelling, sizeof spelling, "%s%s", halves[0], halves[1]) > 40)
            continue;
        add_to_vocabulary(vocabulary, spellings, spelling);
        json_array_insert_new(merges, draw(state, json_array_size(merges) + 1),
                              json_pack("[ss]", halves[0], halves[1]));
    }
    for (int byte = 0; byte < 256; byte++) {
        if (byte_level)
            spelling[nw_utf8_spell(nw_byte_to_character((uint8_t)byte), spelling).size] = '\0';
        else
            snprintf(spelling, sizeof spelling, "<0x%02X>", byte);
        add_to_vocabulary(vocabulary, NULL, spelling);
    }
    json_decref(spellings);
    return json_pack("{so so sb}", "vocab", vocabulary, "merges", merges, "byte_fallback", !byte_level);
}

/* `steps` is a tokenizer.json without its model. */
static inline nw_tokenizer *make_tokenizer(const char *steps, json_t *model)
{
    json_t *root = json_loads(steps, 0, NULL);
    assert_non_null(root);
    json_object_set(root, "model", model);
    char *json = json_dumps(root, 0);
    nw_tokenizer *tokenizer;
    assert_ok(
        nw_tokenizer_parse(json, (int64_t)strlen(json), &(nw_tokenizer_settings){0}, "made", &tokenizer));
    free(json);
    json_decref(root);
    return tokenizer;
}

static inline void assert_same_tokens(const nw_tokens *got, const nw_tokens *expected)
{
    assert_int_equal(got->count, expected->count);
    if (expected->count > 0)
        assert_memory_equal(got->ids, expected->ids, (size_t)expected->count * sizeof *got->ids);
}
