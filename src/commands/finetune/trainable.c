#include "commands/finetune/trainable.h"

#include <math.h>

#include "base/numbers.h"
#include "encoding/training.h"

/* About the size of a codebook's entries. Larger numbers, such as scales, take steps in proportion: at the
 * bare rate they would not move by as much as bf16 can hold. */
#define USUAL_SIZE 0.02

int64_t nw_trainable_bytes(const nw_block_shape *shape)
{
    enum { COPIES = 5 }; /* of each value: itself, two gradients, and Adam's two moments */
    int64_t bytes = 0;
    for (int slot = 0; slot < shape->slot_count; slot++)
        if (shape->slots[slot].layout.rows)
            bytes += nw_layout_bytes(&shape->slots[slot].layout) +
                     COPIES * (int64_t)sizeof(float) * nw_trained_count(&shape->slots[slot].layout);
    return bytes;
}

static void add_group(nw_trainable *trainable, float *values, int64_t count)
{
    double squares = 0;
    for (int64_t i = 0; i < count; i++)
        squares += (double)values[i] * values[i];
    float rate = (float)fmax(1, sqrt(squares / (double)count) / USUAL_SIZE);
    trainable->groups[trainable->group_count++] = (nw_parameter_group){values, trainable->count, count, rate};
    trainable->count += count;
}

nw_status nw_trainable_create(const nw_block *stored, nw_trainable *trainable)
{
    int slots = stored->shape->slot_count;
    *trainable = (nw_trainable){0};
    trainable->stored_types = NW_NEW(&trainable->pool, nw_dtype, slots);
    trainable->first_groups = NW_NEW(&trainable->pool, int, slots);
    trainable->groups = NW_NEW(&trainable->pool, nw_parameter_group, NW_TENSOR_PARTS * (int64_t)slots);
    NW_TRY(nw_pool_status(&trainable->pool));
    NW_TRY(nw_block_create(stored->shape, &trainable->block));
    for (int slot = 0; slot < slots; slot++) {
        const nw_layout *layout = &stored->tensors[slot].layout;
        nw_tensor *tensor = &trainable->block.tensors[slot];
        if (!layout->rows)
            continue;
        NW_TRY(nw_master_from_stored(&stored->tensors[slot], tensor));
        trainable->stored_types[slot] = layout->dtype;
        trainable->first_groups[slot] = trainable->group_count;
        nw_trained_array arrays[NW_TENSOR_PARTS];
        for (int array = 0,
                 count = nw_stays_exact(&stored->shape->slots[slot]) ? 0 : nw_trained_arrays(tensor, arrays);
             array < count; array++)
            add_group(trainable, arrays[array].values, arrays[array].count);
    }
    float **arrays[] = {&trainable->gradient, &trainable->sum, &trainable->means, &trainable->variances};
    for (size_t array = 0; array < NW_COUNT(arrays); array++)
        *arrays[array] = NW_NEW(&trainable->pool, float, trainable->count);
    return nw_pool_status(&trainable->pool);
}

void nw_trainable_free(nw_trainable *trainable)
{
    nw_block_free(&trainable->block);
    nw_pool_free(&trainable->pool);
    *trainable = (nw_trainable){0};
}

void nw_trainable_receive(void *context, int slot, int64_t first_row, int64_t count, const float *gradient)
{
    nw_trainable *trainable = context;
    const nw_tensor *tensor = &trainable->block.tensors[slot];
    if (nw_trained_count(&tensor->layout) == 0)
        return;
    float *out = trainable->gradient + trainable->groups[trainable->first_groups[slot]].start;
    nw_add_trained_gradient(tensor, first_row, count, gradient, out);
}

bool nw_trainable_step(nw_trainable *trainable, double learning_rate, int64_t step)
{
    const float mean_decay = 0.9F, variance_decay = 0.999F, epsilon = 1e-8F;
    if (!nw_all_finite(NW_F32, trainable->sum, trainable->count))
        return false;
    const float variance_unbias = (float)(1 / sqrt(1 - pow(variance_decay, (double)step)));
    for (int index = 0; index < trainable->group_count; index++) {
        const nw_parameter_group *group = &trainable->groups[index];
        const float size = (float)(learning_rate * group->rate / (1 - pow(mean_decay, (double)step)));
        const float *sum = trainable->sum + group->start;
        float *means = trainable->means + group->start, *variances = trainable->variances + group->start;
#pragma omp parallel for simd if (parallel : group->count > 1 << 16)
        for (int64_t i = 0; i < group->count; i++) {
            means[i] = mean_decay * means[i] + (1 - mean_decay) * sum[i];
            variances[i] = variance_decay * variances[i] + (1 - variance_decay) * sum[i] * sum[i];
            group->values[i] -= size * means[i] / (sqrtf(variances[i]) * variance_unbias + epsilon);
        }
    }
    return true;
}

nw_status nw_trainable_round(const nw_trainable *trainable, nw_block *stored)
{
    nw_block_free(stored);
    NW_TRY(nw_block_create(trainable->block.shape, stored));
    for (int slot = 0; slot < stored->shape->slot_count; slot++)
        if (trainable->block.tensors[slot].layout.rows)
            NW_TRY(nw_master_to_stored(&trainable->block.tensors[slot], trainable->stored_types[slot],
                                       &stored->tensors[slot]));
    return NW_OK;
}
