#include "commands/finetune/trainee.h"

#include <math.h>

#include "base/numbers.h"
#include "encoding/training.h"

/* About the size of a codebook's entries. Larger numbers, such as scales, take steps in proportion: at the
 * bare rate they would not move by as much as bf16 can hold. */
#define USUAL_SIZE 0.02

int64_t nw_trainee_bytes(const nw_block_shape *shape)
{
    enum { COPIES = 5 }; /* of each value: itself, two gradients, and Adam's two moments */
    int64_t bytes = 0;
    for (int slot = 0; slot < shape->slot_count; slot++)
        if (shape->slots[slot].layout.rows)
            bytes += nw_layout_bytes(&shape->slots[slot].layout) +
                     COPIES * (int64_t)sizeof(float) * nw_trained_count(&shape->slots[slot].layout);
    return bytes;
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
    trainee->groups = NW_NEW(&trainee->pool, nw_parameter_group, NW_TENSOR_PARTS * (int64_t)slots);
    NW_TRY(nw_pool_status(&trainee->pool));
    NW_TRY(nw_block_create(stored->shape, &trainee->block));
    for (int slot = 0; slot < slots; slot++) {
        const nw_layout *layout = &stored->tensors[slot].layout;
        nw_tensor *tensor = &trainee->block.tensors[slot];
        if (!layout->rows)
            continue;
        NW_TRY(nw_master_from_stored(&stored->tensors[slot], tensor));
        trainee->stored_types[slot] = layout->dtype;
        trainee->first_groups[slot] = trainee->group_count;
        nw_trained_array arrays[NW_TENSOR_PARTS];
        for (int array = 0, count = stored->shape->slots[slot].routes ? 0 : nw_trained_arrays(tensor, arrays);
             array < count; array++)
            add_group(trainee, arrays[array].values, arrays[array].count);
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

void nw_trainee_receive(void *context, int slot, int64_t first_row, int64_t count, const float *gradient)
{
    nw_trainee *trainee = context;
    const nw_tensor *tensor = &trainee->block.tensors[slot];
    if (nw_trained_count(&tensor->layout) == 0)
        return;
    float *out = trainee->gradient + trainee->groups[trainee->first_groups[slot]].start;
    nw_add_trained_gradient(tensor, first_row, count, gradient, out);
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

nw_status nw_trainee_round(const nw_trainee *trainee, nw_block *stored)
{
    nw_block_free(stored);
    NW_TRY(nw_block_create(trainee->block.shape, stored));
    for (int slot = 0; slot < stored->shape->slot_count; slot++)
        if (trainee->block.tensors[slot].layout.rows)
            NW_TRY(nw_master_to_stored(&trainee->block.tensors[slot], trainee->stored_types[slot],
                                       &stored->tensors[slot]));
    return NW_OK;
}
