#include "store/shard/versions.h"

#include <hdf5.h>
#include <zstd.h>

nw_short_text nw_hdf5_version(void)
{
    /* Asking may start HDF5, after which this would come too late. */
    H5dont_atexit();
    unsigned major = 0, minor = 0, release = 0;
    H5get_libversion(&major, &minor, &release);
    nw_short_text version;
    (void)snprintf(version.text, sizeof version.text, "%u.%u.%u", major, minor, release);
    return version;
}

const char *nw_zstd_version(void)
{
    return ZSTD_versionString();
}
