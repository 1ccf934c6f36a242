#include "sweep/states.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "base/file.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "kernels/dense/rows.h"

int64_t nw_own_windows(int64_t windows, int rank, int ranks)
{
    return (windows + ranks - 1 - rank) / ranks;
}

/* A folder that is not made yet will lie on the file system of the nearest that is. */
static bool is_in_memory(const char *folder)
{
    struct statfs kind;
    nw_path place = nw_path_join("", folder);
    while (statfs(place.text, &kind) != 0) {
        const nw_path parent = nw_path_parent(place.text);
        if (errno != ENOENT || strcmp(parent.text, place.text) == 0)
            return false;
        place = parent;
    }
    return kind.f_type == TMPFS_MAGIC || kind.f_type == RAMFS_MAGIC;
}

static const char *scratch_folder(const char *given)
{
    static const char on_disk[] = "/var/tmp";
    const char *temporary = getenv("TMPDIR");
    temporary = temporary && *temporary ? temporary : "/tmp";
    if (given)
        return given;
    return is_in_memory(temporary) && access(on_disk, W_OK) == 0 && !is_in_memory(on_disk) ? on_disk
                                                                                           : temporary;
}

bool nw_scratch_is_in_memory(const char *scratch)
{
    return is_in_memory(scratch_folder(scratch));
}

nw_status nw_open_scratch(const char *folder, int64_t bytes, const char *what, int *descriptor, char **path)
{
    folder = scratch_folder(folder);
    NW_TRY(nw_make_folders(folder));
    *descriptor = -1;
    *path = nw_format("%s/nowag-states-XXXXXX", folder);
    if (!*path)
        return NW_FAILED;
    *descriptor = mkostemp(*path, O_CLOEXEC);
    if (*descriptor < 0)
        return nw_fail(nw_status_of_creating(errno), "%s: cannot keep %s there: %s; choose another --scratch",
                       folder, what, strerror(errno));
    unlink(*path);
    if (fallocate(*descriptor, 0, 0, bytes) != 0 &&
        ((errno != EOPNOTSUPP && errno != ENOSYS) || ftruncate(*descriptor, bytes) != 0))
        return nw_fail(NW_FAILED, "%s: no room for %s of %s: %s; choose another --scratch, or raise --memory",
                       folder, nw_bytes_text(bytes).text, what, strerror(errno));
    return NW_OK;
}

nw_status nw_states_create(const nw_cluster *cluster, int64_t windows, int64_t floats, int64_t most_resident,
                           const char *scratch, nw_states *states)
{
    *states =
        (nw_states){windows, floats, nw_cluster_rank(cluster), nw_cluster_size(cluster), 0, NULL, -1, NULL};
    int64_t own = nw_own_windows(windows, states->rank, states->ranks);
    states->resident = nw_min(own, most_resident);
    states->memory = nw_alloc(states->resident * floats, sizeof(float));
    if (!states->memory)
        return NW_FAILED;
    const int64_t spilled = (own - states->resident) * floats * 4;
    return spilled > 0
               ? nw_open_scratch(scratch, spilled, "hidden states", &states->descriptor, &states->path)
               : NW_OK;
}

void nw_states_free(nw_states *states)
{
    if (states->path && states->descriptor >= 0)
        close(states->descriptor);
    free(states->path);
    nw_free(states->memory);
    *states = (nw_states){0};
}

const float *nw_states_in_place(const nw_states *states, int64_t window)
{
    const int64_t place = window / states->ranks;
    return place < states->resident ? states->memory + place * states->floats : NULL;
}

nw_status nw_states_get_part(const nw_states *states, int64_t window, nw_range part, float *values)
{
    const int64_t place = window / states->ranks;
    if (place >= states->resident)
        return nw_read_at(states->descriptor, states->path, values, part.count * 4,
                          ((place - states->resident) * states->floats + part.first) * 4);
    nw_copy_threaded(values, states->memory + place * states->floats + part.first, part.count * 4);
    return NW_OK;
}

nw_status nw_states_put_part(nw_states *states, int64_t window, nw_range part, const float *values)
{
    const int64_t place = window / states->ranks;
    if (place >= states->resident)
        return nw_write_at(states->descriptor, states->path, values, part.count * 4,
                           ((place - states->resident) * states->floats + part.first) * 4);
    nw_copy_threaded(states->memory + place * states->floats + part.first, values, part.count * 4);
    return NW_OK;
}

nw_status nw_states_add_part(nw_states *states, int64_t window, nw_range part, float factor,
                             const float *values)
{
    enum { PIECE = 8192 };
    const int64_t place = window / states->ranks;
    if (place < states->resident) {
        nw_add_scaled(part.count, factor, values, states->memory + place * states->floats + part.first);
        return NW_OK;
    }
    float sums[PIECE];
    for (int64_t done = 0; done < part.count; done += PIECE) {
        const nw_range piece = {part.first + done, nw_min(PIECE, part.count - done)};
        NW_TRY(nw_states_get_part(states, window, piece, sums));
        nw_add_scaled(piece.count, factor, values + done, sums);
        NW_TRY(nw_states_put_part(states, window, piece, sums));
    }
    return NW_OK;
}

nw_status nw_states_get(const nw_states *states, int64_t window, float *values)
{
    return nw_states_get_part(states, window, (nw_range){0, states->floats}, values);
}

nw_status nw_states_put(nw_states *states, int64_t window, const float *values)
{
    return nw_states_put_part(states, window, (nw_range){0, states->floats}, values);
}
