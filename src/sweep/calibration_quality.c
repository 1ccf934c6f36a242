#include "sweep/calibration_quality.h"

#include <stdlib.h>

#include "base/hash.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/numbers.h"

/* Prose has more distinct tokens than this even where every byte is one. A passage is long enough that prose
 * and code seldom repeat one. */
enum { FEWEST_DISTINCT_TOKENS = 20, PASSAGE_TOKENS = 32, SAMPLED_PASSAGES = 1 << 14 };
#define MOST_REPEATED_SHARE 0.4

/* Counts no further than FEWEST_DISTINCT_TOKENS. */
static int count_distinct_tokens(const int32_t *ids, int64_t count)
{
    int32_t seen[FEWEST_DISTINCT_TOKENS];
    int distinct = 0;
    for (int64_t at = 0; at < count && distinct < FEWEST_DISTINCT_TOKENS; at++) {
        int place = 0;
        while (place < distinct && seen[place] != ids[at])
            place++;
        if (place == distinct)
            seen[distinct++] = ids[at];
    }
    return distinct;
}

/* The share of the passages, one from each token on, that have occurred before. A long text is sampled by the
 * passages' hashes, so that all copies of one are taken or none. */
static nw_status find_repeated_share(const int32_t *ids, int64_t count, double *share)
{
    enum { SLOTS = 4 * SAMPLED_PASSAGES };
    const int64_t passages = count - PASSAGE_TOKENS + 1;
    *share = 0;
    if (passages < 1)
        return NW_OK;
    uint64_t *seen = nw_alloc(SLOTS, sizeof *seen);
    if (!seen)
        return NW_FAILED;
    const uint64_t stride = (uint64_t)nw_ceil_div(passages, SAMPLED_PASSAGES);
    int64_t distinct = 0;
    for (int64_t at = 0; at < passages && distinct < SLOTS / 2; at++) {
        const uint64_t hash = nw_hash(ids + at, PASSAGE_TOKENS * sizeof *ids, 0);
        if (hash % stride != 0)
            continue;
        uint64_t slot = (hash >> 32) % SLOTS;
        while (seen[slot] && seen[slot] != hash)
            slot = (slot + 1) % SLOTS;
        distinct += !seen[slot];
        seen[slot] = hash;
    }
    nw_free(seen);
    *share = 1 - (double)distinct * (double)stride / (double)passages;
    return NW_OK;
}

nw_status nw_judge_calibration(const int32_t *ids, int64_t count, int64_t columns)
{
    const int distinct = count_distinct_tokens(ids, count);
    double repeated = 0;
    NW_TRY(find_repeated_share(ids, count, &repeated));
    if (distinct < FEWEST_DISTINCT_TOKENS)
        nw_warn("the calibration has only %d distinct token%s, so the result will be much worse than its "
                "relative error suggests; give varied text",
                distinct, distinct == 1 ? "" : "s");
    if (repeated > MOST_REPEATED_SHARE)
        nw_warn("about %.0f%% of the calibration windows' text is repeated, which teaches nothing new; give "
                "varied text",
                100 * repeated);
    if (count < columns)
        nw_warn("the calibration has %lld tokens, fewer than the %lld columns of the widest matrix, so the "
                "result "
                "will fit this text and little else; raise --samples or --seq-len",
                (long long)count, (long long)columns);
    return NW_OK;
}
