#include "store/shard/dataset.h"

#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/file.h"
#include "base/numbers.h"
#include "store/manifest.h"

#if !H5_VERSION_GE(1, 10, 7) || (H5_VERSION_GE(1, 11, 0) && !H5_VERSION_GE(1, 12, 1))
#error "this HDF5 cannot turn off its file locks; use 1.10.7 or later, but not 1.12.0"
#endif

enum { ZSTD_FILTER = 32015 };

/* HDF5 wants a filter registered before a dataset may name it. Direct chunk I/O never runs it, and any other
 * route must fail rather than store bytes that are not zstd. */
static size_t refuse_filtering(unsigned flags, size_t value_count, const unsigned values[], size_t size,
                               size_t *capacity, void **bytes) // NOLINT(readability-non-const-parameter)
{
    (void)flags, (void)value_count, (void)values, (void)size, (void)capacity, (void)bytes;
    return 0;
}

static void start_library(void)
{
    static const H5Z_class2_t filter = {.version = H5Z_CLASS_T_VERS,
                                        .id = ZSTD_FILTER,
                                        .encoder_present = 1,
                                        .decoder_present = 1,
                                        .name = "zstd",
                                        .filter = refuse_filtering};
    /* HDF5's exit handler crashes on a file whose close once failed, as on a full disk. */
    H5dont_atexit();
    H5PLset_loading_state(0);
    if (H5Zfilter_avail(ZSTD_FILTER) <= 0)
        H5Zregister(&filter);
}

/* Error printing is set per thread, so every entry point calls this. */
static void enter_library(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, start_library);
    H5Eset_auto2(H5E_DEFAULT, NULL, NULL);
}

typedef struct {
    int system_error;
    char innermost[160];
} failure_cause;

static herr_t note_cause(unsigned depth, const H5E_error2_t *error, void *context)
{
    failure_cause *cause = context;
    const char *text = error->desc ? error->desc : "";
    const char *number = strstr(text, ", errno = ");
    if (number && cause->system_error == 0)
        cause->system_error = (int)strtol(number + strlen(", errno = "), NULL, 10);
    if (depth == 0)
        snprintf(cause->innermost, sizeof cause->innermost, "%s", text);
    return 0;
}

/* For the HDF5 call just made: the next one would clear its errors. */
static nw_status library_failure(const nw_container *container)
{
    failure_cause cause = {0, "HDF5 failed"};
    H5Ewalk2(H5E_DEFAULT, H5E_WALK_UPWARD, note_cause, &cause);
    H5Eclear2(H5E_DEFAULT);
    const char *why = cause.system_error ? strerror(cause.system_error) : cause.innermost;
    if (container->writing)
        return nw_fail(NW_FAILED, "cannot write %s: %s", container->path, why);
    return nw_fail(cause.system_error ? NW_FAILED : NW_BAD_INPUT, "cannot read %s: %s", container->path, why);
}

static void release(hid_t handle)
{
    if (handle >= 0)
        H5Idec_ref(handle);
}

static nw_status write_mark(const nw_container *container)
{
    const int32_t version = NW_SHARD_VERSION;
    hid_t space = H5Screate(H5S_SCALAR);
    hid_t mark = H5Acreate2(container->file, NW_SHARD_MARK, H5T_STD_I32LE, space, H5P_DEFAULT, H5P_DEFAULT);
    nw_status status =
        mark >= 0 && H5Awrite(mark, H5T_NATIVE_INT32, &version) >= 0 ? NW_OK : library_failure(container);
    release(mark);
    release(space);
    return status;
}

static nw_status start_container(const char *path, bool writing, nw_container **result)
{
    enter_library();
    *result = NULL;
    nw_container *container = malloc(sizeof *container);
    char *own_path = strdup(path);
    if (!container || !own_path) {
        free(container);
        free(own_path);
        return nw_fail(NW_FAILED, "out of memory");
    }
    *container = (nw_container){.path = own_path, .writing = writing};
    hid_t access = H5Pcreate(H5P_FILE_ACCESS);
    hid_t creation = H5Pcreate(H5P_FILE_CREATE);
    /* Many cluster file systems have no locks, and the store's claim already keeps other writers out. */
    H5Pset_file_locking(access, 0, 1);
    H5Pset_fapl_sec2(access); /* whatever HDF5_DRIVER says, since its handle is a descriptor */
    H5Pset_libver_bounds(access, H5F_LIBVER_V110, writing ? H5F_LIBVER_V110 : H5F_LIBVER_LATEST);
    H5Pset_obj_track_times(creation, 0);
    container->file =
        writing ? H5Fcreate(path, H5F_ACC_TRUNC, creation, access) : H5Fopen(path, H5F_ACC_RDONLY, access);
    nw_status status = container->file >= 0 ? NW_OK : library_failure(container);
    release(access);
    release(creation);
    if (status == NW_OK && writing)
        status = write_mark(container);
    if (status != NW_OK)
        return nw_container_close(container, status);
    *result = container;
    return NW_OK;
}

nw_status nw_container_create(const char *path, nw_container **container)
{
    return start_container(path, true, container);
}

void nw_container_skip_zstd(nw_container *container)
{
    container->skips_zstd = true;
}

nw_status nw_container_open(const char *path, nw_container **container)
{
    return start_container(path, false, container);
}

/* HDF5 never syncs, and writes its last bytes as it closes, so we keep a copy of the descriptor that wrote.
 */
static nw_status keep_descriptor(const nw_container *container, int *descriptor)
{
    void *handle = NULL;
    if (H5Fget_vfd_handle(container->file, H5P_DEFAULT, &handle) < 0)
        return library_failure(container);
    *descriptor = fcntl(*(int *)handle, F_DUPFD_CLOEXEC, 0);
    return *descriptor >= 0 ? NW_OK : nw_cannot_write(container->path);
}

/* Zeros shrink further than readers allow, so such a file is padded. */
static nw_status pad_and_sync(const nw_container *container, int descriptor)
{
    const int64_t least = nw_ceil_div(container->array_bytes, NW_MAX_EXPANSION);
    struct stat facts;
    if (fstat(descriptor, &facts) != 0 || (facts.st_size < least && ftruncate(descriptor, least) != 0))
        return nw_cannot_write(container->path);
    return nw_sync(descriptor, container->path);
}

nw_status nw_container_close(nw_container *container, nw_status status)
{
    if (!container)
        return status;
    enter_library();
    int descriptor = -1;
    if (status == NW_OK && container->writing)
        status = keep_descriptor(container, &descriptor);
    if (container->file >= 0 && H5Fclose(container->file) < 0 && status == NW_OK)
        status = library_failure(container);
    if (status == NW_OK && container->writing)
        status = pad_and_sync(container, descriptor);
    if (descriptor >= 0 && close(descriptor) != 0 && status == NW_OK)
        status = nw_cannot_write(container->path);
    H5Eclear2(H5E_DEFAULT);
    free(container->path);
    free(container);
    return status;
}

static hid_t element_type(int type)
{
    hid_t handle = H5Tcopy(type == NW_BYTES ? H5T_STD_U8LE : H5T_IEEE_F32LE);
    if (type == NW_F16 || type == NW_BF16) {
        size_t mantissa_bits = type == NW_F16 ? 10 : 7;
        H5Tset_fields(handle, 15, mantissa_bits, 15 - mantissa_bits, 0, mantissa_bits);
        H5Tset_precision(handle, 16);
        H5Tset_size(handle, 2);
        H5Tset_ebias(handle, type == NW_F16 ? 15 : 127);
    }
    return handle;
}

static int64_t row_bytes(const nw_array *array)
{
    return nw_max(array->columns, 1) * (array->type == NW_BYTES ? 1 : nw_dtype_bytes((nw_dtype)array->type));
}

int64_t nw_array_bytes(const nw_array *array)
{
    return array->rows * row_bytes(array);
}

/* Equal chunks leave little padding in the last. */
static int64_t chunk_rows(const nw_array *array)
{
    return nw_ceil_div(array->rows, nw_ceil_div(array->rows, nw_max(NW_CHUNK_BYTES / row_bytes(array), 1)));
}

int64_t nw_array_file_bytes(const nw_array *array)
{
    /* HDF5's header and link, whose heap grows by doubling, and its index of the chunks. */
    enum { DATASET_BYTES = 450, CHUNK_BYTES = 24 };
    if (array->rows == 0)
        return 0;
    const int64_t chunks = nw_ceil_div(array->rows, chunk_rows(array));
    return DATASET_BYTES + 2 * (int64_t)strlen(array->owner) +
           chunks * (CHUNK_BYTES + chunk_rows(array) * row_bytes(array));
}

/* A slash would make the name a path through groups. */
static void start_dataset(const nw_container *container, const nw_array *array, nw_dataset *dataset)
{
    enter_library();
    *dataset = (nw_dataset){.container = container, .handle = -1};
    size_t length = 0;
    for (size_t i = 0; array->owner[i] && i < NW_MAX_NAME_BYTES; i++) {
        char letter = array->owner[i];
        length += (size_t)snprintf(dataset->name + length, sizeof dataset->name - length,
                                   letter == '/' || letter == '%' ? "%%%02X" : "%c", letter);
    }
    snprintf(dataset->name + length, sizeof dataset->name - length, ".%s", array->part);
}

nw_status nw_dataset_create(const nw_container *container, const nw_array *array, nw_dataset *dataset)
{
    start_dataset(container, array, dataset);
    dataset->chunk_rows = chunk_rows(array);
    dataset->chunk_bytes = dataset->chunk_rows * row_bytes(array);

    const int rank = array->columns ? 2 : 1;
    const hsize_t shape[] = {(hsize_t)array->rows, (hsize_t)array->columns};
    const hsize_t chunk[] = {(hsize_t)dataset->chunk_rows, (hsize_t)array->columns};
    const unsigned level = NW_ZSTD_LEVEL;
    hid_t type = element_type(array->type);
    hid_t space = H5Screate_simple(rank, shape, NULL);
    hid_t creation = H5Pcreate(H5P_DATASET_CREATE);
    if (H5Pset_chunk(creation, rank, chunk) >= 0 && H5Pset_obj_track_times(creation, 0) >= 0 &&
        H5Pset_filter(creation, ZSTD_FILTER, H5Z_FLAG_MANDATORY, 1, &level) >= 0)
        dataset->handle =
            H5Dcreate2(container->file, dataset->name, type, space, H5P_DEFAULT, creation, H5P_DEFAULT);
    nw_status status = dataset->handle >= 0 ? NW_OK : library_failure(container);
    release(creation);
    release(space);
    release(type);
    return status;
}

nw_status nw_dataset_refuse(const nw_dataset *dataset, const char *fault)
{
    return nw_fail(NW_BAD_INPUT, "%s: dataset %s %s; get a sound copy of the store", dataset->container->path,
                   dataset->name, fault);
}

/* For the HDF5 call just made, which fails in the same way for a bad file and for a failed read. */
static nw_status refuse_unless_unread(const nw_dataset *dataset, const char *fault)
{
    return library_failure(dataset->container) == NW_FAILED ? NW_FAILED : nw_dataset_refuse(dataset, fault);
}

static nw_status check_storage(nw_dataset *dataset, const nw_array *array, hid_t creation)
{
    if (H5Pget_external_count(creation) != 0)
        return nw_dataset_refuse(dataset, "uses external storage");
    if (H5Pget_layout(creation) != H5D_CHUNKED)
        return nw_dataset_refuse(dataset, "is virtual or not chunked");
    if (H5Pget_nfilters(creation) != 1 ||
        H5Pget_filter2(creation, 0, NULL, NULL, NULL, 0, NULL, NULL) != ZSTD_FILTER)
        return nw_dataset_refuse(dataset, "has a filter other than zstd alone");
    hsize_t chunk[2] = {0, 0};
    if (H5Pget_chunk(creation, 2, chunk) != (array->columns ? 2 : 1) || chunk[1] != (hsize_t)array->columns ||
        chunk[0] < 1 || chunk[0] > (hsize_t)(NW_MAX_CHUNK_BYTES / row_bytes(array)))
        return nw_dataset_refuse(dataset, "has chunks that are not whole rows within the limit of 16 MiB");
    dataset->chunk_rows = (int64_t)chunk[0];
    dataset->chunk_bytes = dataset->chunk_rows * row_bytes(array);
    return NW_OK;
}

static nw_status check_contents(const nw_dataset *dataset, const nw_array *array)
{
    hid_t wanted = element_type(array->type);
    hid_t type = H5Dget_type(dataset->handle);
    hid_t space = H5Dget_space(dataset->handle);
    hsize_t shape[2] = {0, 0};
    bool sound = H5Tequal(type, wanted) > 0 &&
                 H5Sget_simple_extent_ndims(space) == (array->columns ? 2 : 1) &&
                 H5Sget_simple_extent_dims(space, shape, NULL) >= 0 && shape[0] == (hsize_t)array->rows &&
                 shape[1] == (hsize_t)array->columns;
    release(space);
    release(type);
    release(wanted);
    return sound ? NW_OK : nw_dataset_refuse(dataset, "has another type or shape than the manifest says");
}

nw_status nw_dataset_open(const nw_container *container, const nw_array *array, nw_dataset *dataset)
{
    start_dataset(container, array, dataset);
    H5L_info_t link;
    if (H5Lget_info(container->file, dataset->name, &link, H5P_DEFAULT) < 0)
        return refuse_unless_unread(dataset, "is missing");
    if (link.type != H5L_TYPE_HARD)
        return nw_dataset_refuse(dataset, "is a soft or external link");
    dataset->handle = H5Dopen2(container->file, dataset->name, H5P_DEFAULT);
    if (dataset->handle < 0)
        return library_failure(container);
    hid_t creation = H5Dget_create_plist(dataset->handle);
    /* Storage comes first: asking a virtual dataset for its shape opens its sources. */
    nw_status status = creation >= 0 ? check_storage(dataset, array, creation) : library_failure(container);
    release(creation);
    return status == NW_OK ? check_contents(dataset, array) : status;
}

nw_status nw_dataset_close(nw_dataset *dataset, nw_status status)
{
    if (dataset->handle >= 0 && H5Dclose(dataset->handle) < 0 && status == NW_OK)
        status = library_failure(dataset->container);
    dataset->handle = -1;
    return status;
}

nw_status nw_dataset_put_chunk(const nw_dataset *dataset, int64_t chunk, const void *frame, int64_t size)
{
    const hsize_t corner[] = {(hsize_t)(chunk * dataset->chunk_rows), 0};
    if (H5Dwrite_chunk(dataset->handle, H5P_DEFAULT, dataset->container->skips_zstd, corner, (size_t)size,
                       frame) < 0)
        return library_failure(dataset->container);
    return NW_OK;
}

nw_status nw_dataset_get_chunk(const nw_dataset *dataset, int64_t chunk, void *frame, int64_t capacity,
                               int64_t *size, bool *filtered)
{
    const hsize_t corner[] = {(hsize_t)(chunk * dataset->chunk_rows), 0};
    hsize_t stored = 0;
    if (H5Dget_chunk_storage_size(dataset->handle, corner, &stored) < 0 || stored == 0 ||
        stored > (hsize_t)capacity)
        return refuse_unless_unread(dataset, "has a chunk that is missing or too long");
    uint32_t skipped_filters = 0;
#if H5_VERSION_GE(2, 0, 0)
    herr_t outcome = H5Dread_chunk1(dataset->handle, H5P_DEFAULT, corner, &skipped_filters, frame);
#else
    herr_t outcome = H5Dread_chunk(dataset->handle, H5P_DEFAULT, corner, &skipped_filters, frame);
#endif
    if (outcome < 0)
        return library_failure(dataset->container);
    *size = (int64_t)stored;
    *filtered = (skipped_filters & 1) == 0;
    return NW_OK;
}
