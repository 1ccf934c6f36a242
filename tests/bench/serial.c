/* Preloaded by bench_threads.py, under GCC's OpenMP. At exit it prints a JSON list on stderr, with for each
 * parallel region: its address, the main thread's CPU time inside it and outside any region just before it,
 * and the harmonic mean of its units of work, by time, if its schedule is dynamic. Serial time before the
 * region at the address $FIRST_REGION first runs goes to the list's first entry, like that at the end. */
#include <dlfcn.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&(name)))dlsym(RTLD_NEXT, #name))

enum { MOST_REGIONS = 512 };

typedef struct {
    void (*body)(void *);
    double inside, before, weighted_inverse_units;
} region;

static region regions[MOST_REGIONS];
static double last_end, opening;
static bool has_opened;
static _Thread_local long units;
static _Thread_local int depth;

static double thread_seconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

static double enter(void)
{
    if (depth++ == 0)
        units = 0;
    return depth == 1 ? thread_seconds() : 0;
}

static long address_of(void (*body)(void *))
{
    Dl_info place;
    dladdr((void *)body, &place);
    return (long)((char *)body - (char *)place.dli_fbase);
}

/* A region of one thread is serial. */
static void leave(void (*body)(void *), unsigned threads, double start)
{
    if (--depth > 0 || threads == 1 || gettid() != getpid())
        return;
    region *own = regions;
    while (own->body && own->body != body && own + 1 < regions + MOST_REGIONS)
        own++;
    own->body = body;
    *(has_opened ? &own->before : &opening) += start - last_end;
    has_opened = has_opened || address_of(body) == strtol(getenv("FIRST_REGION"), NULL, 10);
    last_end = thread_seconds();
    own->inside += last_end - start;
    own->weighted_inverse_units += units > 0 ? (last_end - start) / (double)units : 0;
}

/* NOLINTBEGIN(readability-identifier-naming) */
void GOMP_parallel(void (*body)(void *), void *data, unsigned threads, unsigned flags)
{
    const double start = enter();
    REAL(GOMP_parallel)(body, data, threads, flags);
    leave(body, threads, start);
}

bool GOMP_loop_nonmonotonic_dynamic_start(long first, long end, long step, long chunk, long *own_first,
                                          long *own_end)
{
    units = (end - first + step * chunk - 1) / (step * chunk);
    return REAL(GOMP_loop_nonmonotonic_dynamic_start)(first, end, step, chunk, own_first, own_end);
}
/* NOLINTEND(readability-identifier-naming) */

__attribute__((destructor)) static void report(void)
{
    fprintf(stderr, "[[0, 0, %g, 0]", opening + thread_seconds() - last_end);
    for (const region *each = regions; each < regions + MOST_REGIONS && each->body; each++) {
        fprintf(stderr, ", [%ld, %g, %g, %g]", address_of(each->body), each->inside, each->before,
                each->weighted_inverse_units > 0 ? each->inside / each->weighted_inverse_units : 0);
    }
    fputs("]\n", stderr);
}
