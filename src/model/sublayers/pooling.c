#include "model/sublayers/pooling.h"

#include <float.h>

void nw_turn_heads(const nw_config *config, int64_t block, int64_t position, float direction, float *features,
                   int64_t count, int64_t step)
{
    float rotation[NW_MAX_HEAD_DIM];
    nw_rope_rotation(config, nw_takes_second_rope(config, block, 0), position, rotation);
    for (int64_t head = 0; head < count; head++)
        nw_rope_apply(config, block, 1, rotation, direction, features + head * step);
}

static int64_t first_token(const nw_pooling *pooling, int64_t age)
{
    return nw_max(age + 1 - (1 + pooling->overlaps) * pooling->size, 0);
}

/* Where a token's raw row has its values for the run that ends at `age`. */
static int64_t part_of(const nw_pooling *pooling, int64_t token, int64_t age)
{
    return pooling->overlaps && token > age - pooling->size ? pooling->dim : 0;
}

static float logit_of(const nw_pooling *pooling, nw_rows raws, int64_t token, int64_t at)
{
    const int64_t values = nw_pooled_values(pooling);
    return pooling->position_bias ? nw_row_at(raws, token)[values + at] +
                                        pooling->position_bias[token % pooling->size * values + at]
                                  : 0;
}

typedef struct {
    float mean, largest, total;
} pooled;

static pooled pool_feature(const nw_pooling *pooling, nw_rows raws, int64_t age, int64_t feature)
{
    pooled made = {.largest = -FLT_MAX};
    for (int64_t token = first_token(pooling, age); token <= age; token++)
        made.largest =
            fmaxf(made.largest, logit_of(pooling, raws, token, part_of(pooling, token, age) + feature));
    for (int64_t token = first_token(pooling, age); token <= age; token++) {
        const int64_t at = part_of(pooling, token, age) + feature;
        const float weight = expf(logit_of(pooling, raws, token, at) - made.largest);
        made.mean += weight * nw_row_at(raws, token)[at];
        made.total += weight;
    }
    made.mean /= made.total;
    return made;
}

void nw_pool_key(const nw_pooling *pooling, nw_rows raws, int64_t age, float *key)
{
    for (int64_t feature = 0; feature < pooling->dim; feature++)
        key[feature] = pool_feature(pooling, raws, age, feature).mean;
    nw_normalize_row(&pooling->norm, key, key);
    nw_turn_heads(pooling->config, pooling->block, age + 1 - pooling->size, 1, key + pooling->first_turned, 1,
                  0);
}

void nw_pool_key_backward(const nw_pooling *pooling, nw_rows raws, int64_t age, float *key_gradient,
                          nw_rows gradients)
{
    pooled features[NW_MAX_HEAD_DIM];
    float means[NW_MAX_HEAD_DIM];
    for (int64_t feature = 0; feature < pooling->dim; feature++) {
        features[feature] = pool_feature(pooling, raws, age, feature);
        means[feature] = features[feature].mean;
    }
    nw_turn_heads(pooling->config, pooling->block, age + 1 - pooling->size, -1,
                  key_gradient + pooling->first_turned, 1, 0);
    nw_normalize_row_backward(&pooling->norm, means, key_gradient, key_gradient, NULL, NULL);
    for (int64_t token = first_token(pooling, age); token <= age; token++)
        for (int64_t feature = 0, at = part_of(pooling, token, age); feature < pooling->dim;
             feature++, at++) {
            const float slope = key_gradient[feature] *
                                expf(logit_of(pooling, raws, token, at) - features[feature].largest) /
                                features[feature].total;
            nw_row_at(gradients, token)[at] += slope;
            if (pooling->position_bias)
                nw_row_at(gradients, token)[nw_pooled_values(pooling) + at] +=
                    slope * (nw_row_at(raws, token)[at] - means[feature]);
        }
}
