#include "store/read_ahead.h"

#include <fcntl.h>
#include <pthread.h>
#include <sys/sendfile.h>
#include <unistd.h>

#include "base/memory.h"
#include "base/numbers.h"

enum { MOST_WAITING = 4096, PIECE_BYTES = 4 << 20, BUFFER_BYTES = 256 << 10, STACK_BYTES = 1 << 20 };

typedef struct {
    const char *path;
    int64_t offset, size;
} part;

struct nw_read_ahead {
    pthread_t thread;
    pthread_mutex_t lock;
    pthread_cond_t changed;
    bool ends;
    int64_t taken, added; /* parts so far; `waiting` is a ring */
    part waiting[MOST_WAITING];
    char buffer[BUFFER_BYTES];
};

/* Waits for the next piece, which is short enough that ending never waits long. False at the end. */
static bool take_piece(nw_read_ahead *reader, part *piece)
{
    pthread_mutex_lock(&reader->lock);
    while (!reader->ends && reader->taken == reader->added)
        pthread_cond_wait(&reader->changed, &reader->lock);
    const bool goes_on = !reader->ends;
    if (goes_on) {
        part *first = &reader->waiting[reader->taken % MOST_WAITING];
        *piece = (part){first->path, first->offset, nw_min(first->size, PIECE_BYTES)};
        first->offset += piece->size;
        first->size -= piece->size;
        reader->taken += first->size == 0;
    }
    pthread_mutex_unlock(&reader->lock);
    return goes_on;
}

/* Sending to /dev/null copies nothing, so what is already cached costs almost nothing. */
static void fetch(nw_read_ahead *reader, int file, int nowhere, part piece)
{
    for (int64_t got = 1; piece.size > 0 && got > 0; piece.offset += got, piece.size -= got) {
        got = sendfile(nowhere, file, &(off_t){piece.offset}, (size_t)piece.size);
        if (got < 0)
            got = pread(file, reader->buffer, (size_t)nw_min(piece.size, BUFFER_BYTES), piece.offset);
    }
}

static void *run(void *context)
{
    nw_read_ahead *reader = context;
    const int nowhere = open("/dev/null", O_WRONLY | O_CLOEXEC);
    const char *open_path = NULL;
    int file = -1;
    for (part piece; take_piece(reader, &piece);) {
        if (piece.path != open_path) {
            if (file >= 0)
                close(file);
            file = open(piece.path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
            open_path = piece.path;
        }
        if (file >= 0)
            fetch(reader, file, nowhere, piece);
    }
    if (file >= 0)
        close(file);
    if (nowhere >= 0)
        close(nowhere);
    return NULL;
}

static void release(nw_read_ahead *reader)
{
    pthread_cond_destroy(&reader->changed);
    pthread_mutex_destroy(&reader->lock);
    nw_free(reader);
}

nw_read_ahead *nw_read_ahead_start(void)
{
    nw_read_ahead *reader = nw_alloc(1, sizeof *reader);
    pthread_attr_t attributes;
    if (!reader || pthread_attr_init(&attributes) != 0) {
        nw_free(reader);
        return NULL;
    }
    pthread_mutex_init(&reader->lock, NULL);
    pthread_cond_init(&reader->changed, NULL);
    (void)pthread_attr_setstacksize(&attributes, STACK_BYTES);
    const bool runs = pthread_create(&reader->thread, &attributes, run, reader) == 0;
    (void)pthread_attr_destroy(&attributes);
    if (!runs)
        release(reader);
    return runs ? reader : NULL;
}

void nw_read_ahead_end(nw_read_ahead *reader)
{
    if (!reader)
        return;
    pthread_mutex_lock(&reader->lock);
    reader->ends = true;
    pthread_cond_signal(&reader->changed);
    pthread_mutex_unlock(&reader->lock);
    pthread_join(reader->thread, NULL);
    release(reader);
}

void nw_read_ahead_add(nw_read_ahead *reader, const char *path, int64_t offset, int64_t size)
{
    if (!reader || size <= 0)
        return;
    pthread_mutex_lock(&reader->lock);
    if (reader->added - reader->taken < MOST_WAITING)
        reader->waiting[reader->added++ % MOST_WAITING] = (part){path, offset, size};
    pthread_cond_signal(&reader->changed);
    pthread_mutex_unlock(&reader->lock);
}
