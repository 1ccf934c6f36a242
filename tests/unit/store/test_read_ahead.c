/* A hint brings a tensor into the page cache, from any file of a folder. */
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "../check.h"
#include "base/file.h"
#include "base/log.h"
#include "store/read_ahead.h"
#include "store/source.h"

enum { FILES = 3, HEADER_BYTES = 4096, TENSOR_BYTES = 6 << 20, FILE_BYTES = HEADER_BYTES + TENSOR_BYTES };

static nw_path file_of(const char *folder, int number)
{
    char name[64];
    (void)snprintf(name, sizeof name, "model-%05d-of-%05d.safetensors", number + 1, FILES);
    return nw_path_join(folder, name);
}

static int write_folder(void **state)
{
    /* /var/tmp is on a disk where /tmp often is not. */
    char *folder = nw_format("%s/nowag-test-XXXXXX", getenv("TMPDIR") ? getenv("TMPDIR") : "/var/tmp");
    char *bytes = calloc(FILE_BYTES, 1), index[512] = "{\"weight_map\": {";
    assert_true(folder && bytes && mkdtemp(folder));
    for (int number = 0; number < FILES; number++) {
        const nw_path path = file_of(folder, number);
        memset(bytes, ' ', HEADER_BYTES);
        memcpy(bytes, &(int64_t){HEADER_BYTES - 8}, 8);
        bytes[8 +
              sprintf(bytes + 8,
                      "{\"%c\": {\"dtype\": \"F32\", \"shape\": [1024, 1536], \"data_offsets\": [0, %d]}}",
                      'a' + number, TENSOR_BYTES)] = ' ';
        assert_ok(nw_write_file(path.text, bytes, FILE_BYTES));
        (void)snprintf(index + strlen(index), sizeof index - strlen(index), "\"%c\": \"%.60s\"%s",
                       'a' + number, nw_path_name(path.text), number + 1 < FILES ? ", " : "}}");
    }
    assert_ok(nw_write_file(nw_path_join(folder, "model.safetensors.index.json").text, index,
                            (int64_t)strlen(index)));
    free(bytes);
    *state = folder;
    return 0;
}

static int remove_folder(void **state)
{
    for (int number = 0; number < FILES; number++)
        assert_ok(nw_remove_file(file_of(*state, number).text));
    assert_ok(nw_remove_file(nw_path_join(*state, "model.safetensors.index.json").text));
    const int failed = rmdir(*state);
    free(*state);
    return failed;
}

/* Of the pages of the file's tensor. */
static double cached_share(const char *folder, int number, bool drops)
{
    const int file = open(file_of(folder, number).text, O_RDONLY);
    const long page = sysconf(_SC_PAGESIZE), first = HEADER_BYTES / page,
               end = (FILE_BYTES + page - 1) / page;
    if (drops)
        assert_int_equal(posix_fadvise(file, 0, 0, POSIX_FADV_DONTNEED), 0);
    void *mapped = mmap(NULL, FILE_BYTES, PROT_READ, MAP_SHARED, file, 0);
    unsigned char cached[FILE_BYTES / 4096];
    assert_int_equal(mincore(mapped, FILE_BYTES, cached), 0);
    munmap(mapped, FILE_BYTES);
    close(file);
    double count = 0;
    for (long at = first; at < end; at++)
        count += cached[at] & 1;
    return count / (double)(end - first);
}

static bool gets_cached(const char *folder, int number)
{
    for (const double deadline = nw_now() + 60; nw_now() < deadline; usleep(1000))
        if (cached_share(folder, number, false) == 1)
            return true;
    return false;
}

static void expected_tensors_are_fetched_from_every_file_and_no_others(void **state)
{
    nw_source *source = NULL;
    assert_ok(nw_source_open(*state, &source));
    bool can_drop = true;
    for (int number = 0; number < FILES; number++)
        can_drop &= cached_share(*state, number, true) < 0.1;
    nw_source_expect(source, nw_source_find(source, "c"));
    nw_source_expect(source, nw_source_find(source, "a"));
    assert_true(gets_cached(*state, 2) && gets_cached(*state, 0));
    nw_source_close(source);
    if (!can_drop)
        skip();
    assert_true(cached_share(*state, 1, false) < 0.1);
}

static void parts_that_cannot_be_read_hold_nothing_up(void **state)
{
    const nw_path absent = nw_path_join(*state, "absent"), present = file_of(*state, 1);
    (void)cached_share(*state, 1, true);
    nw_read_ahead *reader = nw_read_ahead_start();
    assert_non_null(reader);
    nw_read_ahead_add(reader, absent.text, 0, TENSOR_BYTES);
    nw_read_ahead_add(reader, *state, 0, TENSOR_BYTES);
    nw_read_ahead_add(reader, present.text, 0, 2 * (int64_t)FILE_BYTES);
    assert_true(gets_cached(*state, 1));
    for (int part = 0; part < 10000; part++)
        nw_read_ahead_add(reader, present.text, 0, (int64_t)1 << 50);
    nw_read_ahead_end(reader);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(expected_tensors_are_fetched_from_every_file_and_no_others),
        cmocka_unit_test(parts_that_cannot_be_read_hold_nothing_up),
    };
    return cmocka_run_group_tests(tests, write_folder, remove_folder);
}
