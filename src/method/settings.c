#include "method/settings.h"

#include <math.h>

#include "encoding/tensor.h"

enum { LARGEST_GROUP = 1024 };

const char *const nw_method_names[] = {"vq", "prune", "wanda", "magnitude", "dense", NULL};
const char *const nw_normalize_names[] = {"both", "rows", "columns", "none", NULL};
const char *const nw_init_names[] = {"kmeans++", "random", NULL};
const char *const nw_schedule_names[] = {"fast", "paper", NULL};

nw_settings nw_settings_default(void)
{
    return (nw_settings){.bits = 2, .dim = 6, .iterations = 100, .sparsity = {.fraction = 0.5}};
}

static nw_status check_vq(const nw_settings *settings)
{
    if (settings->dim < 1 || settings->dim > NW_MAX_DIM)
        return nw_fail(NW_BAD_INPUT, "--dim must be from 1 to %d", NW_MAX_DIM);
    double index_bits = settings->bits * (double)settings->dim;
    if (!(index_bits > 0.5 && index_bits < NW_MAX_INDEX_BITS + 0.5) ||
        fabs(index_bits - round(index_bits)) > 5e-3)
        return nw_fail(NW_BAD_INPUT,
                       "--bits %g times --dim %lld is %g; it must be a whole number from 1 to %d",
                       settings->bits, (long long)settings->dim, index_bits, NW_MAX_INDEX_BITS);
    if (settings->iterations < 0)
        return nw_fail(NW_BAD_INPUT, "--iterations must not be negative");
    return NW_OK;
}

static nw_status check_sparsity(const nw_sparsity *sparsity)
{
    if (sparsity->group == 0 && !(sparsity->fraction >= 0 && sparsity->fraction < 1))
        return nw_fail(NW_BAD_INPUT, "--sparsity %g must be at least 0 and below 1, or N:M",
                       sparsity->fraction);
    if (sparsity->group != 0 &&
        (sparsity->keep < 1 || sparsity->keep > sparsity->group || sparsity->group > LARGEST_GROUP))
        return nw_fail(NW_BAD_INPUT,
                       "--sparsity %d:%d keeps N of each M weights, so it needs 1 <= N <= M <= %d",
                       sparsity->keep, sparsity->group, LARGEST_GROUP);
    return NW_OK;
}

nw_status nw_settings_check(const nw_settings *settings)
{
    if (settings->refine && (settings->method == NW_METHOD_WANDA || settings->method == NW_METHOD_MAGNITUDE))
        return nw_fail(NW_BAD_INPUT, "--refine works with --method vq and prune, not with the baseline %s",
                       nw_method_names[settings->method]);
    if (settings->method == NW_METHOD_DENSE)
        return NW_OK;
    return settings->method == NW_METHOD_VQ ? check_vq(settings) : check_sparsity(&settings->sparsity);
}
