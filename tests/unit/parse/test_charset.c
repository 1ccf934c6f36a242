#include <stdlib.h>

#include "../check.h"
#include "base/numbers.h"
#include "parse/charset.h"

static const char saved[] = "caf\u00E9 au lait\r\n\r\n\u4E2D \U0001F600\rend\r";
static const char clean[] = "caf\u00E9 au lait\n\n\u4E2D \U0001F600\nend\n";

static int64_t save_as(const char *encoding, const char *text, char *bytes, size_t room)
{
    iconv_t converter = iconv_open(encoding, "UTF-8");
    char *input = (char *)text, *output = bytes;
    assert_int_equal(iconv(converter, &input, &(size_t){strlen(text)}, &output, &room), 0);
    iconv_close(converter);
    return output - bytes;
}

static void assert_clean_in_two_pieces(nw_text bytes, int64_t split)
{
    nw_decoder decoder = {.file_name = "saved"};
    nw_buffer text = {0};
    int64_t taken;
    assert_ok(nw_decoder_feed(&decoder, nw_text_slice(bytes, 0, split), false, &text, &taken));
    assert_ok(nw_decoder_feed(&decoder, nw_text_slice(bytes, taken, bytes.size), true, &text, &taken));
    assert_string_equal(text.bytes, clean);
    nw_decoder_close(&decoder);
    free(text.bytes);
}

static void unicode_is_detected_and_may_be_split_anywhere(void **unused)
{
    (void)unused;
    const char *const encodings[] = {"UTF-8", "UTF-16LE", "UTF-16BE", "UTF-32LE", "UTF-32BE"};
    for (size_t i = 0; i < 2 * NW_COUNT(encodings); i++) {
        char bytes[256];
        int64_t size = save_as(encodings[i / 2], i % 2 ? NW_BYTE_ORDER_MARK : "", bytes, sizeof bytes);
        size += save_as(encodings[i / 2], saved, bytes + size, sizeof bytes - (size_t)size);
        for (int64_t split = 16; split <= size; split++)
            assert_clean_in_two_pieces((nw_text){bytes, size}, split);
    }
}

static void assert_decoded(const char *bytes, const char *encoding, const char *expected)
{
    char *text;
    int64_t size;
    assert_ok(nw_decode_bytes(bytes, (int64_t)strlen(bytes), encoding, "saved", &text, &size));
    assert_string_equal(text, expected);
    assert_int_equal(size, strlen(expected));
    free(text);
}

static void a_named_encoding_is_used_unless_a_mark_overrules_it(void **unused)
{
    (void)unused;
    assert_decoded("caf\xE9", "latin-1", "caf\u00E9");
    assert_decoded("\x80 \x93x\x94", "windows-1252", "\u20AC \u201Cx\u201D");
    assert_decoded("\x92\x86", "shift_jis", "\u4E2D");
    assert_decoded("Vi\xEAt", "cp1258", "Vi\u00EAt");
    assert_decoded(NW_BYTE_ORDER_MARK "caf\u00E9", "latin-1", "caf\u00E9");
    assert_decoded("", "latin-1", "");
    assert_decoded("", NULL, "");
}

static void assert_refused(nw_text bytes, const char *encoding, const char *cause)
{
    char *text;
    int64_t size;
    assert_int_equal(nw_decode_bytes(bytes.bytes, bytes.size, encoding, "saved", &text, &size), NW_BAD_INPUT);
    assert_null(text);
    assert_non_null(strstr(nw_message(), cause));
}

static void bad_bytes_are_refused_with_their_place(void **unused)
{
    (void)unused;
    assert_refused(nw_text_of("one\r\ncaf\xE9 au lait"), NULL,
                   "saved: line 2 is not UTF-8 text (byte offset 8)");
    assert_refused(nw_text_of("cut \xE4\xB8"), NULL, "byte offset 4");
    assert_refused((nw_text){"\xFF\xFEx\0y", 5}, NULL, "not UTF-16LE text (byte offset 4)");
    assert_refused((nw_text){"one\0two\nthree", 13}, NULL, "line 1 holds a NUL");
    assert_refused(nw_text_of("text"), "klingon", "\"klingon\" is unknown");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(unicode_is_detected_and_may_be_split_anywhere),
        cmocka_unit_test(a_named_encoding_is_used_unless_a_mark_overrules_it),
        cmocka_unit_test(bad_bytes_are_refused_with_their_place),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
