#include "method/settings.h"

#include <stdio.h>

#include "method/methods.h"

const char *const nw_normalize_names[] = {"both", "rows", "columns", "none", NULL};
const char *const nw_init_names[] = {"kmeans++", "random", NULL};
const char *const nw_schedule_names[] = {"fast", "paper", NULL};

nw_settings nw_settings_default(void)
{
    return (nw_settings){.bits = nw_default_bits(NW_METHOD_VQ),
                         .dim = 6,
                         .iterations = 100,
                         .sparsity = {.fraction = 0.5},
                         .type = NW_NO_TYPE,
                         .group = 128,
                         .scheme = NW_NO_SCHEME};
}

double nw_default_bits(nw_method method)
{
    return method == NW_METHOD_INTEGER ? 4 : 2;
}

static nw_status refuse_refine(const nw_method_row *method)
{
    char able[NW_METHODS * (sizeof method->name + 5)] = "";
    int left = 0;
    for (nw_method other = 0; other < NW_METHODS; other++)
        left += nw_methods[other]->refine != NULL;
    for (nw_method other = 0; other < NW_METHODS; other++) {
        if (!nw_methods[other]->refine)
            continue;
        size_t used = strlen(able);
        left--;
        (void)snprintf(able + used, sizeof able - used, "%s%s", nw_methods[other]->name,
                       left > 1    ? ", "
                       : left == 1 ? " and "
                                   : "");
    }
    return nw_fail(NW_BAD_INPUT, "--refine works with --method %s, not with the baseline %s", able,
                   method->name);
}

nw_status nw_settings_check(const nw_settings *settings)
{
    const nw_method_row *method = nw_methods[settings->method];
    if (!method->run)
        return NW_OK;
    return settings->refine && !method->refine ? refuse_refine(method) : method->check(settings);
}
