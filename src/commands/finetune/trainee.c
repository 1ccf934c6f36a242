#include "commands/finetune/trainee.h"

#include <math.h>

#include "base/numbers.h"

/* About the size of a codebook's entries. Larger numbers, such as scales, take steps in proportion: at the
 * bare rate they would not move by as much as bf16 can hold. */
#define USUAL_SIZE 0.02

static int64_t trainable_count(const nw_layout *layout)
{
    if (layout->encoding == NW_VQ)
        return layout->centroids * layout->dim + layout->columns + layout->rows;
    return layout->encoding == NW_SPARSE ? layout->kept : layout->is_vector ? layout->columns : 0;
}

static bool trains_values(const nw_layout *layout)
{
    return layout->encoding != NW_VQ && trainable_count(layout) > 0;
}

int64_t nw_trainee_bytes(const nw_block_shape *shape)
{
    int64_t bytes = 0;
    for (int slot = 0; slot < shape->slot_count; slot++)
        if (shape->slots[slot].layout.rows)
            bytes += nw_layout_bytes(&shape->slots[slot].layout) +
                     5 * (int64_t)sizeof(float) * trainable_count(&shape->slots[slot].layout);
    return bytes;
}

/* A copy whose trainable values are of another type; one of the two types is f32. */
static nw_status convert(const nw_tensor *tensor, nw_dtype dtype, nw_tensor *copy)
{
    nw_layout layout = tensor->layout;
    if (!trains_values(&layout))
        return nw_tensor_copy(copy, tensor);
    layout.dtype = dtype;
    NW_TRY(nw_tensor_alloc(copy, &layout));
    if (dtype == NW_F32)
        nw_widen(tensor->layout.dtype, tensor->values, trainable_count(&layout), copy->values);
    else
        nw_narrow(dtype, tensor->values, trainable_count(&layout), copy->values);
    if (layout.encoding == NW_SPARSE) {
        memcpy(copy->mask, tensor->mask, (size_t)(layout.rows * nw_mask_row_bytes(&layout)));
        nw_tensor_count_rows(copy);
    }
    return NW_OK;
}

static void add_group(nw_trainee *trainee, float *values, int64_t count)
{
    double squares = 0;
    for (int64_t i = 0; i < count; i++)
        squares += (double)values[i] * values[i];
    float rate = (float)fmax(1, sqrt(squares / (double)count) / USUAL_SIZE);
    trainee->groups[trainee->group_count++] = (nw_parameter_group){values, trainee->count, count, rate};
    trainee->count += count;
}

nw_status nw_trainee_create(const nw_block *stored, nw_trainee *trainee)
{
    int slots = stored->shape->slot_count;
    *trainee = (nw_trainee){0};
    trainee->stored_types = NW_NEW(&trainee->pool, nw_dtype, slots);
    trainee->first_groups = NW_NEW(&trainee->pool, int, slots);
    trainee->groups = NW_NEW(&trainee->pool, nw_parameter_group, 3 * (int64_t)slots);
    NW_TRY(nw_pool_status(&trainee->pool));
    NW_TRY(nw_block_create(stored->shape, &trainee->block));
    for (int slot = 0; slot < slots; slot++) {
        const nw_layout *layout = &stored->tensors[slot].layout;
        nw_tensor *tensor = &trainee->block.tensors[slot];
        if (!layout->rows)
            continue;
        NW_TRY(convert(&stored->tensors[slot], NW_F32, tensor));
        trainee->stored_types[slot] = layout->dtype;
        trainee->first_groups[slot] = trainee->group_count;
        if (layout->encoding == NW_VQ) {
            add_group(trainee, tensor->codebook, layout->centroids * layout->dim);
            add_group(trainee, tensor->column_scales, layout->columns);
            add_group(trainee, tensor->row_scales, layout->rows);
        } else if (trains_values(layout)) {
            add_group(trainee, tensor->values, trainable_count(layout));
        }
    }
    float **arrays[] = {&trainee->gradient, &trainee->sum, &trainee->means, &trainee->variances};
    for (size_t array = 0; array < NW_COUNT(arrays); array++)
        *arrays[array] = NW_NEW(&trainee->pool, float, trainee->count);
    return nw_pool_status(&trainee->pool);
}

void nw_trainee_free(nw_trainee *trainee)
{
    nw_block_free(&trainee->block);
    nw_pool_free(&trainee->pool);
    *trainee = (nw_trainee){0};
}

/* `out` holds the gradients of the codebook, the column scales and the row scales, one after the other. */
static void receive_vq_row(const nw_tensor *tensor, int64_t row, const float *gradient, float *out)
{
    const nw_layout *layout = &tensor->layout;
    const uint8_t *indices = tensor->indices + row * nw_index_row_bytes(layout);
    float *by_column = out + layout->centroids * layout->dim, row_scale = tensor->row_scales[row], by_row = 0;
    for (int64_t group = 0, first = 0; first < layout->columns; group++, first += layout->dim) {
        int64_t entry = (int64_t)nw_index_at(indices, group, layout->index_bits) * layout->dim;
        float by_group = 0;
        for (int64_t j = first, end = nw_min(first + layout->dim, layout->columns); j < end; j++, entry++) {
            float scaled = gradient[j] * tensor->column_scales[j];
            by_group += scaled * tensor->codebook[entry];
            by_column[j] += gradient[j] * row_scale * tensor->codebook[entry];
            out[entry] += scaled * row_scale;
        }
        by_row += by_group;
    }
    by_column[layout->columns + row] += by_row;
}

static void receive_sparse_row(const nw_tensor *tensor, int64_t row, const float *gradient, float *out)
{
    int64_t row_bytes = nw_mask_row_bytes(&tensor->layout);
    out += tensor->row_starts[row];
    for (int64_t byte = 0; byte < row_bytes; byte++)
        for (unsigned bits = tensor->mask[row * row_bytes + byte]; bits; bits &= bits - 1)
            *out++ += gradient[8 * byte + __builtin_ctz(bits)];
}

void nw_trainee_receive(void *context, int slot, int64_t first_row, int64_t count, const float *gradient)
{
    nw_trainee *trainee = context;
    const nw_tensor *tensor = &trainee->block.tensors[slot];
    if (trainable_count(&tensor->layout) == 0)
        return;
    float *out = trainee->gradient + trainee->groups[trainee->first_groups[slot]].start;
    for (int64_t row = first_row; row < first_row + count; row++, gradient += tensor->layout.columns)
        if (tensor->layout.encoding == NW_VQ)
            receive_vq_row(tensor, row, gradient, out);
        else if (tensor->layout.encoding == NW_SPARSE)
            receive_sparse_row(tensor, row, gradient, out);
        else
            nw_add_scaled(tensor->layout.columns, 1, gradient, out);
}

void nw_trainee_step(nw_trainee *trainee, double learning_rate, int64_t step)
{
    const float mean_decay = 0.9F, variance_decay = 0.999F, epsilon = 1e-8F;
    if (!nw_all_finite(NW_F32, trainee->sum, trainee->count))
        return;
    const float variance_unbias = (float)(1 / sqrt(1 - pow(variance_decay, (double)step)));
    for (int index = 0; index < trainee->group_count; index++) {
        const nw_parameter_group *group = &trainee->groups[index];
        const float size = (float)(learning_rate * group->rate / (1 - pow(mean_decay, (double)step)));
        const float *sum = trainee->sum + group->start;
        float *means = trainee->means + group->start, *variances = trainee->variances + group->start;
#pragma omp parallel for simd if (parallel : group->count > 1 << 16)
        for (int64_t i = 0; i < group->count; i++) {
            means[i] = mean_decay * means[i] + (1 - mean_decay) * sum[i];
            variances[i] = variance_decay * variances[i] + (1 - variance_decay) * sum[i] * sum[i];
            group->values[i] -= size * means[i] / (sqrtf(variances[i]) * variance_unbias + epsilon);
        }
    }
}

static void round_to_bf16(float *values, int64_t count)
{
    for (int64_t i = 0; i < count; i++)
        values[i] = nw_round_bf16(values[i]);
}

nw_status nw_trainee_round(const nw_trainee *trainee, nw_block *stored)
{
    nw_block_free(stored);
    NW_TRY(nw_block_create(trainee->block.shape, stored));
    for (int slot = 0; slot < stored->shape->slot_count; slot++) {
        const nw_layout *layout = &trainee->block.tensors[slot].layout;
        nw_tensor *tensor = &stored->tensors[slot];
        if (layout->rows)
            NW_TRY(convert(&trainee->block.tensors[slot], trainee->stored_types[slot], tensor));
        if (layout->encoding == NW_VQ) {
            round_to_bf16(tensor->codebook, layout->centroids * layout->dim);
            round_to_bf16(tensor->column_scales, layout->columns);
            round_to_bf16(tensor->row_scales, layout->rows);
        }
    }
    return NW_OK;
}
