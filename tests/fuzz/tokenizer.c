/* The input is a tokenizer.json, a NUL, and a text. Cutting the text where that is allowed must change no id.
 */
#include <string.h>

#include "fuzz.h"
#include "text/tokenizer/parts.h"

static nw_status encode_in_parts(nw_encoder *encoder, nw_text text, nw_tokens *tokens)
{
    for (int64_t start = 0, cut; start < text.size; start = cut) {
        NW_TRY(nw_find_cut(encoder, text, start, &cut));
        cut = cut > 0 ? cut : text.size;
        NW_TRY(nw_encoder_run(encoder, nw_text_slice(text, start, cut), start ? NW_AT_CUT : NW_AT_START,
                              tokens));
    }
    return NW_OK;
}

static void exercise(const nw_tokenizer *tokenizer, nw_text text)
{
    nw_tokens whole = {0}, parts = {0};
    nw_encoder encoder = {0};
    char *decoded = NULL;
    int64_t size;
    if (nw_tokenizer_encode(tokenizer, text.bytes, text.size, false, &whole) == NW_OK &&
        nw_encoder_open(&encoder, tokenizer, text.size) == NW_OK &&
        encode_in_parts(&encoder, text, &parts) == NW_OK) {
        if (whole.count != parts.count ||
            nw_tokenizer_decode(tokenizer, whole.ids, whole.count, &decoded, &size) != NW_OK)
            abort();
        for (int64_t i = 0; i < whole.count; i++)
            if (whole.ids[i] != parts.ids[i] || whole.ids[i] < 0 ||
                whole.ids[i] >= nw_tokenizer_size(tokenizer))
                abort();
    }
    nw_encoder_close(&encoder);
    free(decoded);
    free(whole.ids);
    free(parts.ids);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    nw_text input = {(const char *)data, (int64_t)size};
    int64_t json_size = (int64_t)strnlen(input.bytes, size);
    nw_tokenizer *tokenizer;
    /* A tokenizer.json may hold the keys of tokenizer_config.json too. */
    nw_tokenizer_settings settings = {0};
    nw_status status =
        nw_tokenizer_settings_parse(input.bytes, json_size, "model", "config", &settings.config);
    if (status == NW_OK)
        status = nw_tokenizer_parse(input.bytes, json_size, &settings, "model", &tokenizer);
    json_decref(settings.config);
    if (status != NW_OK)
        return 0;
    exercise(tokenizer, nw_text_slice(input, json_size + (json_size < input.size), input.size));
    nw_tokenizer_free(tokenizer);
    return 0;
}
