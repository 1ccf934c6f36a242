/* Products of rounded panels through oneDNN, which has AMX where the CPU does. They are exact, so the bits
 * are those of our own tiles, which take over whenever a call here gives NULL. Private to src/kernels. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Outside any parallel region. Whether oneDNN is to make the products. The first call on a CPU with AMX times
 * both ways, unless NOWAG_AMX is on or off. */
bool nw_amx_pays(void);

/* Overrules that. Without AMX, oneDNN makes the products with VNNI. */
void nw_amx_use(bool used);

/* What a thread holds for so many bytes of left panels; 0 unless oneDNN may be used. */
int64_t nw_amx_thread_bytes(int64_t left_bytes);

/* Inside a parallel region. Takes a copy of some left panels, which lasts until this thread's next. */
typedef struct nw_amx_left nw_amx_left;
nw_amx_left *nw_amx_hold(int64_t depth, const int8_t *left, int64_t panels);

/* [panels, NW_PANEL, NW_PANEL], as nw_integer_multiply would sum them, until the next call. `left` may be
 * NULL. */
const int32_t *nw_amx_multiply(nw_amx_left *left, const uint8_t *right, const int32_t *right_sums);
