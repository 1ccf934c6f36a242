#include "text/tokenizer/added.h"

#include <stdlib.h>

#include "base/numbers.h"

static nw_status add_node(nw_added_set *set)
{
    NW_TRY(NW_RESERVE(set, tokens, set->count + 1));
    set->tokens[set->count++] = (nw_added_token){.id = -1};
    return NW_OK;
}

nw_status nw_added_insert(nw_added_set *set, nw_text spelling, nw_added_token token)
{
    if (set->count == 0)
        NW_TRY(add_node(set));
    int32_t node = 0;
    for (int64_t at = 0; at < spelling.size; at++) {
        uint8_t byte = (uint8_t)spelling.bytes[at];
        const nw_pair *edge = nw_pair_map_find(&set->edges, node, byte);
        nw_pair child = edge ? *edge : (nw_pair){(int32_t)set->count, 0};
        if (!edge) {
            NW_TRY(add_node(set));
            NW_TRY(nw_pair_map_set(&set->edges, node, byte, child));
        }
        node = child.first;
    }
    set->tokens[node] = token;
    set->first_bytes[(uint8_t)spelling.bytes[0]] = true;
    return NW_OK;
}

void nw_added_free(nw_added_set *set)
{
    nw_pair_map_free(&set->edges);
    free(set->tokens);
}

const nw_added_token *nw_added_longest_at(const nw_added_set *set, nw_text text, int64_t start, int64_t *end)
{
    const nw_added_token *longest = NULL;
    int32_t node = 0;
    for (int64_t at = start; at < text.size; at++) {
        const nw_pair *edge = nw_pair_map_find(&set->edges, node, (uint8_t)text.bytes[at]);
        if (!edge)
            break;
        node = edge->first;
        if (set->tokens[node].id >= 0) {
            longest = &set->tokens[node];
            *end = at + 1;
        }
    }
    return longest;
}

static bool stands_alone(nw_text text, int64_t start, int64_t end)
{
    return (start == 0 || !nw_is_word_character(nw_utf8_before(text.bytes, start))) &&
           (end == text.size || !nw_is_word_character(nw_utf8_at(text.bytes, end)));
}

void nw_added_next(const nw_added_set *set, nw_text text, nw_added_walk *walk)
{
    walk->plain_start = walk->consumed;
    walk->plain_end = text.size;
    walk->id = -1;
    for (int64_t start = walk->searched, end; set->count > 0 && start < text.size; start = end) {
        end = start + 1;
        if (!set->first_bytes[(uint8_t)text.bytes[start]])
            continue;
        const nw_added_token *token = nw_added_longest_at(set, text, start, &end);
        if (!token || (token->single_word && !stands_alone(text, start, end)))
            continue;
        nw_text plain = nw_text_slice(text, walk->consumed, nw_max(start, walk->consumed));
        walk->plain_end =
            walk->consumed + (token->strip_left ? nw_skip_space_back(plain, plain.size) : plain.size);
        walk->id = token->id;
        walk->searched = end;
        walk->consumed = token->strip_right ? nw_skip_space(text, nw_max(end, walk->consumed)) : end;
        return;
    }
}
