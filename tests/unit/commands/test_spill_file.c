/* Finished experts come back from scratch as they were put, over any number of stripes. */
#include <omp.h>

#include "../check.h"
#include "../random_tensors.h"
#include "sweep/experts/spill_file.h"

static void tensors_of_any_size_come_back(void **state)
{
    (void)state;
    /* The first has fewer bytes than there are stripes, and the last is written by several threads. */
    const nw_layout layouts[] = {{.dtype = NW_BF16, .rows = 1, .columns = 1},
                                 {.dtype = NW_F16, .rows = 7, .columns = 11},
                                 {.dtype = NW_F32, .rows = 1451, .columns = 1447}};
    enum { COUNT = sizeof layouts / sizeof *layouts };
    nw_tensor tensors[COUNT];
    int64_t bytes = 0;
    for (int slot = 0; slot < COUNT; slot++) {
        tensors[slot] = random_tensor(layouts[slot], (uint64_t)slot, 0, 1);
        bytes += nw_layout_memory_bytes(&layouts[slot]);
    }
    for (int threads = 1; threads <= 9; threads += 2) {
        omp_set_num_threads(threads);
        nw_spill_file spill_file = {0};
        assert_ok(nw_spill_file_open(&spill_file, COUNT + 1, bytes, NULL));
        assert_int_equal(spill_file.stripes, threads < NW_MAX_STRIPES ? threads : NW_MAX_STRIPES);
        for (int slot = COUNT - 1; slot >= 0; slot--)
            assert_ok(nw_spill_file_put(&spill_file, slot, &tensors[slot]));
        nw_tensor found;
        for (int slot = 0; slot < COUNT; slot++) {
            assert_ok(nw_spill_file_get(&spill_file, slot, &found));
            assert_memory_equal(found.values, tensors[slot].values, nw_layout_memory_bytes(&layouts[slot]));
            nw_tensor_free(&found);
        }
        assert_ok(nw_spill_file_get(&spill_file, COUNT, &found));
        assert_int_equal(found.layout.rows, 0);
        nw_spill_file_close(&spill_file);
    }
    for (int slot = 0; slot < COUNT; slot++)
        nw_tensor_free(&tensors[slot]);
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(tensors_of_any_size_come_back)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
