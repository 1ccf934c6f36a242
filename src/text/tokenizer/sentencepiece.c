/* The file is a Protocol Buffers message, of which few fields matter here. */
#include "text/tokenizer/sentencepiece.h"

#include <math.h>

#include "text/tokenizer/vocabulary.h"

enum { VARINT = 0, FIXED64 = 1, DELIMITED = 2, FIXED32 = 5 };

/* A field's number, and the form of its value. */
enum {
    MODEL_PIECE = 1 << 3 | DELIMITED,
    MODEL_TRAINER = 2 << 3 | DELIMITED,
    PIECE_TEXT = 1 << 3 | DELIMITED,
    PIECE_SCORE = 2 << 3 | FIXED32,
    TRAINER_MODEL_TYPE = 3 << 3 | VARINT,
};

enum { BPE_MODEL = 2 };

typedef struct {
    uint64_t tag, number;
    nw_text bytes;
} field;

static bool take_varint(nw_text *rest, uint64_t *number)
{
    *number = 0;
    for (int shift = 0; shift < 64 && rest->size > 0; shift += 7) {
        const uint8_t byte = (uint8_t)rest->bytes[0];
        *rest = nw_text_slice(*rest, 1, rest->size);
        *number |= (uint64_t)(byte & 0x7F) << shift;
        if (byte < 0x80)
            return true;
    }
    return false;
}

/* False at the end of a message, or at a fault in it. */
static bool take_field(nw_text *rest, field *next)
{
    *next = (field){0};
    if (!take_varint(rest, &next->tag))
        return false;
    const uint64_t form = next->tag & 7;
    if (form == VARINT)
        return take_varint(rest, &next->number);
    uint64_t size = form == FIXED32 ? 4 : form == FIXED64 ? 8 : UINT64_MAX;
    if ((form == DELIMITED && !take_varint(rest, &size)) || size > (uint64_t)rest->size)
        return false;
    next->bytes = nw_text_slice(*rest, 0, (int64_t)size);
    *rest = nw_text_slice(*rest, (int64_t)size, rest->size);
    return true;
}

/* Zeroed if the message has none. */
static field find_field(nw_text message, uint64_t tag)
{
    for (field next; take_field(&message, &next);)
        if (next.tag == tag)
            return next;
    return (field){0};
}

static bool read_piece(nw_text piece, nw_token token, float *score)
{
    const nw_text stored = find_field(piece, PIECE_SCORE).bytes;
    *score = 0;
    if (stored.size > 0)
        memcpy(score, stored.bytes, sizeof *score);
    const nw_text text = find_field(piece, PIECE_TEXT).bytes;
    const bool is_its_byte =
        token.spelling.size == 1 && nw_fallback_byte(text) == (uint8_t)*token.spelling.bytes;
    return isfinite(*score) &&
           (token.kind != NW_TOKEN_PLAIN || is_its_byte || nw_text_equal(text, token.spelling));
}

bool nw_sentencepiece_scores(nw_text file, const nw_tokenizer *tokenizer, int64_t count, float *scores)
{
    if (find_field(find_field(file, MODEL_TRAINER).bytes, TRAINER_MODEL_TYPE).number != BPE_MODEL)
        return false;
    int32_t id = 0;
    for (field next; id < count && take_field(&file, &next); id += next.tag == MODEL_PIECE)
        if (next.tag == MODEL_PIECE &&
            !read_piece(next.bytes, nw_tokenizer_token(tokenizer, id), &scores[id]))
            return false;
    for (; id < count; id++)
        if (nw_tokenizer_token(tokenizer, id).kind == NW_TOKEN_PLAIN)
            return false;
    return true;
}
