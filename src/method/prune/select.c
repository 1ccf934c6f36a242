#include "method/prune/select.h"

#include <math.h>
#include <omp.h>

#include "base/numbers.h"
#include "kernels/dense/rows.h"
#include "method/rows.h"

/* Scores that are not negative order like their bits, which a radix selection finds in two digits. */
enum { LOW_BITS = 16, BUCKETS = 1 << LOW_BITS };
typedef int32_t __attribute__((may_alias)) score_bits;

typedef struct {
    const nw_selection *selection;
    bool spare_groups;
    int32_t threshold; /* the bits of the least score kept; only its high digit while the low one is sought */
    uint32_t *counts;  /* [threads, BUCKETS] */
    int64_t *totals;   /* [BUCKETS]: the counts of all threads and ranks */
    int64_t *ties;     /* [rows]: scores equal to the threshold; then how many of them to keep */
    int64_t kept_in_row;
} selecting;

int64_t nw_removed_count(double fraction, int64_t count)
{
    return (int64_t)floor(fraction * (double)count * (1 + 0x1p-50));
}

/* A row's scratch: its scores, and a byte for each that says whether it is kept. */
static int64_t scratch_floats(const nw_layout *layout)
{
    return layout->columns + layout->columns / 4 + 4;
}

static uint8_t *flags_after(float *scores, const nw_layout *layout)
{
    return (uint8_t *)(scores + layout->columns);
}

static void pack_flags(const nw_selection *selection, int64_t row, uint8_t *flags)
{
    int64_t row_bytes = nw_mask_row_bytes(selection->layout);
    uint8_t *mask = selection->mask + row * row_bytes;
    memset(flags + selection->layout->columns, 0, 8);
    for (int64_t byte = 0; byte < row_bytes; byte++) {
        uint64_t eight;
        memcpy(&eight, flags + 8 * byte, sizeof eight);
        mask[byte] = (uint8_t)(eight * 0x0102040810204080ULL >> 56);
    }
}

static void flag_best_of_groups(const nw_layout *layout, const float *scores, uint8_t *flags)
{
    int64_t groups = layout->columns / layout->group, whole = groups * layout->group;
    nw_flag_best(groups, layout->group, layout->keep, scores, flags);
    int64_t rest = layout->columns - whole;
    nw_flag_best(1, (int)rest, (int)nw_ceil_div(rest * layout->keep, layout->group), scores + whole,
                 flags + whole);
}

static const score_bits *scores_of(const selecting *work, int64_t row, float *scores)
{
    const nw_layout *layout = work->selection->layout;
    work->selection->score_row(work->selection->context, row, scores);
    if (work->spare_groups) {
        uint8_t *flags = flags_after(scores, layout);
        flag_best_of_groups(layout, scores, flags);
        score_bits *bits = (score_bits *)scores;
        for (int64_t j = 0, columns = layout->columns; j < columns; j++)
            bits[j] |= -(int32_t)flags[j] & INT32_MAX;
    }
    return (const score_bits *)scores;
}

static void count_high_digits(void *context, int64_t row, float *scratch)
{
    const selecting *work = context;
    const score_bits *bits = scores_of(work, row, scratch);
    uint32_t *counts = work->counts + (int64_t)omp_get_thread_num() * BUCKETS;
    for (int64_t j = 0, columns = work->selection->layout->columns; j < columns; j++)
        counts[(uint32_t)bits[j] >> LOW_BITS]++;
}

static void count_low_digits(void *context, int64_t row, float *scratch)
{
    const selecting *work = context;
    const score_bits *bits = scores_of(work, row, scratch);
    uint32_t *counts = work->counts + (int64_t)omp_get_thread_num() * BUCKETS,
             high = (uint32_t)work->threshold;
    for (int64_t j = 0, columns = work->selection->layout->columns; j < columns; j++)
        if ((uint32_t)bits[j] - high < BUCKETS)
            counts[(uint32_t)bits[j] - high]++;
}

/* Finds the digit that holds the *wanted-th best score, and leaves in *wanted its place within that digit. */
static int32_t find_digit(nw_cluster *cluster, uint32_t *counts, int64_t *totals, int64_t *wanted)
{
    int threads = omp_get_max_threads();
    memset(totals, 0, BUCKETS * sizeof *totals);
    for (int thread = 0; thread < threads; thread++)
        for (int digit = 0; digit < BUCKETS; digit++)
            totals[digit] += counts[(int64_t)thread * BUCKETS + digit];
    memset(counts, 0, (size_t)threads * BUCKETS * sizeof *counts);
    nw_cluster_sum(cluster, totals, BUCKETS);
    int32_t digit = BUCKETS - 1;
    for (; digit > 0 && totals[digit] < nw_max(*wanted, 1); digit--)
        *wanted -= totals[digit];
    return digit;
}

/* Flags the scores above the threshold and the first `ties_kept` equal to it. Returns how many are equal. */
static int64_t flag_by_threshold(const score_bits *restrict bits, int64_t count, int32_t threshold,
                                 int64_t ties_kept, uint8_t *restrict flags)
{
    int32_t ties = 0;
    for (int64_t j = 0; j < count; j++) {
        flags[j] = bits[j] > threshold;
        ties += bits[j] == threshold;
    }
    for (int64_t j = 0; j < count && ties_kept > 0; j++)
        if (bits[j] == threshold) {
            flags[j] = 1;
            ties_kept--;
        }
    return ties;
}

static void mask_row(void *context, int64_t row, float *scratch)
{
    const selecting *work = context;
    const nw_layout *layout = work->selection->layout;
    uint8_t *flags = flags_after(scratch, layout);
    work->ties[row] = flag_by_threshold(scores_of(work, row, scratch), layout->columns, work->threshold,
                                        work->ties[row], flags);
    pack_flags(work->selection, row, flags);
}

static void mask_row_if_tied(void *context, int64_t row, float *scratch)
{
    if (((const selecting *)context)->ties[row] > 0)
        mask_row(context, row, scratch);
}

static void set_up(selecting *work, nw_pool *pool, int64_t rows, int threads)
{
    work->totals = NW_NEW(pool, int64_t, BUCKETS);
    work->counts = NW_NEW(pool, uint32_t, (int64_t)threads * BUCKETS);
    work->ties = NW_NEW(pool, int64_t, rows);
}

int64_t nw_select_bytes(const nw_layout *layout, int threads)
{
    nw_pool counter = NW_COUNTING_POOL;
    set_up(&(selecting){0}, &counter, layout->rows, threads);
    return counter.bytes + nw_each_row_bytes(scratch_floats(layout), threads);
}

static nw_status select_overall(nw_cluster *cluster, selecting *work, int64_t wanted, nw_pool *pool)
{
    int64_t rows = work->selection->layout->rows, scratch = scratch_floats(work->selection->layout);
    set_up(work, pool, rows, omp_get_max_threads());
    NW_TRY(nw_agree_to_go_on(cluster, pool));

    NW_TRY(nw_each_row(cluster, rows, scratch, count_high_digits, work));
    work->threshold = find_digit(cluster, work->counts, work->totals, &wanted) << LOW_BITS;
    NW_TRY(nw_each_row(cluster, rows, scratch, count_low_digits, work));
    work->threshold |= find_digit(cluster, work->counts, work->totals, &wanted);

    NW_TRY(nw_each_row(cluster, rows, scratch, mask_row, work));
    nw_cluster_gather_shares(cluster, work->ties, rows, 1, sizeof *work->ties, true);
    for (int64_t row = 0; row < rows; row++) {
        work->ties[row] = nw_min(work->ties[row], wanted);
        wanted -= work->ties[row];
    }
    return nw_each_row(cluster, rows, scratch, mask_row_if_tied, work);
}

nw_status nw_select_overall(nw_cluster *cluster, const nw_selection *selection, int64_t kept,
                            bool spare_groups)
{
    selecting work = {.selection = selection, .spare_groups = spare_groups};
    nw_pool pool = {0};
    nw_status status = select_overall(cluster, &work, kept, &pool);
    nw_pool_free(&pool);
    return status;
}

static void mask_best_of_row(void *context, int64_t row, float *scratch)
{
    enum { DIGIT_BITS = 8, DIGITS = 1 << DIGIT_BITS };
    const selecting *work = context;
    const nw_layout *layout = work->selection->layout;
    const score_bits *bits = scores_of(work, row, scratch);
    uint32_t threshold = 0;
    int64_t wanted = work->kept_in_row;
    for (int shift = 32 - DIGIT_BITS; shift >= 0; shift -= DIGIT_BITS) {
        int32_t counts[DIGITS + 1] = {0}; /* the last takes the scores outside the digits found so far */
        for (int64_t j = 0; j < layout->columns; j++)
            counts[nw_min(((uint32_t)bits[j] - threshold) >> shift, DIGITS)]++;
        uint32_t digit = DIGITS - 1;
        for (; digit > 0 && counts[digit] < nw_max(wanted, 1); digit--)
            wanted -= counts[digit];
        threshold |= digit << shift;
    }
    uint8_t *flags = flags_after(scratch, layout);
    flag_by_threshold(bits, layout->columns, (int32_t)threshold, wanted, flags);
    pack_flags(work->selection, row, flags);
}

nw_status nw_select_in_rows(nw_cluster *cluster, const nw_selection *selection, int64_t kept)
{
    selecting work = {.selection = selection, .kept_in_row = kept};
    return nw_each_row(cluster, selection->layout->rows, scratch_floats(selection->layout), mask_best_of_row,
                       &work);
}

static void mask_best_of_groups(void *context, int64_t row, float *scratch)
{
    const selecting *work = context;
    uint8_t *flags = flags_after(scratch, work->selection->layout);
    scores_of(work, row, scratch);
    flag_best_of_groups(work->selection->layout, scratch, flags);
    pack_flags(work->selection, row, flags);
}

nw_status nw_select_in_groups(nw_cluster *cluster, const nw_selection *selection)
{
    selecting work = {.selection = selection};
    return nw_each_row(cluster, selection->layout->rows, scratch_floats(selection->layout),
                       mask_best_of_groups, &work);
}

int64_t nw_select_gathered_bytes(const nw_layout *layout)
{
    return ((NW_SELECT_GATHERS - 1) * (int64_t)BUCKETS + layout->rows) * (int64_t)sizeof(int64_t);
}
