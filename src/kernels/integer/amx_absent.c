/* A build without oneDNN. */
#include <stddef.h>

#include "kernels/integer/amx.h"

bool nw_amx_pays(void)
{
    return false;
}

void nw_amx_use(bool used)
{
    (void)used;
}

int64_t nw_amx_thread_bytes(int64_t left_bytes)
{
    (void)left_bytes;
    return 0;
}

nw_amx_left *nw_amx_hold(int64_t depth, const int8_t *left, int64_t panels)
{
    (void)depth, (void)left, (void)panels;
    return NULL;
}

const int32_t *nw_amx_multiply(nw_amx_left *left, const uint8_t *right, const int32_t *right_sums)
{
    (void)left, (void)right, (void)right_sums;
    return NULL;
}
