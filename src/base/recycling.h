/* Working memory that passes from one call to the next. A kernel that is called for every window would
 * otherwise have the system clear its buffers each time. All of it belongs to the calling thread. */
#pragma once

#include "base/memory.h"

/* Between these, which may nest, the thread holds on to the largest memory that a recycled pool has needed.
 */
void nw_begin_recycling(void);
void nw_end_recycling(void);

/* A pool for the few buffers that a counting pool found to take `bytes`. Their contents are undefined. It is
 * an ordinary pool outside those two calls, or while another is in use. */
nw_pool nw_recycled_pool(int64_t bytes);
void nw_recycled_pool_free(nw_pool *pool);
