#include "sweep/experts/spill_file.h"

#include <omp.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/file.h"
#include "base/numbers.h"
#include "sweep/states.h"

enum { LEAST_STRIPE_BYTES = 1 << 20 };

struct nw_spilled {
    nw_layout layout;
    int64_t offset;
};

nw_status nw_spill_file_open(nw_spill_file *spill_file, int slots, int64_t bytes, const char *scratch)
{
    if (spill_file->slots)
        return NW_OK;
    spill_file->slots = nw_alloc(slots, sizeof *spill_file->slots);
    if (!spill_file->slots)
        return NW_FAILED;
    const int stripes =
        (int)nw_min(nw_min(omp_get_max_threads(), NW_MAX_STRIPES), bytes / LEAST_STRIPE_BYTES + 1);
    const int64_t each = bytes / stripes + (int64_t)slots * NW_TENSOR_PARTS;
    spill_file->stripes = stripes;
    for (int stripe = 0; stripe < stripes; stripe++)
        NW_TRY(nw_open_scratch(scratch, each, "finished experts", &spill_file->descriptors[stripe],
                               &spill_file->paths[stripe]));
    return NW_OK;
}

void nw_spill_file_close(nw_spill_file *spill_file)
{
    for (int stripe = 0; stripe < spill_file->stripes; stripe++) {
        if (spill_file->paths[stripe] && spill_file->descriptors[stripe] >= 0)
            close(spill_file->descriptors[stripe]);
        free(spill_file->paths[stripe]);
    }
    nw_free(spill_file->slots);
    *spill_file = (nw_spill_file){0};
}

/* An array is cut into one piece for each stripe, and all lie at the same offset. */
static int64_t piece_bytes(const nw_spill_file *spill_file, nw_span array)
{
    return nw_ceil_div(array.size, spill_file->stripes);
}

static nw_span piece_of(const nw_spill_file *spill_file, nw_span array, int stripe)
{
    const int64_t most = piece_bytes(spill_file, array), first = nw_min(stripe * most, array.size);
    return (nw_span){(char *)array.bytes + first, nw_min(most, array.size - first)};
}

static nw_status write_piece(const nw_spill_file *spill_file, nw_span array, int stripe)
{
    const nw_span piece = piece_of(spill_file, array, stripe);
    return nw_write_at(spill_file->descriptors[stripe], spill_file->paths[stripe], piece.bytes, piece.size,
                       spill_file->size);
}

static nw_status append(nw_spill_file *spill_file, nw_span array)
{
    char message[NW_MESSAGE_BYTES] = "";
#pragma omp parallel for schedule(static) if (array.size > 1 << 18)
    for (int stripe = 0; stripe < spill_file->stripes; stripe++)
        if (write_piece(spill_file, array, stripe) != NW_OK) {
#pragma omp critical
            memcpy(message, nw_message(), strlen(nw_message()) + 1);
        }
    spill_file->size += piece_bytes(spill_file, array);
    return message[0] ? nw_fail(NW_FAILED, "%s", message) : NW_OK;
}

nw_status nw_spill_file_put(nw_spill_file *spill_file, int slot, const nw_tensor *tensor)
{
    nw_span parts[NW_TENSOR_PARTS];
    spill_file->slots[slot] = (struct nw_spilled){tensor->layout, spill_file->size};
    for (int part = 0, count = nw_tensor_parts(tensor, parts); part < count; part++)
        NW_TRY(append(spill_file, parts[part]));
    return NW_OK;
}

nw_status nw_spill_file_get(const nw_spill_file *spill_file, int slot, nw_tensor *tensor)
{
    *tensor = (nw_tensor){0};
    if (!spill_file->slots || !spill_file->slots[slot].layout.rows)
        return NW_OK;
    NW_TRY(nw_tensor_alloc(tensor, &spill_file->slots[slot].layout));
    nw_span parts[NW_TENSOR_PARTS];
    int64_t offset = spill_file->slots[slot].offset;
    for (int part = 0, count = nw_tensor_parts(tensor, parts); part < count;
         offset += piece_bytes(spill_file, parts[part++]))
        for (int stripe = 0; stripe < spill_file->stripes; stripe++) {
            const nw_span piece = piece_of(spill_file, parts[part], stripe);
            NW_TRY(nw_read_at(spill_file->descriptors[stripe], spill_file->paths[stripe], piece.bytes,
                              piece.size, offset));
        }
    return NW_OK;
}
