/* Preloaded by bench_threads.py, under GCC's OpenMP. At exit it prints a JSON list on stderr, with for each
 * pair of parallel regions that ran one after the other: their addresses, the main thread's CPU time inside
 * the second and between the two, and the harmonic mean of the second's units of work, by time, if its
 * schedule is dynamic. The start and the end count as regions at address 0. */
#include <dlfcn.h>
#include <stdbool.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&(name)))dlsym(RTLD_NEXT, #name))

enum { MOST_REGIONS = 4096 };

typedef struct {
    void (*earlier)(void *), (*body)(void *);
    double inside, before, weighted_inverse_units;
} region;

static region regions[MOST_REGIONS];
static double last_end;
static void (*last_body)(void *);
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
    if (!body)
        return 0;
    dladdr((void *)body, &place);
    return (long)((char *)body - (char *)place.dli_fbase);
}

/* A region of one thread is serial. */
static void leave(void (*body)(void *), unsigned threads, double start)
{
    if (--depth > 0 || threads == 1 || gettid() != getpid())
        return;
    region *own = regions;
    while (own->body && (own->body != body || own->earlier != last_body) && own + 1 < regions + MOST_REGIONS)
        own++;
    own->earlier = last_body;
    own->body = last_body = body;
    own->before += start - last_end;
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
    fprintf(stderr, "[[%ld, 0, 0, %g, 0]", address_of(last_body), thread_seconds() - last_end);
    for (const region *each = regions; each < regions + MOST_REGIONS && each->body; each++) {
        fprintf(stderr, ", [%ld, %ld, %g, %g, %g]", address_of(each->earlier), address_of(each->body),
                each->inside, each->before,
                each->weighted_inverse_units > 0 ? each->inside / each->weighted_inverse_units : 0);
    }
    fputs("]\n", stderr);
}
