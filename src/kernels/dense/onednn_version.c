#include "kernels/dense/onednn_found.h"
#include "kernels/dense/versions.h"

#ifdef NW_ONEDNN
#include <dnnl.h>
#endif

nw_short_text nw_onednn_version(void)
{
    nw_short_text version = {"none"};
#ifdef NW_ONEDNN
    const dnnl_version_t *loaded = dnnl_version();
    (void)snprintf(version.text, sizeof version.text, "%d.%d.%d", loaded->major, loaded->minor,
                   loaded->patch);
#endif
    return version;
}
