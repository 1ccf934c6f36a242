/* Stores of random tensors, written, damaged and read back. */
#include <ftw.h>
#include <omp.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "../check.h"
#include "../random_tensors.h"
#include "base/file.h"
#include "base/hash.h"
#include "base/stop.h"
#include "store/gguf/imatrix.h"
#include "store/manifest.h"
#include "store/shard/container.h"
#include "store/store.h"

static int64_t size_of(const char *path)
{
    int64_t size = 0;
    assert_ok(nw_path_size(path, &size));
    return size;
}

static int make_folder(void **state)
{
    *state = nw_format("%s/nowag-test-XXXXXX", getenv("TMPDIR") ? getenv("TMPDIR") : "/tmp");
    return *state && mkdtemp(*state) ? 0 : -1;
}

static int remove_item(const char *path, const struct stat *facts, int kind, struct FTW *walk)
{
    (void)facts, (void)kind, (void)walk;
    return remove(path);
}

static int remove_folder(void **state)
{
    int outcome = nftw(*state, remove_item, 8, FTW_DEPTH | FTW_PHYS);
    free(*state);
    return outcome;
}

static nw_status open_store(const char *path, int64_t blocks, double bits, nw_store **store)
{
    json_t *settings = json_pack("{sf ss}", "bits", bits, "model", "0123");
    nw_status status =
        nw_store_open(&(nw_store_request){.path = path, .settings = settings, .blocks = blocks}, store);
    json_decref(settings);
    return status;
}

/* Every seventh spans several chunks. */
static nw_tensor make_tensor(uint64_t key)
{
    int64_t most = key % 7 == 6 ? 600 : 20;
    nw_layout layout = {.encoding = (nw_encoding)(key % 3),
                        .dtype = (nw_dtype)(nw_random(key, 0) % NW_DTYPES),
                        .rows = most - (int64_t)(nw_random(key, 1) % 20),
                        .columns = 3 * most - (int64_t)(nw_random(key, 2) % 60),
                        .transposed = (int32_t)(nw_random(key, 3) % 2)};
    if (layout.encoding != NW_VQ)
        return random_tensor(layout, key, 0, 1);
    layout.dim = 1 + (int32_t)(nw_random(key, 4) % NW_MAX_DIM);
    layout.index_bits = 1 + (int32_t)(nw_random(key, 5) % 14);
    nw_tensor tensor = random_tensor(layout, key, 0, 1);
    nw_span parts[NW_TENSOR_PARTS];
    for (int part = nw_tensor_parts(&tensor, parts) - 1; part > 0; part--) {
        float *values = parts[part].bytes;
        for (int64_t i = 0; i < parts[part].size / (int64_t)sizeof *values; i++)
            values[i] = nw_round_bf16(values[i]);
    }
    return tensor;
}

static nw_shard_name tensor_name(int64_t key)
{
    nw_shard_name name;
    (void)snprintf(name.text, sizeof name.text, "a/%%b.%d", (int)key);
    return name;
}

/* Tensors [first, end). */
static void write_shard(nw_store *store, int64_t number, int64_t first, int64_t end)
{
    nw_shard *shard = NULL;
    assert_ok(nw_shard_create(store, number, &shard));
    for (int64_t key = first; key < end; key++) {
        nw_tensor tensor = make_tensor((uint64_t)key);
        json_t *notes = json_pack("{sf}", "relative_error", 0.1 * (double)key);
        assert_ok(nw_shard_put(shard, tensor_name(key).text, &tensor, notes));
        json_decref(notes);
        nw_tensor_free(&tensor);
    }
    assert_ok(nw_shard_close(shard, NW_OK));
}

/* Frees `found`. */
static void assert_is_tensor(nw_tensor *found, int64_t key)
{
    nw_tensor expected = make_tensor((uint64_t)key);
    assert_memory_equal(&found->layout, &expected.layout, sizeof expected.layout);
    nw_span found_parts[NW_TENSOR_PARTS];
    nw_span parts[NW_TENSOR_PARTS];
    nw_tensor_parts(found, found_parts);
    for (int part = nw_tensor_parts(&expected, parts) - 1; part >= 0; part--)
        assert_memory_equal(found_parts[part].bytes, parts[part].bytes, (size_t)parts[part].size);
    nw_tensor_free(&expected);
    nw_tensor_free(found);
}

static uint64_t manifest_hash(const char *path)
{
    uint64_t hash = 0;
    assert_ok(nw_hash_file(nw_path_join(path, NW_MANIFEST_NAME).text, &hash, NULL));
    return hash;
}

/* For a tensor that spans several chunks. */
static void check_row_ranges(nw_source *source, int64_t key)
{
    const nw_entry *entry = nw_source_find(source, tensor_name(key).text);
    const int64_t rows = entry->layout.rows, columns = entry->layout.columns;
    nw_pool pool = {0};
    nw_tensor whole = make_tensor((uint64_t)key), part;
    float *expected = NW_NEW(&pool, float, rows *columns), *found = NW_NEW(&pool, float, rows *columns);
    nw_tensor_widen_rows(&whole, 0, rows, expected);
    for (int64_t first = 1; first < 500; first += 97) {
        int64_t count = 1 + first % 80 * (rows - first) / 80;
        assert_ok(nw_source_read_rows(source, entry, first, count, &part));
        nw_tensor_widen_rows(&part, 0, count, found);
        assert_memory_equal(found, expected + first * columns, (size_t)(count * columns) * sizeof *found);
        nw_tensor_free(&part);
    }
    assert_int_equal(nw_source_read_rows(source, entry, rows - 1, 2, &part), NW_BAD_INPUT);
    nw_tensor_free(&whole);
    nw_pool_free(&pool);
}

static void test_tensors_come_back(void **state)
{
    enum { TENSORS = 30 };
    nw_store *store = NULL;
    nw_source *source = NULL;
    nw_tensor tensor;
    assert_ok(open_store(*state, 1, 2, &store));
    write_shard(store, 0, 0, TENSORS);
    assert_ok(nw_store_read(store, 0, tensor_name(5).text, &tensor));
    assert_is_tensor(&tensor, 5);
    assert_int_equal(nw_store_finish(store), NW_FAILED);
    assert_int_equal(nw_source_open(*state, &source), NW_BAD_INPUT);
    write_shard(store, NW_SHARD_REST, 0, 0);
    assert_ok(nw_store_finish(store));
    nw_store_close(store);

    assert_ok(nw_source_open(*state, &source));
    assert_int_equal(nw_source_count(source), TENSORS);
    for (int64_t key = 0; key < TENSORS; key++) {
        assert_ok(nw_source_read(source, nw_source_find(source, tensor_name(key).text), &tensor));
        assert_is_tensor(&tensor, key);
    }
    check_row_ranges(source, 6);  /* dense */
    check_row_ranges(source, 20); /* VQ */
    const nw_entry *sparse = nw_source_find(source, tensor_name(13).text);
    assert_int_equal(nw_source_read_rows(source, sparse, 1, 2, &tensor), NW_BAD_INPUT);
    nw_source_close(source);
}

/* The manifest holds the shards' hashes, so it stands for the whole store. */
static void test_bytes_ignore_order_threads_and_stops(void **state)
{
    uint64_t hashes[2];
    for (int run = 0; run < 2; run++) {
        nw_path path = nw_path_join(*state, run ? "one" : "other");
        omp_set_num_threads(1 + run);
        for (int64_t step = 0; step < 3; step++) {
            int64_t number = run ? step - 1 : 1 - step;
            nw_store *store = NULL;
            assert_ok(open_store(path.text, 2, 2.1, &store));
            assert_ok(nw_write_file(nw_store_checkpoint_path(store), "state", 5));
            if (run)
                nw_stop_request();
            write_shard(store, number, 3 * number + 3, 3 * number + 6);
            if (step == 2)
                assert_ok(nw_store_finish(store));
            nw_stop_reset(0);
            nw_store_close(store);
        }
        hashes[run] = manifest_hash(path.text);
        nw_names names;
        assert_ok(nw_list_folder(path.text, &names));
        assert_int_equal(names.count, 5); /* three shards, the manifest and the hash of its settings */
        nw_names_free(&names);
    }
    omp_set_num_threads(1);
    assert_int_equal(hashes[0], hashes[1]);
}

static void overwrite(const char *path, const char *text, int64_t size)
{
    FILE *file = fopen(path, "r+");
    assert_non_null(file);
    assert_int_equal(fwrite(text, 1, (size_t)size, file), size);
    assert_int_equal(fclose(file), 0);
}

static void test_any_flip_in_the_manifest_is_found_and_costs_little(void **state)
{
    enum { BLOCKS = 4 };
    nw_store *store = NULL;
    assert_ok(open_store(*state, BLOCKS, 2, &store));
    for (int64_t number = 0; number < BLOCKS; number++)
        write_shard(store, number, number, number + 1);
    nw_store_close(store);
    uint64_t sound = manifest_hash(*state);
    nw_manifest original;
    assert_ok(nw_manifest_read(*state, &original, NULL));
    nw_path path = nw_path_join(*state, NW_MANIFEST_NAME);
    char *text = NULL;
    int64_t size = 0;
    assert_ok(nw_read_file(path.text, 1 << 20, &text, &size));

    for (int64_t at = size - 1; at >= 0; at--) {
        char letter = text[at];
        text[at] = (char)(letter ^ 1 << nw_random(1, (uint64_t)at) % 8);
        overwrite(path.text, text, size);
        text[at] = letter;
        nw_manifest manifest;
        bool damaged = false;
        assert_int_equal(nw_manifest_read(*state, &manifest, &damaged), NW_BAD_INPUT);
        assert_true(damaged);
        assert_ok(nw_manifest_create(&manifest, original.settings, BLOCKS));
        assert_ok(nw_manifest_salvage(*state, &manifest));
        assert_in_range(nw_manifest_blocks_done(&manifest), BLOCKS - 2, BLOCKS); /* a newline joins two */
        for (int64_t slot = 0; slot < BLOCKS; slot++)
            assert_true(!manifest.shards[slot] || json_equal(manifest.shards[slot], original.shards[slot]));
        nw_manifest_free(&manifest);
    }
    assert_int_equal(open_store(*state, BLOCKS, 3, &store), NW_BAD_INPUT);
    assert_ok(open_store(*state, BLOCKS, 2, &store));
    nw_store_close(store);
    assert_int_equal(manifest_hash(*state), sound);
    assert_int_equal(open_store(*state, BLOCKS, 3, &store), NW_BAD_INPUT);
    assert_non_null(strstr(nw_message(), "bits was 2.0 and is now 3.0"));
    free(text);
    nw_manifest_free(&original);
}

/* Zeros, but for its own offset at the start of each piece asked for. */
static nw_status supply_offsets(void *context, int64_t offset, int64_t size, void *bytes)
{
    *(int64_t *)context = offset;
    memset(bytes, 0, (size_t)size);
    memcpy(bytes, &offset, sizeof offset);
    return NW_OK;
}

static void test_an_array_over_4_gib(void **state)
{
    const nw_array array = {"large", "values", NW_F32, 16400, 65536};
    nw_path path = nw_path_join(*state, "large.h5");
    nw_container *container = NULL;
    int64_t last = 0;
    assert_ok(nw_container_create(path.text, &container));
    assert_ok(nw_container_close(container, nw_container_write(container, &array, supply_offsets, &last)));
    assert_true(last > (int64_t)1 << 32);
    assert_true(size_of(path.text) * NW_MAX_EXPANSION >= nw_array_bytes(&array));
    int64_t found = 0;
    assert_ok(nw_container_open(path.text, &container));
    assert_ok(
        nw_container_close(container, nw_container_read(container, &array, last, sizeof found, &found)));
    assert_int_equal(found, last);
}

static void test_statistics_come_back_unless_cut_short(void **state)
{
    float squares[] = {1, 2, 3, 4, 5, 6, 7, 8, 9};
    nw_imatrix_entry entries[] = {{"blk.1.ffn_up.weight", 9, squares, 64, 0, NULL},
                                  {"blk.0.attn_q.weight", 2, squares, 32, 0, NULL}};
    nw_path path = nw_path_join(*state, "statistics");
    assert_ok(nw_imatrix_write(path.text, &(nw_imatrix){entries, 2, 4, 16, squares + 1, 3, 0},
                               (const char *[]){"text"}, 1));
    nw_imatrix found;
    assert_ok(nw_imatrix_read(path.text, &found));
    assert_true(found.count == 2 && found.windows == 4 && found.window_length == 16);
    assert_int_equal(found.head_width, 3);
    assert_memory_equal(found.head_squares, squares + 1, 3 * sizeof(float));
    for (size_t i = 0; i < NW_COUNT(entries); i++) {
        const nw_imatrix_entry *entry = nw_imatrix_find(&found, entries[i].name);
        assert_true(entry && entry->width == entries[i].width && entry->tokens == entries[i].tokens);
        assert_memory_equal(entry->squares, squares, (size_t)entry->width * sizeof(float));
    }
    nw_imatrix_free(&found);
    const int64_t last_padding = 28;
    for (int64_t size = size_of(path.text) - last_padding - 1; size >= 0; size--) {
        assert_int_equal(truncate(path.text, size), 0);
        assert_int_equal(nw_imatrix_read(path.text, &found), NW_BAD_INPUT);
    }
}

#define in_a_folder(test) cmocka_unit_test_setup_teardown(test, make_folder, remove_folder)

int main(void)
{
    omp_set_num_threads(1);
    const struct CMUnitTest tests[] = {
        in_a_folder(test_tensors_come_back),
        in_a_folder(test_bytes_ignore_order_threads_and_stops),
        in_a_folder(test_any_flip_in_the_manifest_is_found_and_costs_little),
        in_a_folder(test_an_array_over_4_gib),
        in_a_folder(test_statistics_come_back_unless_cut_short),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
