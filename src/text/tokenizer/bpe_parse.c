#include <string.h>

#include "parse/fields.h"
#include "text/tokenizer/bpe.h"

static nw_status check_supported(const json_t *model)
{
    const char *type = nw_field_string(model, "type");
    if (*type && strcmp(type, "BPE") != 0)
        return nw_fail(NW_BAD_INPUT, "the model \"%.40s\" is not supported; only BPE is", type);
    if (!json_is_object(json_object_get(model, "vocab")) || !json_is_array(json_object_get(model, "merges")))
        return nw_fail(NW_BAD_INPUT, "there is no BPE \"model\" with \"vocab\" and \"merges\"");
    if (json_number_value(json_object_get(model, "dropout")) != 0)
        return nw_fail(NW_BAD_INPUT, "BPE \"dropout\" is not supported; set it to null");
    const char *affixes[] = {"continuing_subword_prefix", "end_of_word_suffix"};
    for (int i = 0; i < 2; i++)
        if (*nw_field_string(model, affixes[i]))
            return nw_fail(NW_BAD_INPUT, "BPE with \"%s\" is not supported", affixes[i]);
    return NW_OK;
}

nw_status nw_bpe_start(nw_bpe *bpe, const json_t *model, bool byte_level)
{
    bpe->byte_level = byte_level;
    bpe->byte_fallback = nw_field_flag(model, "byte_fallback", false);
    bpe->fuse_unknown = nw_field_flag(model, "fuse_unk", false);
    bpe->ignore_merges = nw_field_flag(model, "ignore_merges", false);
    bpe->has_junctions = !bpe->ignore_merges;
    memset(bpe->fallback_ids, -1, sizeof bpe->fallback_ids);
    return check_supported(model);
}

nw_status nw_bpe_add_vocabulary(nw_bpe *bpe, json_t *tokens)
{
    const char *key;
    json_t *value;
    json_object_foreach(tokens, key, value)
    {
        nw_text spelling = nw_text_of(key);
        int64_t id = json_is_integer(value) ? json_integer_value(value) : -1;
        NW_TRY(nw_vocabulary_add(&bpe->vocabulary, spelling, id, true));
        int byte = bpe->byte_fallback ? nw_fallback_byte(spelling) : -1;
        if (byte >= 0)
            bpe->fallback_ids[byte] = (int32_t)id;
    }
    return NW_OK;
}

nw_status nw_bpe_end_vocabulary(nw_bpe *bpe, const json_t *model)
{
    if (bpe->vocabulary.by_hash.count == 0)
        return nw_fail(NW_BAD_INPUT, "the vocabulary is empty");
    for (int32_t character = 0; character < NW_COMMON_CHARACTERS; character++) {
        char bytes[4];
        bpe->common_ids[character] = nw_vocabulary_find(&bpe->vocabulary, nw_utf8_spell(character, bytes));
    }
    /* transformers' converter gives Gemma a tab in place of <0x09>. */
    bpe->spells_everything = true;
    for (int byte = 0; byte < 256; byte++)
        bpe->spells_everything &= bpe->fallback_ids[byte] >= 0 || (byte < 0x80 && bpe->common_ids[byte] >= 0);
    bpe->unknown_id =
        nw_vocabulary_find(&bpe->vocabulary, nw_string_text(json_object_get(model, "unk_token")));
    return NW_OK;
}

/* A merge is ["a", "b"] or "a b". Anything else gives an empty half. */
static void split_merge(const json_t *merge, nw_text halves[2])
{
    nw_text whole = nw_string_text(merge);
    const char *space = memchr(whole.bytes, ' ', (size_t)whole.size);
    if (space) {
        halves[0] = nw_text_slice(whole, 0, space - whole.bytes);
        halves[1] = nw_text_slice(whole, halves[0].size + 1, whole.size);
        return;
    }
    for (size_t i = 0; i < 2; i++)
        halves[i] = nw_string_text(json_array_size(merge) == 2 ? json_array_get(merge, i) : NULL);
}

static nw_status add_merge(nw_bpe *bpe, const json_t *merge, int32_t rank)
{
    nw_text halves[2];
    split_merge(merge, halves);
    int32_t ids[2], merged = -1;
    for (int i = 0; i < 2; i++) {
        ids[i] = nw_vocabulary_find(&bpe->vocabulary, halves[i]);
        /* Such a token stands for characters other than those that spell it. */
        if (ids[i] == bpe->unknown_id || nw_fallback_byte(halves[i]) >= 0)
            bpe->has_junctions = false;
    }
    if (ids[0] >= 0 && ids[1] >= 0) {
        char joined[2 * NW_MAX_TOKEN_BYTES];
        memcpy(joined, halves[0].bytes, (size_t)halves[0].size);
        memcpy(joined + halves[0].size, halves[1].bytes, (size_t)halves[1].size);
        merged = nw_vocabulary_find(&bpe->vocabulary, (nw_text){joined, halves[0].size + halves[1].size});
    }
    if (merged < 0)
        return nw_fail(NW_BAD_INPUT, "merge %d does not join two tokens of the vocabulary into a third",
                       rank + 1);
    NW_TRY(nw_pair_map_set(&bpe->merges, ids[0], ids[1], (nw_pair){rank, merged}));
    return nw_pair_map_set(&bpe->junctions, nw_utf8_before(halves[0].bytes, halves[0].size),
                           nw_utf8_at(halves[1].bytes, 0), (nw_pair){0});
}

nw_status nw_bpe_add_merges(nw_bpe *bpe, json_t *merges)
{
    for (size_t i = 0; i < json_array_size(merges); i++)
        NW_TRY(add_merge(bpe, json_array_get(merges, i), bpe->listed_merges++));
    return NW_OK;
}

void nw_bpe_free(nw_bpe *bpe)
{
    nw_vocabulary_free(&bpe->vocabulary);
    nw_pair_map_free(&bpe->merges);
    nw_pair_map_free(&bpe->junctions);
}
