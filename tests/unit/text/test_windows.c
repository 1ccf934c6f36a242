#include <omp.h>
#include <zstd.h>

#include "base/stop.h"
#include "made_tokenizer.h"
#include "scratch_file.h"
#include "text/windows.h"

enum { LENGTH = 64 };

/* Longer than a batch. */
static struct {
    nw_tokenizer *tokenizer;
    nw_buffer text;
    nw_tokens tokens;
    scratch_file file;
} sample;

static int make_sample(void **unused)
{
    (void)unused;
    uint64_t state = 0;
    json_t *model = random_model(&state, "abc\u0120", 200, true);
    sample.tokenizer = make_tokenizer("{\"pre_tokenizer\": " BYTE_LEVEL "}", model);
    json_decref(model);
    while (sample.text.size < 1200000)
        assert_ok(
            nw_utf8_append(&sample.text, (int32_t[]){'a', 'b', 'c', 'a', ' ', 0x4E2D}[draw(&state, 6)]));
    assert_ok(
        nw_tokenizer_encode(sample.tokenizer, sample.text.bytes, sample.text.size, true, &sample.tokens));
    sample.file = scratch_file_of(sample.text.bytes, sample.text.size);
    return 0;
}

static int free_sample(void **unused)
{
    (void)unused;
    nw_tokenizer_free(sample.tokenizer);
    free(sample.text.bytes);
    free(sample.tokens.ids);
    return close(sample.file.descriptor);
}

static nw_status read_windows(const scratch_file *file, nw_window_request request, nw_windows *windows)
{
    request.length = LENGTH;
    return nw_windows_read(sample.tokenizer,
                           &(nw_corpus){.paths = (const char *[]){file->path}, .path_count = 1}, &request,
                           windows);
}

static void assert_first_windows(const scratch_file *file, int64_t count, bool count_text)
{
    nw_windows windows;
    assert_ok(read_windows(
        file, (nw_window_request){.count = count, .pick = NW_PICK_FIRST, .count_text = count_text},
        &windows));
    assert_int_equal(windows.count, count > 0 ? count : sample.tokens.count / LENGTH);
    assert_memory_equal(windows.ids, sample.tokens.ids, (size_t)windows.count * LENGTH * sizeof(int32_t));
    if (count_text)
        assert_int_equal(windows.text_tokens, sample.tokens.count);
    free(windows.ids);
}

static void first_windows_are_those_of_the_whole_text(void **unused)
{
    (void)unused;
    omp_set_num_threads(3);
    assert_first_windows(&sample.file, 0, false);
    omp_set_num_threads(1);
    assert_first_windows(&sample.file, 5, true);
}

static void reading_ends_once_there_are_enough(void **unused)
{
    (void)unused;
    scratch_file file = scratch_file_of(sample.text.bytes, sample.text.size);
    assert_int_equal(write(file.descriptor, "\xFF", 1), 1);
    assert_first_windows(&file, 5, false);
    assert_int_equal(read_windows(&file, (nw_window_request){.count = 5}, &(nw_windows){0}), NW_BAD_INPUT);
    close(file.descriptor);
}

static void zstd_is_read_and_refused_when_cut_short(void **unused)
{
    (void)unused;
    size_t room = ZSTD_compressBound((size_t)sample.text.size);
    char *packed = malloc(room);
    size_t size = ZSTD_compress(packed, room, sample.text.bytes, (size_t)sample.text.size, 1);
    scratch_file file = scratch_file_of(packed, (int64_t)size);
    assert_first_windows(&file, 0, true);
    assert_int_equal(ftruncate(file.descriptor, (off_t)size - 1), 0);
    assert_int_equal(read_windows(&file, (nw_window_request){0}, &(nw_windows){0}), NW_BAD_INPUT);
    assert_non_null(strstr(nw_message(), "cut short"));
    close(file.descriptor);
    free(packed);
}

static int64_t place_of(const int32_t *window)
{
    for (int64_t place = 0; place < sample.tokens.count / LENGTH; place++)
        if (memcmp(window, sample.tokens.ids + place * LENGTH, LENGTH * sizeof *window) == 0)
            return place;
    return -1;
}

static void a_random_sample_is_seeded_spread_and_distinct(void **unused)
{
    (void)unused;
    enum { MANY = 200, FEW = 10 };
    nw_windows many, few, reseeded;
    assert_ok(read_windows(&sample.file, (nw_window_request){.count = MANY}, &many));
    assert_ok(read_windows(&sample.file, (nw_window_request){.count = FEW}, &few));
    assert_ok(read_windows(&sample.file, (nw_window_request){.count = FEW, .seed = 1}, &reseeded));
    assert_memory_equal(few.ids, many.ids, sizeof(int32_t[FEW][LENGTH]));
    assert_memory_not_equal(few.ids, reseeded.ids, sizeof(int32_t[FEW][LENGTH]));
    int64_t places[MANY], quarters[4] = {0}, descents = 0;
    for (int64_t i = 0; i < MANY; i++) {
        places[i] = place_of(many.ids + i * LENGTH);
        assert_true(places[i] >= 0);
        for (int64_t earlier = 0; earlier < i; earlier++)
            assert_int_not_equal(places[earlier], places[i]);
        quarters[places[i] * 4 * LENGTH / sample.tokens.count]++;
        descents += i > 0 && places[i] < places[i - 1];
    }
    for (int i = 0; i < 4; i++)
        assert_in_range(quarters[i], 30, 70);
    assert_in_range(descents, 80, 120);
    free(many.ids);
    free(few.ids);
    free(reseeded.ids);
}

static void too_few_windows_are_refused_only_when_due(void **unused)
{
    (void)unused;
    char text[3 * LENGTH];
    memset(text, '!', sizeof text);
    scratch_file file = scratch_file_of(text, sizeof text);
    nw_windows windows;
    assert_ok(read_windows(&file, (nw_window_request){.count = 4}, &windows));
    assert_int_equal(windows.count, 3);
    free(windows.ids);
    assert_int_equal(read_windows(&file, (nw_window_request){.count = 4, .count_is_due = true}, &windows),
                     NW_BAD_INPUT);
    assert_non_null(strstr(nw_message(), "192 tokens, which make 3 windows of 64, not 4"));
    assert_int_equal(ftruncate(file.descriptor, LENGTH - 1), 0);
    assert_int_equal(read_windows(&file, (nw_window_request){0}, &windows), NW_BAD_INPUT);
    assert_non_null(strstr(nw_message(), "63 tokens, and one window needs 64"));
    close(file.descriptor);
}

/* Each document is one letter, so that a window's ids show which ones it has. */
static void held_out_windows_share_no_document(void **unused)
{
    (void)unused;
    enum { DOCUMENTS = 26, HELD_OUT = 3, PICKED = 5 };
    nw_buffer text = {0};
    for (int document = 0; document < DOCUMENTS; document++) {
        assert_ok(nw_buffer_append(&text, "{\"text\": \"", 10));
        for (int word = 0; word < 200; word++)
            assert_ok(nw_buffer_append(&text, (char[]){(char)('A' + document), ' '}, 2));
        assert_ok(nw_buffer_append(&text, "\"}\n", 3));
    }
    uint64_t state = 0;
    json_t *model = random_model(&state, "ABCDEFGHIJKLMNOPQRSTUVWXYZ\u0120", 0, true);
    nw_tokenizer *tokenizer = make_tokenizer("{\"pre_tokenizer\": " BYTE_LEVEL "}", model);
    const scratch_file file = scratch_file_of(text.bytes, text.size);
    const nw_corpus corpus = {.paths = (const char *[]){file.path}, .path_count = 1};
    for (uint64_t seed = 0; seed < 8; seed++) {
        nw_window_request request = {LENGTH, PICKED, .pick = seed ? NW_PICK_RANDOM : NW_PICK_FIRST,
                                     .seed = seed};
        nw_windows plain, windows;
        assert_ok(nw_windows_read(tokenizer, &corpus, &request, &plain));
        request.held_out = HELD_OUT;
        assert_ok(nw_windows_read(tokenizer, &corpus, &request, &windows));
        assert_int_equal(windows.count, PICKED + HELD_OUT);
        assert_int_equal(windows.held_out, HELD_OUT);
        assert_memory_equal(windows.ids, plain.ids, sizeof(int32_t) * PICKED * LENGTH);
        char *fitted, *held;
        int64_t size;
        assert_ok(nw_tokenizer_decode(tokenizer, windows.ids, (int64_t)PICKED * LENGTH, &fitted, &size));
        assert_ok(nw_tokenizer_decode(tokenizer, windows.ids + (int64_t)PICKED * LENGTH,
                                      (int64_t)HELD_OUT * LENGTH, &held, &size));
        for (int letter = 'A'; letter <= 'Z'; letter++)
            assert_false(strchr(fitted, letter) && strchr(held, letter));
        free(fitted);
        free(held);
        free(plain.ids);
        free(windows.ids);
    }
    close(file.descriptor);
    free(text.bytes);
    json_decref(model);
    nw_tokenizer_free(tokenizer);
}

static void a_text_with_nothing_to_spare_gives_up_its_own_windows(void **unused)
{
    (void)unused;
    const int64_t all = sample.tokens.count / LENGTH;
    nw_windows windows;
    assert_ok(read_windows(
        &sample.file, (nw_window_request){.count = all - 1, .held_out = 4, .count_is_due = true}, &windows));
    assert_int_equal(windows.count, all);
    assert_int_equal(windows.picked, all - 1);
    assert_int_equal(windows.held_out, 4);
    free(windows.ids);
}

static void a_second_draw_changes_the_windows_but_not_those_held_out(void **unused)
{
    (void)unused;
    nw_windows draws[2];
    for (int again = 0; again < 2; again++)
        assert_ok(read_windows(&sample.file,
                               (nw_window_request){.count = 3, .held_out = 1, .draws_again = again},
                               &draws[again]));
    assert_memory_not_equal(draws[0].ids, draws[1].ids, sizeof(int32_t) * 3 * LENGTH);
    assert_memory_equal(draws[0].ids + (int64_t)3 * LENGTH, draws[1].ids + (int64_t)3 * LENGTH,
                        sizeof(int32_t) * LENGTH);
    free(draws[0].ids);
    free(draws[1].ids);
}

static void a_stop_request_ends_the_reading(void **unused)
{
    (void)unused;
    nw_stop_request();
    assert_int_equal(read_windows(&sample.file, (nw_window_request){0}, &(nw_windows){0}), NW_STOPPED);
    nw_stop_reset(0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(first_windows_are_those_of_the_whole_text),
        cmocka_unit_test(reading_ends_once_there_are_enough),
        cmocka_unit_test(zstd_is_read_and_refused_when_cut_short),
        cmocka_unit_test(a_random_sample_is_seeded_spread_and_distinct),
        cmocka_unit_test(too_few_windows_are_refused_only_when_due),
        cmocka_unit_test(held_out_windows_share_no_document),
        cmocka_unit_test(a_text_with_nothing_to_spare_gives_up_its_own_windows),
        cmocka_unit_test(a_second_draw_changes_the_windows_but_not_those_held_out),
        cmocka_unit_test(a_stop_request_ends_the_reading),
    };
    return cmocka_run_group_tests(tests, make_sample, free_sample);
}
