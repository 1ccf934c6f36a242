/* From ids back to text. */
#include <stdlib.h>

#include "text/tokenizer/parts.h"

/* A token with a character outside the byte alphabet, as an added one may have, stands for itself. */
static nw_status append_byte_level(nw_text spelling, nw_buffer *out)
{
    int64_t start = out->size;
    for (int64_t at = 0; at < spelling.size;) {
        int byte = nw_character_to_byte(nw_utf8_next(spelling.bytes, &at));
        if (byte < 0) {
            out->size = start;
            return nw_buffer_append(out, spelling.bytes, spelling.size);
        }
        NW_TRY(nw_buffer_append(out, &(char){(char)byte}, 1));
    }
    return NW_OK;
}

static nw_status append_token(const nw_tokenizer *tokenizer, int32_t id, nw_buffer *out)
{
    const nw_vocabulary *vocabulary = &tokenizer->bpe.vocabulary;
    nw_text spelling = nw_vocabulary_spelling(vocabulary, id);
    if (spelling.size == 0 || vocabulary->entries[id].is_special)
        return NW_OK;
    int byte = tokenizer->decoder.byte_fallback ? nw_fallback_byte(spelling) : -1;
    if (byte >= 0)
        return nw_buffer_append(out, &(char){(char)byte}, 1);
    if (tokenizer->decoder.byte_level)
        return append_byte_level(spelling, out);
    return nw_utf8_replace(spelling, tokenizer->decoder.marker, ' ', out);
}

nw_status nw_tokenizer_decode(const nw_tokenizer *tokenizer, const int32_t *ids, int64_t count, char **text,
                              int64_t *size)
{
    nw_buffer out = {0};
    nw_status status = nw_buffer_append(&out, "", 0);
    for (int64_t i = 0; i < count && status == NW_OK; i++)
        status = append_token(tokenizer, ids[i], &out);
    if (status != NW_OK) {
        free(out.bytes);
        return status;
    }
    if (tokenizer->decoder.strip_space && out.bytes[0] == ' ')
        nw_buffer_drop(&out, 1);
    *text = out.bytes;
    *size = out.size;
    return NW_OK;
}
