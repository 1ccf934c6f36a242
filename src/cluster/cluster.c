/* Starting and ending, and agreeing on a status. */
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/stop.h"
#include "cluster/builds.h"
#include "cluster/cores.h"
#include "cluster/internal.h"
#include "cluster/launcher.h"
#include "cluster/numa.h"

static nw_cluster alone = {.size = 1, .ranks_on_node = 1};

nw_cluster *nw_cluster_alone(void)
{
    return &alone;
}

void nw_cluster_wait(MPI_Request *requests, int count)
{
    /* MPI moves data only while it is called, so naps are short and start only after a spell of spinning. */
    const double start = nw_now(), spin_seconds = 3e-4, longest_nap = 5e-4;
    for (int done = 0;;) {
        double before = nw_now();
        MPI_Testall(count, requests, &done, MPI_STATUSES_IGNORE);
        double now = nw_now(), waited = now - start;
        if (done)
            break;
        bool moved_data = now - before > 5e-6;
        if (waited > spin_seconds && !moved_data)
            nanosleep(
                &(struct timespec){0, (long)(1e9 * (waited < 50 * longest_nap ? waited / 50 : longest_nap))},
                NULL);
    }
}

static bool hears_alarm(void *context)
{
    nw_cluster *cluster = context;
    int pending = 0;
    MPI_Iprobe(MPI_ANY_SOURCE, NW_TAG_ALARM, cluster->communicator, &pending, MPI_STATUS_IGNORE);
    cluster->alarmed |= pending != 0;
    return cluster->alarmed;
}

static bool team_hears_alarm(void *context)
{
    nw_cluster *part = context;
    return hears_alarm(part) || hears_alarm(part->whole);
}

static void share_cores(nw_cluster *cluster, MPI_Comm node)
{
    MPI_Comm_size(node, &cluster->ranks_on_node);
    cpu_set_t allowed = nw_cores_allowed();
    int users[CPU_SETSIZE];
    for (int core = 0; core < CPU_SETSIZE; core++)
        users[core] = CPU_ISSET(core, &allowed) != 0;
    MPI_Allreduce(MPI_IN_PLACE, users, CPU_SETSIZE, MPI_INT, MPI_SUM, node);
    double share = 1e-6;
    for (int core = 0; core < CPU_SETSIZE; core++)
        share += CPU_ISSET(core, &allowed) ? 1.0 / users[core] : 0;
    cluster->fair_cores = (int)nw_max(1, (int64_t)share);
}

static nw_status join(MPI_Comm communicator, bool started_mpi, nw_cluster **out)
{
    int size = 0;
    MPI_Comm_size(communicator, &size);
    nw_cluster made = {.uses_mpi = true, .started_mpi = started_mpi, .size = size};
    made.requests = NW_NEW(&made.pool, MPI_Request, 2 * (int64_t)size);
    made.passages = NW_NEW(&made.pool, nw_passage, 2 * (int64_t)size);
    made.alarms = NW_NEW(&made.pool, MPI_Request, size);
    made.terms = NW_NEW(&made.pool, char, NW_REDUCE_BYTES);
    int *keepers = NW_NEW(&made.pool, int, size), *nodes = NW_NEW(&made.pool, int, size);
    int *domain_keepers = NW_NEW(&made.pool, int, size);
    made.offsets = NW_NEW(&made.pool, int64_t, size + 1);
    nw_cluster *cluster = NW_NEW(&made.pool, nw_cluster, 1);
    int ready = cluster != NULL;
    MPI_Allreduce(MPI_IN_PLACE, &ready, 1, MPI_INT, MPI_LAND, communicator);
    if (!ready || !cluster) {
        nw_pool_free(&made.pool);
        return nw_fail(NW_FAILED, "out of memory while starting MPI");
    }
    *cluster = made;
    MPI_Comm_dup(communicator, &cluster->communicator);
    MPI_Comm_set_errhandler(cluster->communicator, MPI_ERRORS_ARE_FATAL);
    MPI_Comm_rank(communicator, &cluster->rank);
    MPI_Comm node;
    MPI_Comm_split(cluster->communicator, nw_launched_node_key(), 0, &node);
    nw_domains domains;
    const nw_status status = nw_find_domains(&domains);
    /* A caller's process stays where the caller put it. */
    if (started_mpi)
        nw_spread_over_domains(&domains, node);
    share_cores(cluster, node);
    nw_cluster_try_sharing(cluster, node, keepers, nodes);
    const cpu_set_t cores = nw_cores_allowed();
    nw_cluster_group_domains(cluster, nw_domain_of(&domains, &cores), domain_keepers);
    if (size > 1)
        nw_stop_set_poll(hears_alarm, cluster);
    *out = cluster;
    return nw_cluster_agree(cluster, status);
}

nw_status nw_cluster_open(nw_cluster **cluster)
{
    *cluster = &alone;
    if (!nw_launched_as_rank())
        return NW_OK;
    int provided = 0;
    if (MPI_Init_thread(NULL, NULL, MPI_THREAD_FUNNELED, &provided) != MPI_SUCCESS)
        return nw_fail(NW_FAILED, "MPI did not start");
    if (nw_builds_match(MPI_Comm_c2f(MPI_COMM_WORLD)) != NW_OK) {
        /* Such ranks cannot even agree, so each is alone, and keeps its number so that only one reports. */
        MPI_Comm_rank(MPI_COMM_WORLD, &alone.rank);
        (void)atexit(nw_builds_part);
        return NW_BAD_INPUT;
    }
    NW_TRY(join(MPI_COMM_WORLD, true, cluster));
    if (provided < MPI_THREAD_FUNNELED)
        return nw_fail(NW_FAILED, "this MPI library does not allow threads (MPI_THREAD_FUNNELED)");
    return NW_OK;
}

nw_status nw_cluster_check_launch(const nw_cluster *cluster)
{
    if (cluster->size > 1 || nw_launched_copies() == 1)
        return NW_OK;
    return nw_fail(
        NW_BAD_INPUT,
        "srun started %ld tasks that MPI cannot join; use srun --mpi=pmix, or mpirun. If each task has "
        "a job of its own, unset SLURM_STEP_NUM_TASKS",
        nw_launched_copies());
}

nw_status nw_cluster_adopt(int communicator, nw_cluster **cluster)
{
    *cluster = &alone;
    int started = 0, ended = 0;
    MPI_Initialized(&started);
    MPI_Finalized(&ended);
    if (!started || ended)
        return nw_fail(NW_BAD_INPUT, "MPI is not running; call MPI_Init_thread first");
    MPI_Comm adopted = MPI_Comm_f2c(communicator);
    if (!adopted || adopted == MPI_COMM_NULL)
        return nw_fail(NW_BAD_INPUT, "the communicator is null");
    NW_TRY(nw_builds_match(communicator));
    const nw_status status = join(adopted, false, cluster);
    if (status != NW_OK) {
        nw_cluster_close(*cluster);
        *cluster = &alone;
    }
    return status;
}

void nw_cluster_close(nw_cluster *cluster)
{
    if (!cluster || !cluster->uses_mpi)
        return;
    nw_stop_set_poll(NULL, NULL);
    /* The launcher kills everyone once a rank exits with an error, so the coordinator must have had its say.
     */
    nw_cluster_meet(cluster);
    MPI_Comm_free(&cluster->domain);
    MPI_Comm_free(&cluster->node);
    MPI_Comm_free(&cluster->communicator);
    if (cluster->started_mpi)
        MPI_Finalize();
    nw_pool pool = cluster->pool;
    nw_pool_free(&pool);
}

nw_status nw_cluster_split(nw_cluster *whole, int team, int place, nw_cluster **part)
{
    *part = nw_alloc(1, sizeof **part);
    nw_status status = nw_cluster_agree(whole, *part ? NW_OK : NW_FAILED);
    if (status != NW_OK || !*part) {
        nw_free(*part);
        *part = NULL;
        return status;
    }
    /* It borrows the arrays of the whole, since the two are never in use at once. */
    **part = *whole;
    (*part)->whole = whole;
    (*part)->alarmed = false;
    (*part)->keepers = NULL;
    (*part)->spans_domains = (*part)->shares_by_domain = false;
    (*part)->sent_bytes = 0;
    MPI_Comm_split(whole->communicator, team, place, &(*part)->communicator);
    MPI_Comm_rank((*part)->communicator, &(*part)->rank);
    MPI_Comm_size((*part)->communicator, &(*part)->size);
    nw_stop_set_poll(team_hears_alarm, *part);
    return NW_OK;
}

void nw_cluster_rejoin(nw_cluster *part)
{
    nw_stop_set_poll(hears_alarm, part->whole);
    part->whole->sent_bytes += part->sent_bytes;
    MPI_Comm_free(&part->communicator);
    nw_free(part);
}

int nw_cluster_rank(const nw_cluster *cluster)
{
    return cluster->rank;
}

int nw_cluster_size(const nw_cluster *cluster)
{
    return cluster->size;
}

int nw_cluster_ranks_on_node(const nw_cluster *cluster)
{
    return cluster->ranks_on_node;
}

int nw_cluster_fair_cores(const nw_cluster *cluster)
{
    cpu_set_t allowed = nw_cores_allowed();
    int share = cluster->uses_mpi ? cluster->fair_cores : CPU_COUNT(&allowed);
    return (int)nw_min(share, nw_cores_granted(cluster->ranks_on_node));
}

/* Tells every other rank, which may be deep in its own work. Returns how many messages are under way. */
static int raise_alarm(nw_cluster *cluster)
{
    int sent = 0;
    for (int rank = 0; rank < cluster->size; rank++)
        if (rank != cluster->rank)
            MPI_Isend(NULL, 0, MPI_BYTE, rank, NW_TAG_ALARM, cluster->communicator, &cluster->alarms[sent++]);
    return sent;
}

/* Takes the alarms off the wire, and finds the gravest status and the lowest rank that has it. */
static nw_status settle(nw_cluster *cluster, nw_status status, int alarms_for_us, int alarms_sent)
{
    for (int i = 0; i < alarms_for_us; i++)
        MPI_Recv(NULL, 0, MPI_BYTE, MPI_ANY_SOURCE, NW_TAG_ALARM, cluster->communicator, MPI_STATUS_IGNORE);
    nw_cluster_wait(cluster->alarms, alarms_sent);
    cluster->alarmed = false;

    static const nw_status by_gravity[] = {NW_OK, NW_STOPPED, NW_FAILED, NW_BAD_INPUT};
    struct {
        int gravity, rank;
    } worst = {0, cluster->rank};
    while (by_gravity[worst.gravity] != status)
        worst.gravity++;
    MPI_Allreduce(MPI_IN_PLACE, &worst, 1, MPI_2INT, MPI_MAXLOC, cluster->communicator);
    char message[NW_MESSAGE_BYTES] = "";
    memcpy(message, nw_message(), strlen(nw_message()));
    MPI_Bcast(message, sizeof message, MPI_CHAR, worst.rank, cluster->communicator);
    return nw_fail(by_gravity[worst.gravity], "%s", message);
}

nw_status nw_cluster_agree(nw_cluster *cluster, nw_status status)
{
    if (cluster->size == 1)
        return status;
    bool raises = status != NW_OK && !hears_alarm(cluster);
    int sent = raises ? raise_alarm(cluster) : 0;
    enum { TROUBLED, RAISERS };
    int64_t counts[] = {status != NW_OK, raises};
    nw_cluster_sum(cluster, counts, 2);
    return counts[TROUBLED] ? settle(cluster, status, (int)counts[RAISERS] - raises, sent) : NW_OK;
}
