#include "base/hash.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>
#include <xxhash.h>

#include "base/memory.h"
#include "base/paths.h"

enum { SLICE_BYTES = 128 << 10 };

uint64_t nw_hash(const void *bytes, size_t size, uint64_t seed)
{
    return XXH3_64bits_withSeed(bytes, size, seed);
}

uint64_t nw_hash_text(const char *text, uint64_t seed)
{
    return nw_hash(text, strlen(text), seed);
}

static nw_status hash_descriptor(int descriptor, const char *path, XXH3_state_t *state, char *slice,
                                 int64_t *total)
{
    if (!state || !slice || XXH3_64bits_reset(state) != XXH_OK)
        return nw_fail(NW_FAILED, "%s: out of memory", path);
    for (;;) {
        ssize_t got = read(descriptor, slice, SLICE_BYTES);
        if (got == 0)
            return NW_OK;
        if (got < 0 && errno != EINTR)
            return nw_fail(NW_FAILED, "%s: cannot read: %s", path, strerror(errno));
        if (got > 0) {
            (void)XXH3_64bits_update(state, slice, (size_t)got);
            *total += got;
        }
    }
}

nw_status nw_hash_file(const char *path, uint64_t *hash, int64_t *size)
{
    int descriptor = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (descriptor < 0)
        return nw_fail_on_file("open", path);
    XXH3_state_t *state = XXH3_createState();
    char *slice = nw_alloc(SLICE_BYTES, 1);
    int64_t total = 0;
    nw_status status = hash_descriptor(descriptor, path, state, slice, &total);
    if (status == NW_OK)
        *hash = XXH3_64bits_digest(state);
    if (size)
        *size = total;
    nw_free(slice);
    XXH3_freeState(state);
    close(descriptor);
    return status;
}

nw_hash_digits nw_hash_hex(uint64_t hash)
{
    nw_hash_digits digits;
    (void)snprintf(digits.text, sizeof digits.text, "%016llx", (unsigned long long)hash);
    return digits;
}
