#include <omp.h>

#include "api/handles.h"
#include "base/log.h"
#include "base/stop.h"
#include "request/run.h"
#include "sweep/identity.h"

_Static_assert((int)NOWAG_OK == NW_OK && (int)NOWAG_FAILED == NW_FAILED &&
                   (int)NOWAG_BAD_INPUT == NW_BAD_INPUT && (int)NOWAG_STOPPED == NW_STOPPED,
               "statuses cross the interface unchanged");

const char *nowag_version(void)
{
    return NW_VERSION;
}

const char *nowag_message(void)
{
    return nw_message();
}

int nw_api_count_words(const char *const *words)
{
    int count = 0;
    while (words && words[count])
        count++;
    return count;
}

static nw_status run_to_text(nw_cluster *cluster, const char *const *arguments, char **result)
{
    json_t *value;
    NW_TRY(nw_run(cluster, nw_api_count_words(arguments), arguments, &value));
    nw_status status = NW_OK;
    if (result && value) {
        *result = json_dumps(value, JSON_ENCODE_ANY);
        status = *result ? NW_OK : nw_fail(NW_FAILED, "out of memory for the result");
    }
    json_decref(value);
    return nw_cluster_agree(cluster, status);
}

int nowag_run(const int *communicator, const char *const *arguments, char **result)
{
    if (result)
        *result = NULL;
    nw_cluster *cluster = nw_cluster_alone();
    nw_identity_declare();
    if (communicator)
        NW_TRY(nw_cluster_adopt(*communicator, &cluster));
    int threads = omp_get_max_threads();
    nw_status status = run_to_text(cluster, arguments, result);
    nw_cluster_close(cluster);
    /* What a job sets for the process must not reach the caller's next call. */
    omp_set_num_threads(threads);
    nw_log_set_level(NW_LOG_SILENT);
    nw_stop_reset(0);
    return status;
}
