#include "sweep/identity.h"

#include <unistd.h>

#include "cluster/builds.h"
#include "kernels/dense/versions.h"
#include "store/shard/versions.h"
#include "sweep/compiler.h"
#include "sweep/revision.h"

/* Its exponentials and sines are not the same in every release. */
static void declare_c_library(void)
{
    char version[64] = "";
#ifdef _CS_GNU_LIBC_VERSION
    (void)confstr(_CS_GNU_LIBC_VERSION, version, sizeof version);
#endif
    nw_builds_declare("C library", version);
}

void nw_identity_declare(void)
{
    nw_builds_declare("source", NW_VERSION " " NW_REVISION);
    nw_builds_declare("compiler", NW_COMPILER);
    declare_c_library();
    nw_builds_declare("BLIS", nw_blis_version());
    nw_builds_declare("oneDNN", nw_onednn_version().text);
    nw_builds_declare("HDF5", nw_hdf5_version().text);
    nw_builds_declare("zstd", nw_zstd_version());
}
