#include "sweep/experts/spill_file.h"

#include <stdlib.h>
#include <unistd.h>

#include "base/file.h"
#include "sweep/states.h"

struct nw_spilled {
    nw_layout layout;
    int64_t offset;
};

nw_status nw_spill_file_open(nw_spill_file *spill_file, int slots, int64_t bytes, const char *scratch)
{
    if (spill_file->slots)
        return NW_OK;
    spill_file->slots = nw_alloc(slots, sizeof *spill_file->slots);
    return spill_file->slots ? nw_open_scratch(scratch, bytes, "finished experts", &spill_file->descriptor,
                                               &spill_file->path)
                             : NW_FAILED;
}

void nw_spill_file_close(nw_spill_file *spill_file)
{
    if (spill_file->path && spill_file->descriptor >= 0)
        close(spill_file->descriptor);
    free(spill_file->path);
    nw_free(spill_file->slots);
    *spill_file = (nw_spill_file){0};
}

nw_status nw_spill_file_put(nw_spill_file *spill_file, int slot, const nw_tensor *tensor)
{
    nw_span parts[NW_TENSOR_PARTS];
    spill_file->slots[slot] = (struct nw_spilled){tensor->layout, spill_file->size};
    for (int part = 0, count = nw_tensor_parts(tensor, parts); part < count;
         spill_file->size += parts[part++].size)
        NW_TRY(nw_write_at(spill_file->descriptor, spill_file->path, parts[part].bytes, parts[part].size,
                           spill_file->size));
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
    for (int part = 0, count = nw_tensor_parts(tensor, parts); part < count; offset += parts[part++].size)
        NW_TRY(nw_read_at(spill_file->descriptor, spill_file->path, parts[part].bytes, parts[part].size,
                          offset));
    return NW_OK;
}
