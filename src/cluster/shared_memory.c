/* Memory that a node's ranks share. Its keeper makes a file without a name, which the others open through
 * /proc. So the size of /dev/shm does not matter, and a killed job leaves nothing behind. */
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/log.h"
#include "base/numbers.h"
#include "cluster/internal.h"

typedef struct {
    int64_t process, descriptor, inode;
} file_address;

static file_address create_file(int64_t size)
{
    struct stat about = {0};
    int descriptor = memfd_create("nowag", MFD_CLOEXEC);
    if (descriptor >= 0 &&
        (ftruncate(descriptor, size + NW_READ_SLACK) != 0 || fstat(descriptor, &about) != 0)) {
        close(descriptor);
        descriptor = -1;
    }
    return (file_address){getpid(), descriptor, (int64_t)about.st_ino};
}

static int open_file(file_address address)
{
    char path[64];
    struct stat about;
    (void)snprintf(path, sizeof path, "/proc/%lld/fd/%lld", (long long)address.process,
                   (long long)address.descriptor);
    /* In another PID namespace the path names some other file, which must not even be opened. */
    if (stat(path, &about) != 0 || !S_ISREG(about.st_mode) || (int64_t)about.st_ino != address.inode)
        return -1;
    return open(path, O_RDWR | O_CLOEXEC);
}

static void *map_on_node(MPI_Comm node, int64_t size)
{
    int place = 0;
    MPI_Request request;
    MPI_Comm_rank(node, &place);
    file_address address = place == 0 ? create_file(size) : (file_address){0};
    MPI_Ibcast(&address, sizeof address, MPI_BYTE, 0, node, &request);
    nw_cluster_wait(&request, 1);
    const int descriptor = place == 0 ? (int)address.descriptor : open_file(address);
    void *memory = descriptor >= 0 ? nw_map_shared(descriptor, size) : NULL;
    if (descriptor < 0)
        nw_set_message("cannot share %s of memory among the ranks of a node", nw_bytes_text(size).text);
    MPI_Ibarrier(node, &request);
    nw_cluster_wait(&request, 1);
    if (descriptor >= 0)
        close(descriptor);
    return memory;
}

/* From `keepers`, fills in the fields that follow it. */
static void list_nodes(nw_cluster *cluster)
{
    int64_t *sizes = memset(cluster->offsets, 0, (size_t)cluster->size * sizeof *cluster->offsets);
    cluster->node_count = 0;
    for (int rank = 0; rank < cluster->size; rank++)
        if (sizes[cluster->keepers[rank]]++ == 0)
            cluster->nodes[cluster->node_count++] = rank;
    cluster->ranks_sharing_memory = cluster->fewest_sharing_memory =
        (int)sizes[cluster->keepers[cluster->rank]];
    for (int node = 0; node < cluster->node_count; node++)
        cluster->fewest_sharing_memory =
            (int)nw_min(cluster->fewest_sharing_memory, sizes[cluster->nodes[node]]);
}

void nw_cluster_try_sharing(nw_cluster *cluster, MPI_Comm node, int *keepers, int *nodes)
{
    /* A limit on the size of files binds those in memory too. */
    struct rlimit limit = {0};
    int works = getrlimit(RLIMIT_FSIZE, &limit) == 0 && limit.rlim_cur == RLIM_INFINITY,
        keeper = cluster->rank;
    MPI_Allreduce(MPI_IN_PLACE, &works, 1, MPI_INT, MPI_LAND, node);
    if (works) {
        void *trial = map_on_node(node, 1);
        works = trial != NULL;
        nw_free(trial);
        MPI_Allreduce(MPI_IN_PLACE, &works, 1, MPI_INT, MPI_LAND, node);
    }
    if (works)
        MPI_Bcast(&keeper, 1, MPI_INT, 0, node);
    MPI_Allgather(&keeper, 1, MPI_INT, keepers, 1, MPI_INT, cluster->communicator);
    cluster->node = node;
    cluster->keepers = keepers;
    cluster->nodes = nodes;
    list_nodes(cluster);
}

void nw_cluster_group_domains(nw_cluster *cluster, int domain, int *keepers)
{
    int keeper = cluster->rank;
    /* Ranks that cannot share memory stay apart. */
    MPI_Comm_split(cluster->node, cluster->ranks_sharing_memory > 1 ? domain : cluster->rank, 0,
                   &cluster->domain);
    MPI_Comm_size(cluster->domain, &cluster->ranks_in_domain);
    MPI_Bcast(&keeper, 1, MPI_INT, 0, cluster->domain);
    MPI_Allgather(&keeper, 1, MPI_INT, keepers, 1, MPI_INT, cluster->communicator);
    MPI_Allreduce(&cluster->ranks_in_domain, &cluster->fewest_in_domain, 1, MPI_INT, MPI_MIN,
                  cluster->communicator);
    cluster->domain_keepers = keepers;
    cluster->spans_domains = memcmp(keepers, cluster->keepers, (size_t)cluster->size * sizeof *keepers) != 0;
}

int nw_cluster_fewest_in_domain(const nw_cluster *cluster)
{
    return cluster->spans_domains ? cluster->fewest_in_domain : 0;
}

bool nw_cluster_share_by_domain(nw_cluster *cluster, bool has_room)
{
    if (!cluster->spans_domains)
        return false;
    int64_t refusals = !has_room;
    nw_cluster_sum(cluster, &refusals, 1);
    cluster->shares_by_domain = cluster->spans_domains = refusals == 0;
    return cluster->shares_by_domain;
}

int nw_cluster_ranks_sharing_memory(const nw_cluster *cluster)
{
    if (cluster->shares_by_domain)
        return cluster->ranks_in_domain;
    return cluster->keepers ? cluster->ranks_sharing_memory : 1;
}

int nw_cluster_fewest_sharing_memory(const nw_cluster *cluster)
{
    return cluster->keepers ? cluster->fewest_sharing_memory : 1;
}

void *nw_cluster_alloc_shared(nw_cluster *cluster, int64_t size)
{
    if (nw_cluster_ranks_sharing_memory(cluster) == 1)
        return nw_alloc(size, 1);
    return map_on_node(cluster->shares_by_domain ? cluster->domain : cluster->node, size);
}

static void *share(void *cluster, int64_t size)
{
    return nw_cluster_alloc_shared(cluster, size);
}

nw_pool nw_cluster_sharing_pool(nw_cluster *cluster)
{
    return (nw_pool){.share = share, .share_context = cluster};
}
