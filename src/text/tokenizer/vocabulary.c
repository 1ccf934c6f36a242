#include "text/tokenizer/vocabulary.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "base/hash.h"

/* Finds the id of a spelling, or -1, and the key under which it is or would be filed. Spellings whose hashes
 * collide take consecutive second keys. */
static int32_t probe(const nw_vocabulary *vocabulary, const nw_pair_map *map, nw_text spelling, nw_pair *key)
{
    *key = (nw_pair){(int32_t)(nw_hash(spelling.bytes, (size_t)spelling.size, 0) >> 33), 0};
    for (;; key->second++) {
        const nw_pair *found = nw_pair_map_find(map, key->first, key->second);
        if (!found)
            return -1;
        nw_text known = nw_vocabulary_spelling(vocabulary, found->first);
        if (known.size == spelling.size && memcmp(known.bytes, spelling.bytes, (size_t)known.size) == 0)
            return found->first;
    }
}

nw_status nw_vocabulary_add(nw_vocabulary *vocabulary, nw_text spelling, int64_t id, bool in_model)
{
    if (id < 0 || id > NW_MAX_TOKEN_ID)
        return nw_fail(NW_BAD_INPUT, "the id of token \"%.40s\" is not a whole number from 0 to %d",
                       spelling.bytes, NW_MAX_TOKEN_ID);
    if (spelling.size > NW_MAX_TOKEN_BYTES)
        return nw_fail(NW_BAD_INPUT, "token %" PRId64 " is longer than the limit of %d bytes", id,
                       NW_MAX_TOKEN_BYTES);
    NW_TRY(NW_RESERVE(vocabulary, entries, id + 1));
    while (vocabulary->count <= id)
        vocabulary->entries[vocabulary->count++] = (nw_token_entry){0};
    nw_pair_map *map = in_model ? &vocabulary->by_hash : &vocabulary->added_by_hash;
    nw_pair key;
    const int32_t earlier = probe(vocabulary, map, spelling, &key);
    if (earlier >= 0)
        vocabulary->entries[earlier] = (nw_token_entry){0};
    if (vocabulary->entries[id].size > 0)
        return nw_fail(NW_BAD_INPUT, "two tokens have the id %" PRId64, id);
    vocabulary->entries[id] =
        (nw_token_entry){.start = vocabulary->spellings.size, .size = (int32_t)spelling.size};
    NW_TRY(nw_buffer_append(&vocabulary->spellings, spelling.bytes, spelling.size));
    return spelling.size ? nw_pair_map_set(map, key.first, key.second, (nw_pair){(int32_t)id, 0}) : NW_OK;
}

int32_t nw_vocabulary_find(const nw_vocabulary *vocabulary, nw_text spelling)
{
    nw_pair key;
    return probe(vocabulary, &vocabulary->by_hash, spelling, &key);
}

int32_t nw_vocabulary_find_any(const nw_vocabulary *vocabulary, nw_text spelling)
{
    nw_pair key;
    const int32_t id = nw_vocabulary_find(vocabulary, spelling);
    return id >= 0 ? id : probe(vocabulary, &vocabulary->added_by_hash, spelling, &key);
}

nw_text nw_vocabulary_spelling(const nw_vocabulary *vocabulary, int32_t id)
{
    if (id < 0 || id >= vocabulary->count)
        return (nw_text){"", 0};
    return (nw_text){vocabulary->spellings.bytes + vocabulary->entries[id].start,
                     vocabulary->entries[id].size};
}

void nw_vocabulary_free(nw_vocabulary *vocabulary)
{
    free(vocabulary->spellings.bytes);
    free(vocabulary->entries);
    nw_pair_map_free(&vocabulary->by_hash);
    nw_pair_map_free(&vocabulary->added_by_hash);
}

/* The bytes that do not print (0 to 32, 127 to 160, and 173) take the characters from U+0100 up. */
enum { FOR_BYTE_0 = 0x100, FOR_BYTE_127 = FOR_BYTE_0 + 33, FOR_BYTE_173 = FOR_BYTE_127 + 34 };

int32_t nw_byte_to_character(uint8_t byte)
{
    if (byte <= 32)
        return FOR_BYTE_0 + byte;
    if (byte >= 127 && byte <= 160)
        return FOR_BYTE_127 + byte - 127;
    return byte == 173 ? FOR_BYTE_173 : byte;
}

int nw_character_to_byte(int32_t character)
{
    if (character < FOR_BYTE_0)
        return nw_byte_to_character((uint8_t)character) == character ? character : -1;
    if (character < FOR_BYTE_127)
        return character - FOR_BYTE_0;
    if (character < FOR_BYTE_173)
        return character - FOR_BYTE_127 + 127;
    return character == FOR_BYTE_173 ? 173 : -1;
}

int nw_fallback_byte(nw_text spelling)
{
    const char *bytes = spelling.bytes;
    if (spelling.size != 6 || memcmp(bytes, "<0x", 3) != 0 || !isxdigit((uint8_t)bytes[3]) ||
        !isxdigit((uint8_t)bytes[4]) || bytes[5] != '>')
        return -1;
    return (int)strtol(bytes + 3, NULL, 16);
}
