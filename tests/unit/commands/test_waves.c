#include "../check.h"
#include "base/numbers.h"
#include "cost/waves.h"

enum { Q, K, V, O, GATE, UP, DOWN, MATRICES };

static void llama_block(double scale, double repeated, nw_matrix_work work[MATRICES])
{
    static const double sizes[MATRICES] = {8, 1, 1, 8, 28, 28, 28};
    for (int matrix = 0; matrix < MATRICES; matrix++)
        work[matrix] = (nw_matrix_work){true, true, scale * sizes[matrix], repeated};
}

static void two_ranks_take_equal_matrices_in_pairs(void **state)
{
    (void)state;
    nw_matrix_work work[MATRICES];
    llama_block(1, 0.1, work);
    static const int expected[][2] = {{GATE, UP}, {DOWN, DOWN}, {Q, O}, {K, V}};
    for (size_t i = 0; i < NW_COUNT(expected); i++) {
        nw_wave wave = nw_next_wave(work, MATRICES, 2, true);
        assert_int_equal(wave.count, 1 + (expected[i][0] != expected[i][1]));
        assert_int_equal(wave.matrices[0], expected[i][0]);
        assert_int_equal(wave.matrices[wave.count - 1], expected[i][1]);
    }
    assert_int_equal(nw_next_wave(work, MATRICES, 2, true).count, 0);
}

static void many_ranks_take_a_whole_block_at_once(void **state)
{
    (void)state;
    nw_matrix_work work[MATRICES];
    llama_block(1, 1, work);
    nw_wave wave = nw_next_wave(work, MATRICES, 102, true);
    assert_int_equal(wave.count, MATRICES);
    assert_in_range(wave.ranks[0], 27, 29);
}

static void long_matrices_stay_with_all_ranks(void **state)
{
    (void)state;
    nw_matrix_work work[MATRICES];
    llama_block(100, 1, work);
    assert_int_equal(nw_next_wave(work, MATRICES, 2, true).count, 1);
}

static void every_matrix_and_rank_is_used_once_and_nothing_is_slower(void **state)
{
    (void)state;
    for (uint64_t trial = 0; trial < 500; trial++) {
        nw_matrix_work work[MATRICES];
        int ranks = 1 + (int)(nw_random(trial, 99) % 20), left[MATRICES];
        double saved = 0;
        for (uint64_t matrix = 0; matrix < MATRICES; matrix++) {
            uint64_t bits = nw_random(trial, matrix);
            work[matrix] =
                (nw_matrix_work){bits % 5 != 0, bits % 7 != 0, (double)(bits % 31), (double)(bits % 3)};
            left[matrix] = work[matrix].waits;
            saved += left[matrix] * nw_work_seconds(&work[matrix], ranks);
        }
        for (nw_wave wave; (wave = nw_next_wave(work, MATRICES, ranks, trial % 4 != 0)).count > 0;) {
            int idle = ranks;
            for (int team = 0; team < wave.count; team++) {
                assert_true(wave.ranks[team] > 0);
                assert_true(wave.count == 1 || (trial % 4 != 0 && work[wave.matrices[team]].suits_team));
                idle -= wave.ranks[team];
                left[wave.matrices[team]]--;
            }
            assert_int_equal(idle, 0);
            saved -= wave.seconds;
        }
        for (int matrix = 0; matrix < MATRICES; matrix++)
            assert_int_equal(left[matrix], 0);
        assert_true(saved > -1e-9);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(two_ranks_take_equal_matrices_in_pairs),
        cmocka_unit_test(many_ranks_take_a_whole_block_at_once),
        cmocka_unit_test(long_matrices_stay_with_all_ranks),
        cmocka_unit_test(every_matrix_and_rank_is_used_once_and_nothing_is_slower),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
