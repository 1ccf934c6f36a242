#include "base/memory.h"

#include <malloc.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include "base/log.h"
#include "base/numbers.h"

enum { ALIGNMENT = 64, HUGE_PAGE = 2 << 20, HUGE_FROM = 2 * HUGE_PAGE };

/* The sanitizer watches the bounds of malloc's memory only. */
#if defined(__SANITIZE_ADDRESS__)
#include <sanitizer/asan_interface.h>
#define MAPPED_FROM INT64_MAX
#else
#define ASAN_POISON_MEMORY_REGION(start, size) ((void)0)
#define MAPPED_FROM (256 << 10)
#endif

/* Lies in the ALIGNMENT bytes before what the caller sees. */
typedef struct {
    int64_t size;
    void *older;  /* in a pool */
    int64_t lead; /* of shared memory: the private page before it, which ends in this header */
} header;

static header *header_of(void *memory)
{
    return (header *)((char *)memory - ALIGNMENT);
}

static void *zeroed_bytes(int64_t size)
{
    void *start = NULL;
    if (size < MAPPED_FROM)
        return posix_memalign(&start, ALIGNMENT, (size_t)size) == 0 ? memset(start, 0, (size_t)size) : NULL;
    start = mmap(NULL, (size_t)size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (start == MAP_FAILED)
        return NULL;
    if (size >= HUGE_FROM)
        (void)madvise(start, (size_t)size, MADV_HUGEPAGE);
    return start;
}

void *nw_alloc(int64_t count, size_t element_size)
{
    int64_t size = 0;
    if (count < 0 || __builtin_mul_overflow(count, element_size, &size) || size > INT64_MAX / 2) {
        nw_set_message("cannot allocate %lld items of %zu bytes", (long long)count, element_size);
        return NULL;
    }
    header *start = zeroed_bytes(ALIGNMENT + size + NW_READ_SLACK);
    if (!start) {
        nw_set_message("out of memory: cannot allocate %s", nw_bytes_text(size).text);
        return NULL;
    }
    start->size = ALIGNMENT + size + NW_READ_SLACK;
    ASAN_POISON_MEMORY_REGION((char *)start + ALIGNMENT + size, NW_READ_SLACK);
    return (char *)start + ALIGNMENT;
}

/* Addresses for `size` bytes, of which those after `lead` start at a huge page if there are enough for some.
 * Only then can a shared file's pages be huge. */
static char *reserve(int64_t lead, int64_t size)
{
    const int64_t spare = size >= HUGE_FROM ? HUGE_PAGE : 0, kept = nw_round_up(size, lead);
    char *start = mmap(NULL, (size_t)(kept + spare), PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (start == MAP_FAILED)
        return NULL;
    const int64_t skipped = spare ? (int64_t)(-(uintptr_t)(start + lead) % HUGE_PAGE) : 0;
    if (skipped > 0)
        munmap(start, (size_t)skipped);
    if (spare > skipped)
        munmap(start + skipped + kept, (size_t)(spare - skipped));
    return start + skipped;
}

void *nw_map_shared(int descriptor, int64_t size)
{
    const int64_t lead = sysconf(_SC_PAGESIZE), total = lead + size + NW_READ_SLACK;
    char *start = reserve(lead, total);
    if (start && mmap(start + lead, (size_t)(total - lead), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_FIXED,
                      descriptor, 0) != MAP_FAILED) {
        if (total >= HUGE_FROM)
            (void)madvise(start + lead, (size_t)(total - lead), MADV_HUGEPAGE);
        *header_of(start + lead) = (header){.size = total, .lead = lead};
        return start + lead;
    }
    if (start)
        munmap(start, (size_t)total);
    nw_set_message("out of memory: cannot map %s", nw_bytes_text(size).text);
    return NULL;
}

void nw_free(void *memory)
{
    if (!memory)
        return;
    header *start = header_of(memory);
    if (start->lead)
        munmap((char *)memory - start->lead, (size_t)start->size);
    else if (start->size < MAPPED_FROM)
        free(start);
    else
        munmap(start, (size_t)start->size);
}

/* False if the pool only counts. */
static bool count_in(nw_pool *pool, int64_t count, size_t element_size)
{
    int64_t size = 0;
    if (__builtin_mul_overflow(count, element_size, &size) ||
        __builtin_add_overflow(pool->bytes, size, &pool->bytes))
        pool->bytes = INT64_MAX;
    return !pool->only_counts;
}

static void *adopt(nw_pool *pool, void *memory)
{
    if (!memory) {
        pool->failed = true;
        return NULL;
    }
    header_of(memory)->older = pool->newest;
    pool->newest = memory;
    return memory;
}

void *nw_pool_alloc(nw_pool *pool, int64_t count, size_t element_size)
{
    if (!count_in(pool, count, element_size))
        return NULL;
    if (pool->room && count >= 0 && pool->bytes < INT64_MAX / 2) {
        const int64_t size = nw_round_up(count * (int64_t)element_size, ALIGNMENT);
        if (size <= pool->room_end - pool->room) {
            char *memory = pool->room;
            pool->room += size;
            return memory;
        }
    }
    return adopt(pool, pool->failed ? NULL : nw_alloc(count, element_size));
}

void *nw_pool_alloc_shared(nw_pool *pool, int64_t count, size_t element_size)
{
    if (!pool->share)
        return nw_pool_alloc(pool, count, element_size);
    count_in(pool, count, element_size);
    return adopt(pool, pool->share(pool->share_context, count * (int64_t)element_size));
}

void *nw_pool_copy(nw_pool *pool, const void *value, size_t size)
{
    void *copy = nw_pool_alloc(pool, 1, size);
    return copy ? memcpy(copy, value, size) : NULL;
}

void nw_pool_free(nw_pool *pool)
{
    while (pool->newest) {
        void *older = header_of(pool->newest)->older;
        nw_free(pool->newest);
        pool->newest = older;
    }
    pool->bytes = 0;
    pool->failed = false;
}

void nw_copy_threaded(void *to, const void *from, int64_t size)
{
    enum { PIECE = 1 << 20 };
    if (size <= PIECE) {
        memcpy(to, from, (size_t)size);
        return;
    }
#pragma omp parallel for schedule(static)
    for (int64_t done = 0; done < size; done += PIECE)
        memcpy((char *)to + done, (const char *)from + done,
               (size_t)(size - done < PIECE ? size - done : PIECE));
}

void nw_release_free_memory(void)
{
#if defined(__GLIBC__)
    malloc_trim(0);
#endif
}

/* A number of /proc/self/status, or 0. */
static int64_t own_status(const char *label)
{
    int64_t value = 0;
    FILE *status = fopen("/proc/self/status", "re");
    char line[256];
    while (status && fgets(line, sizeof line, status))
        if (strncmp(line, label, strlen(label)) == 0)
            value = strtoll(line + strlen(label), NULL, 10);
    if (status)
        (void)fclose(status);
    return value;
}

/* `label` names the size that the limit applies to. */
static int64_t room_under(int resource, const char *label, int threads)
{
    struct rlimit limit;
    if (getrlimit(resource, &limit) != 0 || limit.rlim_cur > INT64_MAX / 2)
        return INT64_MAX;
    size_t stack = 0;
    pthread_attr_t defaults;
    if (pthread_attr_init(&defaults) == 0) {
        (void)pthread_attr_getstacksize(&defaults, &stack);
        (void)pthread_attr_destroy(&defaults);
    }
    const int64_t reserved = 1024 * nw_max(own_status(label) - own_status("VmRSS:"), 0) +
                             nw_max(threads - own_status("Threads:"), 0) * (int64_t)stack;
    return nw_max((int64_t)limit.rlim_cur - reserved, 0);
}

int64_t nw_address_space_room(int threads)
{
    return nw_min(room_under(RLIMIT_AS, "VmSize:", threads), room_under(RLIMIT_DATA, "VmData:", threads));
}

void nw_spare_address_space(void)
{
#if defined(__GLIBC__)
    if (nw_address_space_room(1) < INT64_MAX)
        mallopt(M_ARENA_MAX, 1);
#endif
}

int64_t nw_peak_resident_bytes(void)
{
    /* getrusage also counts what the parent held when it forked us, so it is only the fallback. */
    int64_t kib = own_status("VmHWM:");
    struct rusage usage;
    if (kib == 0 && getrusage(RUSAGE_SELF, &usage) == 0)
        kib = usage.ru_maxrss;
    return kib * 1024;
}
