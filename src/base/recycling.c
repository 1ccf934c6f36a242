#include "base/recycling.h"

/* For aligning each buffer. */
enum { SLACK = 4096 };

/* The sanitizer watches the bounds of separate allocations only. */
#if defined(__SANITIZE_ADDRESS__)
enum { RECYCLES = false };
#else
enum { RECYCLES = true };
#endif

static _Thread_local struct {
    int depth;
    bool is_lent;
    char *memory;
    int64_t size;
} held;

static void release(void)
{
    nw_free(held.memory);
    held.memory = NULL;
    held.size = 0;
}

void nw_begin_recycling(void)
{
    held.depth++;
}

void nw_end_recycling(void)
{
    if (--held.depth == 0)
        release();
}

nw_pool nw_recycled_pool(int64_t bytes)
{
    if (!RECYCLES || held.depth == 0 || held.is_lent || bytes > INT64_MAX / 2)
        return (nw_pool){0};
    if (bytes + SLACK > held.size) {
        release();
        held.memory = nw_alloc(bytes + SLACK, 1);
        if (!held.memory)
            return (nw_pool){.failed = true};
        held.size = bytes + SLACK;
    }
    held.is_lent = true;
    return (nw_pool){.room = held.memory, .room_end = held.memory + held.size};
}

void nw_recycled_pool_free(nw_pool *pool)
{
    if (pool->room)
        held.is_lent = false;
    pool->room = pool->room_end = NULL;
    nw_pool_free(pool);
}
