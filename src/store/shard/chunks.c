/* Arrays to and from zstd frames, a batch of chunks at a time. */
#include <omp.h>
#include <zstd.h>

#include "base/memory.h"
#include "base/numbers.h"
#include "store/shard/dataset.h"

enum { BATCH_CHUNKS_PER_THREAD = 2, MOST_THREADS = 16, ZSTD_CONTEXT_BYTES = 1 << 20 };

typedef struct {
    nw_pool pool;
    int threads;
    int64_t chunks, chunk_bytes, frame_capacity;
    uint8_t *plain;  /* [chunks, chunk_bytes] */
    uint8_t *frames; /* [chunks, frame_capacity] */
    int64_t *sizes;  /* [chunks], of the frames */
    bool *filtered;  /* [chunks] */
} batch;

static void set_up_batch(batch *work, int64_t chunk_bytes, int64_t chunks_wanted, int64_t threads)
{
    threads = nw_min(threads, MOST_THREADS);
    int64_t fitting =
        threads * BATCH_CHUNKS_PER_THREAD * NW_CHUNK_BYTES / nw_max(chunk_bytes, NW_CHUNK_BYTES);
    work->chunks = nw_min(nw_max(fitting, 1), chunks_wanted);
    work->threads = (int)nw_min(threads, work->chunks);
    work->chunk_bytes = chunk_bytes;
    work->frame_capacity = (int64_t)ZSTD_compressBound((size_t)chunk_bytes);
    work->plain = NW_NEW(&work->pool, uint8_t, work->chunks * chunk_bytes);
    work->frames = NW_NEW(&work->pool, uint8_t, work->chunks * work->frame_capacity);
    work->sizes = NW_NEW(&work->pool, int64_t, work->chunks);
    work->filtered = NW_NEW(&work->pool, bool, work->chunks);
}

int64_t nw_container_buffer_bytes(int threads)
{
    batch work = {.pool = NW_COUNTING_POOL};
    set_up_batch(&work, NW_CHUNK_BYTES, INT64_MAX, threads);
    return work.pool.bytes + (int64_t)work.threads * ZSTD_CONTEXT_BYTES;
}

static nw_status batch_alloc(batch *work, int64_t chunk_bytes, int64_t chunks_wanted)
{
    set_up_batch(work, chunk_bytes, chunks_wanted, omp_get_max_threads());
    return nw_pool_status(&work->pool);
}

static nw_status compress_batch(batch *work, int64_t count)
{
    int failures = 0;
#pragma omp parallel num_threads(work->threads) reduction(+ : failures)
    {
        ZSTD_CCtx *context = ZSTD_createCCtx();
        if (context) {
            ZSTD_CCtx_setParameter(context, ZSTD_c_compressionLevel, NW_ZSTD_LEVEL);
            ZSTD_CCtx_setParameter(context, ZSTD_c_checksumFlag, 1);
        }
#pragma omp for schedule(dynamic)
        for (int64_t i = 0; i < count; i++) {
            size_t size = 0;
            if (context)
                size = ZSTD_compress2(context, work->frames + i * work->frame_capacity,
                                      (size_t)work->frame_capacity, work->plain + i * work->chunk_bytes,
                                      (size_t)work->chunk_bytes);
            failures += size == 0 || ZSTD_isError(size);
            work->sizes[i] = (int64_t)size;
        }
        ZSTD_freeCCtx(context);
    }
    return failures ? nw_fail(NW_FAILED, "zstd ran out of memory") : NW_OK;
}

static nw_status write_chunks(const nw_dataset *dataset, batch *work, int64_t total, nw_array_supply *supply,
                              void *context)
{
    int64_t chunks = nw_ceil_div(total, dataset->chunk_bytes);
    NW_TRY(batch_alloc(work, dataset->chunk_bytes, chunks));
    for (int64_t first = 0; first < chunks; first += work->chunks) {
        int64_t count = nw_min(work->chunks, chunks - first);
        int64_t offset = first * work->chunk_bytes;
        int64_t size = nw_min(count * work->chunk_bytes, total - offset);
        NW_TRY(supply(context, offset, size, work->plain));
        memset(work->plain + size, 0, (size_t)(count * work->chunk_bytes - size));
        const bool is_plain = dataset->container->skips_zstd;
        NW_TRY(is_plain ? NW_OK : compress_batch(work, count));
        for (int64_t i = 0; i < count; i++)
            NW_TRY(is_plain ? nw_dataset_put_chunk(dataset, first + i, work->plain + i * work->chunk_bytes,
                                                   work->chunk_bytes)
                            : nw_dataset_put_chunk(dataset, first + i,
                                                   work->frames + i * work->frame_capacity, work->sizes[i]));
    }
    return NW_OK;
}

nw_status nw_container_write(nw_container *container, const nw_array *array, nw_array_supply *supply,
                             void *context)
{
    if (array->rows == 0)
        return NW_OK;
    nw_dataset dataset;
    batch work = {0};
    nw_status status = nw_dataset_create(container, array, &dataset);
    if (status == NW_OK)
        status = write_chunks(&dataset, &work, nw_array_bytes(array), supply, context);
    nw_pool_free(&work.pool);
    container->array_bytes += nw_array_bytes(array);
    return nw_dataset_close(&dataset, status);
}

static bool expand_chunk(const batch *work, int64_t index, uint8_t *plain)
{
    const uint8_t *frame = work->frames + index * work->frame_capacity;
    size_t size = (size_t)work->sizes[index];
    size_t expected = (size_t)work->chunk_bytes;
    if (work->filtered[index])
        return ZSTD_getFrameContentSize(frame, size) == expected &&
               ZSTD_decompress(plain, expected, frame, size) == expected;
    if (size == expected)
        memcpy(plain, frame, size);
    return size == expected;
}

static nw_status read_chunks(const nw_dataset *dataset, batch *work, int64_t offset, int64_t size,
                             uint8_t *out)
{
    const int64_t chunk_bytes = dataset->chunk_bytes;
    const int64_t end_chunk = nw_ceil_div(offset + size, chunk_bytes);
    NW_TRY(batch_alloc(work, chunk_bytes, end_chunk - offset / chunk_bytes));
    for (int64_t first = offset / chunk_bytes; first < end_chunk; first += work->chunks) {
        int64_t count = nw_min(work->chunks, end_chunk - first);
        for (int64_t i = 0; i < count; i++)
            NW_TRY(nw_dataset_get_chunk(dataset, first + i, work->frames + i * work->frame_capacity,
                                        work->frame_capacity, &work->sizes[i], &work->filtered[i]));
        int failures = 0;
#pragma omp parallel for num_threads(work->threads) schedule(dynamic) reduction(+ : failures)
        for (int64_t i = 0; i < count; i++) {
            int64_t start = (first + i) * chunk_bytes;
            int64_t from = nw_max(start, offset);
            int64_t wanted = nw_min(start + chunk_bytes, offset + size) - from;
            uint8_t *plain = wanted == chunk_bytes ? out + (from - offset) : work->plain + i * chunk_bytes;
            failures += !expand_chunk(work, i, plain);
            if (wanted < chunk_bytes)
                memcpy(out + (from - offset), plain + (from - start), (size_t)wanted);
        }
        if (failures)
            return nw_dataset_refuse(dataset, "has a chunk that is damaged or of the wrong size");
    }
    return NW_OK;
}

nw_status nw_container_read(nw_container *container, const nw_array *array, int64_t offset, int64_t size,
                            void *bytes)
{
    if (size == 0)
        return NW_OK;
    nw_dataset dataset;
    batch work = {0};
    nw_status status = nw_dataset_open(container, array, &dataset);
    if (status == NW_OK)
        status = read_chunks(&dataset, &work, offset, size, bytes);
    nw_pool_free(&work.pool);
    return nw_dataset_close(&dataset, status);
}
