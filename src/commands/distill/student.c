#include "commands/distill/student.h"

#include "base/stop.h"
#include "encoding/encoding.h"
#include "model/block_gains.h"
#include "model/weights.h"

/* Points a tensor's arrays into bytes from *offset on, and moves that past them. `bytes` may be NULL. */
static nw_tensor place_tensor(const nw_layout *layout, char *bytes, int64_t *offset)
{
    if (!layout->rows)
        return (nw_tensor){0};
    nw_tensor tensor = {.layout = *layout};
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    for (int i = 0, count = nw_layout_arrays(layout, arrays); i < count; i++) {
        char *data = bytes ? bytes + *offset : NULL;
        memcpy((char *)&tensor + arrays[i].field, &data, sizeof data);
        *offset += nw_round_up(nw_array_memory_bytes(&arrays[i]) + NW_TENSOR_SLACK, NW_TENSOR_SLACK);
    }
    return tensor;
}

/* These two return the bytes in use. They only count while the student has no buffers. */
static int64_t place_part(nw_student *student, int64_t part)
{
    const nw_block_shape *shape = student->part.shape = nw_part_shape(student, part);
    int64_t size = 0;
    for (int slot = 0; slot < shape->slot_count; slot++) {
        const nw_tensor tensor = place_tensor(&shape->slots[slot].layout, student->bytes, &size);
        if (student->bytes)
            student->part.tensors[slot] = tensor;
    }
    return size;
}

static int64_t place_heads(nw_student *student, int64_t slice)
{
    int64_t size = 0;
    for (int model = 0; model < NW_ROLES_IN_DISTILLING; model++) {
        nw_layout layout = student->models[model]->outer[NW_HEAD].layout;
        layout.rows = nw_min(student->slice_rows, layout.rows - slice * student->slice_rows);
        student->heads[model] = place_tensor(&layout, student->bytes, &size);
    }
    return size;
}

nw_student nw_describe_student(const nw_model *teacher, const nw_model *student)
{
    enum { MOST_PIECES = 4 };
    nw_student described = {
        .models = {teacher, student},
        .final_norm = {.slot_count = 1, .slots = (nw_slot *)&student->outer[NW_FINAL_NORM]},
        .parts = student->config.blocks + 1,
        .slice_rows = NW_HEAD_PIECE};
    for (int64_t part = 0; part < described.parts; part++) {
        described.most_part_bytes = nw_max(described.most_part_bytes, place_part(&described, part));
        described.most_gains = nw_max(described.most_gains, nw_block_gain_count(described.part.shape));
    }
    described.part.shape = NULL;
    described.slice_rows *=
        nw_max(nw_min(described.most_part_bytes / place_heads(&described, 0), MOST_PIECES), 1);
    described.slices = nw_ceil_div(student->config.vocabulary, described.slice_rows);
    described.most_slice_bytes = place_heads(&described, 0);
    return described;
}

bool nw_can_be_distilled(const nw_model *model)
{
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++)
        for (const nw_slot *slot = shape->slots; slot < shape->slots + shape->matrix_count; slot++)
            if (nw_gains_of_slot(slot).first[NW_GAIN_KINDS] > 0 || slot->layout.encoding == NW_SCHEME)
                return true;
    return false;
}

void nw_lay_out_student(nw_student *student, nw_pool *pool)
{
    int64_t slots = 0;
    for (int64_t part = 0; part < student->parts; part++)
        slots = nw_max(slots, nw_part_shape(student, part)->slot_count);
    student->part.tensors = NW_NEW(pool, nw_tensor, slots);
    student->bytes = NW_NEW(pool, char, nw_max(student->most_part_bytes, student->most_slice_bytes));
    student->gains = NW_NEW(pool, float, student->most_gains);
}

const nw_block_shape *nw_part_shape(const nw_student *student, int64_t part)
{
    return part + 1 < student->parts ? &student->models[NW_STUDENT]->blocks[part] : &student->final_norm;
}

static int home_of(const nw_student *student, int64_t item)
{
    return (int)(item % nw_cluster_size(student->cluster));
}

bool nw_is_home(const nw_student *student, int64_t item)
{
    return home_of(student, item) == nw_cluster_rank(student->cluster);
}

static nw_status copy_arrays(const nw_slot *slot, const nw_tensor *from, const nw_tensor *to)
{
    if (from->layout.encoding != to->layout.encoding ||
        nw_layout_memory_bytes(&from->layout) != nw_layout_memory_bytes(&to->layout))
        return nw_fail(NW_FAILED, "tensor %s was read in another layout than its model lists", slot->name);
    nw_span sources[NW_TENSOR_PARTS], places[NW_TENSOR_PARTS];
    (void)nw_tensor_parts(to, places);
    for (int i = 0, count = nw_tensor_parts(from, sources); i < count; i++)
        nw_copy_threaded(places[i].bytes, sources[i].bytes, sources[i].size);
    return NW_OK;
}

/* Takes a tensor, or else some rows of it, to its place on the item's home. */
static nw_status bring_home(const nw_student *student, const nw_model *model, const nw_slot *slot,
                            nw_range rows, int64_t item, const nw_tensor *place)
{
    if (!place->layout.rows)
        return NW_OK;
    nw_tensor tensor = {0};
    nw_status status = nw_stop_status();
    if (status == NW_OK && nw_cluster_rank(student->cluster) == 0)
        status =
            rows.count ? nw_model_read_rows(model, slot, rows, &tensor) : nw_model_read(model, slot, &tensor);
    status = nw_move_tensor(student->cluster, status, &tensor, 0, home_of(student, item));
    if (status == NW_OK)
        status = nw_cluster_agree(student->cluster,
                                  nw_is_home(student, item) ? copy_arrays(slot, &tensor, place) : NW_OK);
    nw_tensor_free(&tensor);
    return status;
}

static nw_range floats_of(int64_t bytes)
{
    return (nw_range){0, bytes / (int64_t)sizeof(float)};
}

static nw_status shelve(nw_student *student, nw_shelf shelf, int64_t item, int64_t size)
{
    return nw_cluster_agree(
        student->cluster,
        nw_is_home(student, item)
            ? nw_states_put_part(&student->shelves[shelf], item, floats_of(size), (float *)student->bytes)
            : NW_OK);
}

nw_status nw_load_student(nw_student *student)
{
    for (int64_t part = 0; part < student->parts; part++) {
        const int64_t size = place_part(student, part);
        const nw_block *block = &student->part;
        for (int slot = 0; slot < block->shape->slot_count; slot++)
            NW_TRY(bring_home(student, student->models[NW_STUDENT], &block->shape->slots[slot], (nw_range){0},
                              part, &block->tensors[slot]));
        NW_TRY(shelve(student, NW_SHELF_PARTS, part, size));
    }
    for (int64_t slice = 0; slice < student->slices; slice++) {
        const int64_t size = place_heads(student, slice);
        const nw_range rows = {slice * student->slice_rows, student->heads->layout.rows};
        for (int model = 0; model < NW_ROLES_IN_DISTILLING; model++)
            NW_TRY(bring_home(student, student->models[model], &student->models[model]->outer[NW_HEAD], rows,
                              slice, &student->heads[model]));
        NW_TRY(shelve(student, NW_SHELF_HEADS, slice, size));
    }
    return NW_OK;
}

static nw_status fold_part(nw_student *student, int64_t part, nw_shelf shelf)
{
    const nw_block *block = &student->part;
    NW_TRY(nw_states_get(&student->shelves[shelf], part, student->gains));
    const float *gains = student->gains;
    for (int slot = 0; slot < block->shape->slot_count; slot++) {
        const nw_slot *place = &block->shape->slots[slot];
        NW_TRY(nw_fold_slot(&student->models[NW_STUDENT]->config, place, gains, &block->tensors[slot]));
        gains += nw_gains_of_slot(place).first[NW_GAIN_KINDS];
    }
    return NW_OK;
}

static nw_status unshelve(const nw_student *student, nw_shelf shelf, int64_t item, int64_t size)
{
    NW_TRY(nw_stop_status());
    return nw_is_home(student, item)
               ? nw_states_get_part(&student->shelves[shelf], item, floats_of(size), (float *)student->bytes)
               : NW_OK;
}

static nw_status send_from_home(const nw_student *student, nw_status status, int64_t item, int64_t size)
{
    NW_TRY(nw_cluster_agree(student->cluster, status));
    nw_cluster_broadcast(student->cluster, student->bytes, size, home_of(student, item));
    return NW_OK;
}

nw_status nw_fetch_part(nw_student *student, int64_t part, nw_shelf gains)
{
    const int64_t size = place_part(student, part);
    nw_status status = unshelve(student, NW_SHELF_PARTS, part, size);
    if (status == NW_OK && nw_is_home(student, part))
        status = fold_part(student, part, gains);
    return send_from_home(student, status, part, size);
}

nw_status nw_fetch_heads(nw_student *student, int64_t slice)
{
    const int64_t size = place_heads(student, slice);
    return send_from_home(student, unshelve(student, NW_SHELF_HEADS, slice, size), slice, size);
}
