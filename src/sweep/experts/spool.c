#include "sweep/experts/spool.h"

#include <stdlib.h>
#include <unistd.h>

#include "base/file.h"
#include "sweep/states.h"

struct nw_spooled {
    nw_layout layout;
    int64_t offset;
};

nw_status nw_spool_open(nw_spool *spool, int slots, int64_t bytes, const char *scratch)
{
    if (spool->slots)
        return NW_OK;
    spool->slots = nw_alloc(slots, sizeof *spool->slots);
    return spool->slots
               ? nw_open_scratch(scratch, bytes, "finished experts", &spool->descriptor, &spool->path)
               : NW_FAILED;
}

void nw_spool_close(nw_spool *spool)
{
    if (spool->path && spool->descriptor >= 0)
        close(spool->descriptor);
    free(spool->path);
    nw_free(spool->slots);
    *spool = (nw_spool){0};
}

nw_status nw_spool_put(nw_spool *spool, int slot, const nw_tensor *tensor)
{
    nw_span parts[NW_TENSOR_PARTS];
    spool->slots[slot] = (struct nw_spooled){tensor->layout, spool->size};
    for (int part = 0, count = nw_tensor_parts(tensor, parts); part < count;
         spool->size += parts[part++].size)
        NW_TRY(nw_write_at(spool->descriptor, spool->path, parts[part].bytes, parts[part].size, spool->size));
    return NW_OK;
}

nw_status nw_spool_get(const nw_spool *spool, int slot, nw_tensor *tensor)
{
    *tensor = (nw_tensor){0};
    if (!spool->slots || !spool->slots[slot].layout.rows)
        return NW_OK;
    NW_TRY(nw_tensor_alloc(tensor, &spool->slots[slot].layout));
    nw_span parts[NW_TENSOR_PARTS];
    int64_t offset = spool->slots[slot].offset;
    for (int part = 0, count = nw_tensor_parts(tensor, parts); part < count; offset += parts[part++].size)
        NW_TRY(nw_read_at(spool->descriptor, spool->path, parts[part].bytes, parts[part].size, offset));
    return NW_OK;
}
