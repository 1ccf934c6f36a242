#include "method/allocate/candidates.h"

#include <math.h>

#include "base/numbers.h"
#include "encoding/scheme.h"

/* Codebooks go from the job's own size down by this many halvings, since K-means takes time with their size.
 */
enum { MOST_PERCENT = 90, LONGEST_SUBVECTOR = 8, CODEBOOK_HALVINGS = 4 };

static int list_types(nw_settings base, int64_t columns, nw_settings *candidates)
{
    int count = 0;
    for (base.type = 0; base.type < NW_TYPES; base.type++)
        if (nw_gguf_type_for_width(base.type, columns) == base.type)
            candidates[count++] = base;
    return count;
}

static int list_codebooks(nw_settings base, __attribute__((unused)) int64_t columns, nw_settings *candidates)
{
    int count = 0;
    const int64_t widest = lround(base.bits * (double)base.dim),
                  longest = nw_max(base.dim, LONGEST_SUBVECTOR);
    for (base.dim = 1; base.dim <= longest; base.dim++)
        for (int64_t index_bits = nw_max(widest - CODEBOOK_HALVINGS, 1); index_bits <= widest; index_bits++) {
            base.bits = round(1e4 * (double)index_bits / (double)base.dim) / 1e4;
            candidates[count++] = base;
        }
    return count;
}

static int list_mlx_schemes(nw_settings base, __attribute__((unused)) int64_t columns,
                            nw_settings *candidates)
{
    int count = 0;
    for (base.scheme = 0; base.scheme < NW_SCHEMES; base.scheme++) {
        base.bits = nw_schemes[base.scheme].bits;
        if (nw_schemes[base.scheme].is_mlx)
            candidates[count++] = base;
    }
    return count;
}

static int list_sparsities(nw_settings base, __attribute__((unused)) int64_t columns, nw_settings *candidates)
{
    int count = 0;
    if (base.sparsity.fraction > MOST_PERCENT / 100.0)
        candidates[count++] = base;
    for (int percent = MOST_PERCENT; percent >= 0; percent--) {
        base.sparsity.fraction = percent / 100.0;
        candidates[count++] = base;
    }
    return count;
}

/* Of a normal variable under the best codebook, over its variance: 4^-bits at the limit, times a factor that
 * falls from about 2 for single weights to 1.3 for runs of eight. */
static double vq_distortion(double bits, int64_t dim)
{
    const double falling_power = -0.55; /* fitted to those two figures */
    return (1 + pow((double)dim, falling_power)) * pow(4, -bits);
}

/* Between two trials, as a power of the sparsity. That power is 3 for the smallest weights of any smooth
 * distribution. */
static double pruning_loss(const float *trials, double sparsity)
{
    const float *tenths = trials + NW_FIRST_PRUNING_TRIAL - 1;
    const int below = (int)fmin(floor(sparsity * 10 + 1e-9), NW_VQ_TRIAL - NW_FIRST_PRUNING_TRIAL - 1);
    if (below < 1 || !(tenths[below] > 0 && tenths[below + 1] > 0))
        return tenths[below + 1] * pow(sparsity * 10 / (below + 1), 3);
    const double power = log((double)tenths[below + 1] / tenths[below]) / log((below + 1.0) / below);
    return tenths[below] * pow(sparsity * 10 / below, power);
}

static double loss_of_type(const float *trials, __attribute__((unused)) const nw_settings *settings,
                           const nw_layout *layout)
{
    return trials[layout->type];
}

/* Pruning shrinks every output, and such errors add up across matrices faster than their squares. */
static double loss_of_sparsity(const float *trials, __attribute__((unused)) const nw_settings *settings,
                               const nw_layout *layout)
{
    const double weights = (double)layout->rows * (double)layout->columns;
    return pruning_loss(trials, 1 - (double)layout->kept / weights) *
           pow(weights / (double)nw_max(layout->kept, 1), 2);
}

/* Integers are a codebook for single weights. */
static double loss_of_codebook(const float *trials, const nw_settings *settings, const nw_layout *layout)
{
    return trials[NW_VQ_TRIAL] *
           vq_distortion(settings->bits, layout->encoding == NW_VQ ? settings->dim : 1) /
           vq_distortion(NW_TRIAL_VQ_BITS, NW_TRIAL_VQ_DIM);
}

/* Q5_1 is MLX5 but for the size of its groups, and an error falls with the square of the spacing. */
static double loss_of_scheme(const float *trials, const nw_settings *settings,
                             __attribute__((unused)) const nw_layout *layout)
{
    return trials[NW_TYPE_Q5_1] * pow(31 / (exp2(settings->bits) - 1), 2);
}

static double no_loss(__attribute__((unused)) const float *trials,
                      __attribute__((unused)) const nw_settings *settings,
                      __attribute__((unused)) const nw_layout *layout)
{
    return 0;
}

const nw_candidates_row *nw_candidates_of(nw_method method)
{
    static const nw_candidates_row types = {list_types, {"type"}, loss_of_type},
                                   codebooks = {list_codebooks, {"bits", "dim"}, loss_of_codebook},
                                   sparsities = {list_sparsities, {"sparsity"}, loss_of_sparsity},
                                   schemes = {list_mlx_schemes, {"scheme"}, loss_of_scheme},
                                   integers = {NULL, {NULL}, loss_of_codebook},
                                   dense = {NULL, {"method"}, no_loss};
    /* Without a default, so that a new method does not compile until it has its row. */
    switch (method) {
    case NW_METHOD_GGUF:
        return &types;
    case NW_METHOD_VQ:
        return &codebooks;
    case NW_METHOD_PRUNE:
    case NW_METHOD_WANDA:
    case NW_METHOD_MAGNITUDE:
        return &sparsities;
    case NW_METHOD_INTEGER:
        return &integers;
    case NW_METHOD_SCHEME:
        return &schemes;
    case NW_METHOD_DENSE:
    case NW_METHODS:
        break;
    }
    return &dense;
}

nw_losses nw_typical_losses(const nw_layout *matrix)
{
    nw_losses losses;
    for (int trial = 0; trial < NW_TRIALS; trial++) {
        const nw_settings settings = nw_trial_settings(trial);
        double share = vq_distortion(NW_TRIAL_VQ_BITS, NW_TRIAL_VQ_DIM);
        if (settings.method == NW_METHOD_PRUNE)
            share = 0.6 * pow(settings.sparsity.fraction, 3);
        if (settings.method == NW_METHOD_GGUF)
            share = vq_distortion(8.0 * nw_gguf_types[trial].bytes / nw_gguf_types[trial].format.block, 1);
        losses.trials[0][trial] = losses.trials[1][trial] =
            (float)(share * (double)(matrix->rows * matrix->columns));
    }
    return losses;
}
