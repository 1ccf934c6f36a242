#include "kernels/dense/precisions.h"

const nw_precision_row nw_precisions[NW_PRECISIONS] = {
    [NW_PRECISION_F32] = {"f32", NULL, NULL},
    [NW_PRECISION_BF16] = {"bf16", nw_bf16_check, nw_bf16_multiply},
    [NW_PRECISION_INT8] = {"int8", NULL, NULL}, /* which has a loop of its own, in kernels/integer */
};

const char *const nw_precision_names[] = {nw_precisions[0].name, nw_precisions[1].name, nw_precisions[2].name,
                                          NULL};
_Static_assert(NW_COUNT(nw_precision_names) == NW_PRECISIONS + 1, "list every row's name");

const char *nw_precision_name(nw_precision precision)
{
    return nw_precisions[precision].name;
}

nw_status nw_precision_check(nw_precision precision)
{
    return nw_precisions[precision].check ? nw_precisions[precision].check() : NW_OK;
}
