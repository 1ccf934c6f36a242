/* The table of methods. */
#include "method/methods.h"

#include "base/numbers.h"

extern const nw_method_row nw_vq_method, nw_prune_method, nw_wanda_method, nw_magnitude_method,
    nw_gguf_method, nw_integer_method, nw_scheme_method;

static const nw_method_row dense_method = {.name = "dense", .encoding = NW_DENSE};

const nw_method_row *const nw_methods[NW_METHODS] = {
    [NW_METHOD_VQ] = &nw_vq_method,           [NW_METHOD_PRUNE] = &nw_prune_method,
    [NW_METHOD_WANDA] = &nw_wanda_method,     [NW_METHOD_MAGNITUDE] = &nw_magnitude_method,
    [NW_METHOD_DENSE] = &dense_method,        [NW_METHOD_GGUF] = &nw_gguf_method,
    [NW_METHOD_INTEGER] = &nw_integer_method, [NW_METHOD_SCHEME] = &nw_scheme_method,
};

const char *const nw_method_names[] = {nw_vq_method.name,        nw_prune_method.name,  nw_wanda_method.name,
                                       nw_magnitude_method.name, dense_method.name,     nw_gguf_method.name,
                                       nw_integer_method.name,   nw_scheme_method.name, NULL};
_Static_assert(NW_COUNT(nw_method_names) == NW_METHODS + 1, "list every row's name, in order");
