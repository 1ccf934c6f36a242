/* A right panel is already in the order that oneDNN's tiles read, and its values fit a signed byte. The left
 * panels are copied into rows, and get the offset too, since oneDNN wants them unsigned. */
#include <math.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#if defined(__x86_64__)
#include <cpuid.h>
#endif

#include "base/log.h"
#include "kernels/dense/onednn.h"
#include "kernels/integer/amx.h"
#include "kernels/table.h"
#include "kernels/tier.h"

/* Deeper products of two offset values could overflow. */
enum { SQUARE = NW_PANEL * NW_PANEL, DEEPEST = 1 << 17, LIBRARY_THREAD_BYTES = 1 << 20 };

struct nw_amx_left {
    int64_t depth, panels;
    nw_matmul matmul;
    uint8_t *rows; /* [panels * NW_PANEL, depth]; NULL if oneDNN does not serve this shape */
    int32_t *sums;
};

static pthread_once_t key_made = PTHREAD_ONCE_INIT, chosen = PTHREAD_ONCE_INIT;
static pthread_key_t left_key;
static bool have_key, pays;

static void empty(nw_amx_left *held)
{
    nw_matmul_free(&held->matmul);
    nw_free(held->rows);
    nw_free(held->sums);
    *held = (nw_amx_left){0};
}

static void release(void *held)
{
    empty(held);
    free(held);
}

static void make_key(void)
{
    have_key = pthread_key_create(&left_key, release) == 0;
}

static nw_amx_left *my_left(void)
{
    pthread_once(&key_made, make_key);
    nw_amx_left *mine = have_key ? pthread_getspecific(left_key) : NULL;
    if (mine || !have_key)
        return mine;
    mine = calloc(1, sizeof *mine);
    if (mine && pthread_setspecific(left_key, mine) == 0)
        return mine;
    free(mine);
    return NULL;
}

static void reshape(nw_amx_left *held, int64_t depth, int64_t panels)
{
    const int64_t lanes = panels * NW_PANEL;
    const nw_matmul_operand operands[] = {{{lanes, depth}, dnnl_u8, dnnl_ab},
                                          {{depth, NW_PANEL}, dnnl_s8, dnnl_BA16a32b4a},
                                          {{lanes, NW_PANEL}, dnnl_s32, dnnl_ab}};
    empty(held);
    held->depth = depth;
    held->panels = panels;
    /* Its other implementations are slow, and pass the sums through f32. */
    if (depth > DEEPEST || !nw_matmul_create(&held->matmul, operands) ||
        strncmp(held->matmul.implementation, "brg", 3) != 0)
        return;
    held->sums = nw_alloc(panels * SQUARE, sizeof *held->sums);
    held->rows = held->sums ? nw_alloc(lanes * depth, 1) : NULL;
}

nw_amx_left *nw_amx_hold(int64_t depth, const int8_t *left, int64_t panels)
{
    nw_amx_left *held = my_left();
    if (held && (held->depth != depth || held->panels != panels))
        reshape(held, depth, panels);
    if (!held || !held->rows)
        return NULL;
    for (int64_t first = 0; first < panels * NW_PANEL * depth; first += NW_PANEL * depth) {
        uint8_t *rows = held->rows + first;
        /* Four steps of depth move as one float. */
        nw_dense()->transpose(depth / 4, NW_PANEL, (const void *)(left + first), NW_PANEL, (void *)rows,
                              depth / 4);
#pragma omp simd
        for (int64_t at = 0; at < NW_PANEL * depth; at++)
            rows[at] += NW_INTEGER_OFFSET;
    }
    return held;
}

const int32_t *nw_amx_multiply(nw_amx_left *left, const uint8_t *right, const int32_t *right_sums)
{
    if (!left || !nw_matmul_run(&left->matmul, left->rows, right, left->sums))
        return NULL;
    uint32_t excess[NW_PANEL];
    for (int j = 0; j < NW_PANEL; j++)
        excess[j] = NW_INTEGER_OFFSET * ((uint32_t)right_sums[j] + NW_INTEGER_OFFSET * (uint32_t)left->depth);
    for (int32_t *row = left->sums; row < left->sums + left->panels * SQUARE; row += NW_PANEL)
#pragma omp simd
        for (int j = 0; j < NW_PANEL; j++)
            row[j] = (int32_t)((uint32_t)row[j] - excess[j]);
    return left->sums;
}

static bool cpu_has_amx(void)
{
#if defined(__x86_64__)
    unsigned eax = 0, ebx = 0, ecx = 0, edx = 0;
    const unsigned amx_int8 = 1U << 25;
    return __get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) && (edx & amx_int8);
#else
    return false;
#endif
}

static bool is_set_to(const char *value)
{
    const char *setting = getenv("NOWAG_AMX");
    return setting && strcasecmp(setting, value) == 0;
}

enum { TRIAL_DEPTH = 4096, TRIAL_PANELS = 4, TRIAL_BYTES = TRIAL_DEPTH * NW_PANEL, TRIALS = 8 };

/* Whether oneDNN gives our sums, in clearly less time. The sums are beyond what f32 holds exactly. */
static bool wins_trial(int8_t *left, uint8_t *right)
{
    int32_t right_sums[NW_PANEL] = {0}, ours[TRIAL_PANELS * SQUARE];
    for (int64_t at = 0; at < (int64_t)TRIAL_PANELS * TRIAL_BYTES; at++)
        left[at] = (int8_t)(nw_random(1, (uint64_t)at) % (NW_LARGEST_INTEGER + 1));
    for (int64_t at = 0; at < TRIAL_BYTES; at++) {
        right[at] = (uint8_t)(NW_INTEGER_OFFSET + left[TRIAL_BYTES - 1 - at]);
        right_sums[at / 4 % NW_PANEL] += right[at] - NW_INTEGER_OFFSET;
    }
    nw_amx_left *held = nw_amx_hold(TRIAL_DEPTH, left, TRIAL_PANELS);
    double our_seconds = INFINITY, their_seconds = INFINITY;
    for (int trial = 0; trial < TRIALS; trial++) {
        const double start = nw_now();
        const int32_t *theirs = nw_amx_multiply(held, right, right_sums);
        const double middle = nw_now();
        memset(ours, 0, sizeof ours);
        for (int64_t panel = 0; panel < TRIAL_PANELS; panel++)
            nw_sum_rounded(TRIAL_DEPTH, (nw_left_panel){.values = left + panel * TRIAL_BYTES}, right,
                           ours + panel * SQUARE);
        our_seconds = fmin(our_seconds, nw_now() - middle);
        their_seconds = fmin(their_seconds, middle - start);
        if (!theirs || memcmp(theirs, ours, sizeof ours) != 0)
            return false;
    }
    return 1.2 * their_seconds < our_seconds;
}

static bool may_pay(void)
{
    return is_set_to("on") || (cpu_has_amx() && !is_set_to("off"));
}

static void choose(void)
{
    pays = may_pay();
    if (!pays || is_set_to("on"))
        return;
    int8_t *left = nw_alloc(TRIAL_PANELS + 1, TRIAL_BYTES);
#pragma omp parallel num_threads(1)
    pays = left && wins_trial(left, (uint8_t *)left + (int64_t)TRIAL_PANELS * TRIAL_BYTES);
    nw_free(left);
}

bool nw_amx_pays(void)
{
    if (!nw_tier_includes(nw_tier_current(), NW_TIER_AVX512))
        return false;
    pthread_once(&chosen, choose);
    return pays;
}

void nw_amx_use(bool used)
{
    pthread_once(&chosen, choose);
    pays = used;
}

int64_t nw_amx_thread_bytes(int64_t left_bytes)
{
    return may_pay() ? left_bytes + LIBRARY_THREAD_BYTES : 0;
}
