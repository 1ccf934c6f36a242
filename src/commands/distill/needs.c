#include "commands/distill/needs.h"

#include "kernels/integer/integer.h"

/* Unless --memory asks for more, what is cheap to spill or to redo stays within this. */
#define MODEST_BYTES (7LL << 30)

static int64_t passes_bytes(nw_student student, const nw_extent *extent, nw_reuse reuse)
{
    nw_pool pool = NW_COUNTING_POOL;
    nw_lay_out_student(&student, &pool);
    (void)nw_lay_out_passes(&student, extent, reuse, &pool);
    return pool.bytes;
}

static nw_shelf_size size_of(const nw_student *student, const nw_extent *extent, nw_shelf shelf)
{
    const int64_t window = extent->length * student->models[NW_STUDENT]->config.state_width;
    switch (shelf) {
    case NW_SHELF_SUMS:
        return (nw_shelf_size){student->parts, 2 * student->most_gains, 0};
    case NW_SHELF_PARTS:
        return (nw_shelf_size){student->parts, student->most_part_bytes / 4, 0};
    case NW_SHELF_HEADS:
        return (nw_shelf_size){student->slices, student->most_slice_bytes / 4, 0};
    case NW_SHELF_INPUTS:
        return (nw_shelf_size){student->parts - 2, window, 0};
    case NW_SHELF_EMBEDDINGS:
        return (nw_shelf_size){extent->windows[0], window, 0};
    default:
        return (nw_shelf_size){student->parts, student->most_gains, 0};
    }
}

static int64_t own_items(const nw_extent *extent, nw_shelf shelf, const nw_shelf_size *size)
{
    return nw_own_windows(size->items, 0, shelf == NW_SHELF_INPUTS ? 1 : extent->ranks);
}

static int64_t largest_tensor_bytes(const nw_student *student)
{
    int64_t largest = 0;
    for (int64_t part = 0; part < student->parts; part++) {
        const nw_block_shape *shape = nw_part_shape(student, part);
        for (const nw_slot *slot = shape->slots; slot < shape->slots + shape->slot_count; slot++)
            largest = nw_max(largest, nw_layout_memory_bytes(&slot->layout));
    }
    return largest;
}

nw_needs nw_distilling_needs(const nw_student *student, const nw_extent *extent)
{
    const nw_model *teacher = student->models[NW_TEACHER];
    const int64_t tokens = extent->windows[0] * extent->length;
    /* A tensor on its way home is there twice. Folding, Adam and a checkpoint each take a few arrays of
     * gains.
     */
    const int64_t passing = nw_max(nw_max(largest_tensor_bytes(student), student->most_slice_bytes),
                                   3 * student->most_gains * (int64_t)sizeof(float));
    const int64_t training =
        passes_bytes(*student, extent, (nw_reuse){.tapes = 1}) + passing + nw_passing_bytes(teacher, extent) +
        nw_held_experts_bytes(&teacher->config, extent->length) + 2 * nw_outer_values_bytes(teacher) +
        (extent->precision == NW_PRECISION_INT8 ? nw_integer_transposed_bytes(extent->length, extent->threads)
                                                : 0);
    /* Two models are read, so no thread may read in the background. */
    nw_needs needs = {.work = nw_max(nw_forward_needs(teacher, extent).work, training), .read_ahead = -1};
    /* The store is open too, and has its notes read. The positions are as large as the ids. */
    needs.work += nw_model_records_bytes(teacher) + 2 * nw_store_records_bytes(teacher) + tokens * 4;
    for (nw_shelf shelf = 0; extent->scratch_in_memory && shelf < NW_SHELVES; shelf++) {
        const nw_shelf_size size = size_of(student, extent, shelf);
        needs.work += own_items(extent, shelf, &size) * size.floats * 4;
    }
    return needs;
}

/* How many of `wanted` things of that size fit under the limit. They join the peak. */
static int64_t take(int64_t wanted, int64_t bytes, int64_t limit, nw_budget *budget)
{
    bytes += bytes / 50; /* as the budget allows for rounding */
    const int64_t taken = nw_min(wanted, nw_max(limit - budget->peak, 0) / nw_max(bytes, 1));
    budget->peak += taken * bytes;
    return taken;
}

nw_allotment nw_allot(const nw_student *student, const nw_extent *extent, bool limit_was_given,
                      nw_budget *budget)
{
    const int64_t modest = limit_was_given ? budget->limit : nw_min(budget->limit, MODEST_BYTES);
    nw_allotment allotment = {.reuse.tapes = 1};
    for (nw_shelf shelf = 0; shelf < NW_SHELVES; shelf++) {
        nw_shelf_size *size = &allotment.shelves[shelf];
        *size = size_of(student, extent, shelf);
        const int64_t own = own_items(extent, shelf, size), bytes = size->floats * 4;
        size->resident = extent->scratch_in_memory
                             ? own
                             : take(own, bytes, shelf < NW_SHELF_INPUTS ? budget->limit : modest, budget);
        budget->scratch += (own - size->resident) * bytes;
    }
    const int64_t least = passes_bytes(*student, extent, allotment.reuse);
    allotment.reuse.keeps_logits =
        take(1, passes_bytes(*student, extent, (nw_reuse){1, true}) - least, modest, budget) > 0;
    allotment.reuse.tapes += take(
        student->parts - 2, passes_bytes(*student, extent, (nw_reuse){2, false}) - least, modest, budget);
    return allotment;
}

int64_t nw_distilling_checkpoint_bytes(const nw_student *student)
{
    return (NW_SHELF_BEST + 1) * nw_checkpoint_states_bytes(student->parts, student->most_gains);
}
