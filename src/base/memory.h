/* Allocation. Memory is zeroed and 64-byte aligned, and large pieces go back to the system when freed,
 * which keeps the resident size predictable. */
#pragma once

#include "base/status.h"

/* Readable bytes past every allocation. They are for BLIS, whose micro-kernels load ahead of their operands.
 */
enum { NW_READ_SLACK = 512 };

/* NULL, with the message set, if the size is negative, overflows or cannot be had. Free with nw_free. */
void *nw_alloc(int64_t count, size_t element_size);
void nw_free(void *memory);

/* Like nw_alloc, for a file in memory of `size` + NW_READ_SLACK bytes that other processes map too. */
void *nw_map_shared(int descriptor, int64_t size);

/* Allocations that end together. Start from {0}, take what is needed, check nw_pool_status once.
 * Not thread-safe.
 *
 * A pool that starts from NW_COUNTING_POOL only adds up `bytes`: it gives NULL for everything, never fails
 * and needs no freeing. So the function that lays out a job's buffers also tells `plan` their size, as long
 * as it only stores the pointers. */
typedef struct {
    void *newest;
    int64_t bytes; /* asked for since the pool was last freed */
    bool failed, only_counts;
    /* NULL, or gives memory that a node's ranks hold once between them. See nw_pool_alloc_shared. */
    void *(*share)(void *context, int64_t size);
    void *share_context;
    /* NULL, or borrowed memory that is handed out first, as it is. See base/recycling.h. */
    char *room, *room_end;
} nw_pool;

#define NW_COUNTING_POOL ((nw_pool){.only_counts = true})

void *nw_pool_alloc(nw_pool *pool, int64_t count, size_t element_size);
/* The same through the pool's `share`, if it has one, which makes the call collective. */
void *nw_pool_alloc_shared(nw_pool *pool, int64_t count, size_t element_size);
/* A copy of `size` bytes, such as a struct of pointers into the pool. */
void *nw_pool_copy(nw_pool *pool, const void *value, size_t size);
void nw_pool_free(nw_pool *pool);

static inline nw_status nw_pool_status(const nw_pool *pool)
{
    return pool->failed ? NW_FAILED : NW_OK;
}

#define NW_NEW(pool, type, count) ((type *)nw_pool_alloc((pool), (count), sizeof(type)))

/* memcpy, over all OpenMP threads if it is long. So fresh pages are spread over the threads' NUMA nodes. */
void nw_copy_threaded(void *to, const void *from, int64_t size);

/* Returns to the system the holes that libraries have left in malloc's memory, which would stay resident. */
void nw_release_free_memory(void);

/* Under `ulimit -v` or `ulimit -d`, the resident size that this process can reach with `threads` threads in
 * all, each of which reserves a stack. INT64_MAX without such a limit. */
int64_t nw_address_space_room(int threads);
/* Under such a limit, keeps malloc from reserving 64 MiB for each thread. For the program's start. */
void nw_spare_address_space(void);

/* This process's largest resident size so far. */
int64_t nw_peak_resident_bytes(void);
