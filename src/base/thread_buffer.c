#include "base/thread_buffer.h"

#include <pthread.h>
#include <stdbool.h>
#include <stdlib.h>

/* Thread-local storage would not do, since it is carved out of each thread's stack. */
static pthread_key_t key;
static bool has_key;
static _Alignas(64) char spare[NW_THREAD_BUFFER_BYTES];
static pthread_mutex_t spare_mutex = PTHREAD_MUTEX_INITIALIZER;

static void make_key(void)
{
    has_key = pthread_key_create(&key, free) == 0;
}

void *nw_thread_buffer_take(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, make_key);
    void *buffer = has_key ? pthread_getspecific(key) : NULL;
    if (buffer)
        return buffer;
    buffer = has_key ? aligned_alloc(64, NW_THREAD_BUFFER_BYTES) : NULL;
    if (buffer && pthread_setspecific(key, buffer) == 0)
        return buffer;
    free(buffer);
    pthread_mutex_lock(&spare_mutex);
    return spare;
}

void nw_thread_buffer_give_back(const void *buffer)
{
    if (buffer == spare)
        pthread_mutex_unlock(&spare_mutex);
}
