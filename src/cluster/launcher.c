#include "cluster/launcher.h"

#include <fcntl.h>
#include <limits.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/hash.h"

static long number_in(const char *variable)
{
    const char *text = getenv(variable);
    return text ? strtol(text, NULL, 10) : 0;
}

/* Open MPI's or MPICH's. */
static bool is_under_mpirun(void)
{
    return getenv("OMPI_COMM_WORLD_SIZE") || getenv("MPI_LOCALNRANKS");
}

/* As opposed to a descendant of one. */
static bool is_slurm_task(void)
{
    return number_in("SLURM_TASK_PID") == getpid();
}

/* The tasks of a further srun from that shell inherit the variable, but not the terminal. */
static bool is_typed_into_slurm_shell(void)
{
    if (!getenv("SLURM_PTY_PORT") || is_slurm_task())
        return false;
    int terminal = open("/dev/tty", O_RDONLY | O_CLOEXEC);
    if (terminal >= 0)
        close(terminal);
    return terminal >= 0;
}

bool nw_launched_as_rank(void)
{
    return is_under_mpirun() || ((getenv("PMIX_RANK") || getenv("PMI_RANK")) && !is_typed_into_slurm_shell());
}

long nw_launched_copies(void)
{
    /* Only task 0 can be an interactive shell. Under any other, a script runs on every task. */
    bool on_every_task = !is_under_mpirun() && (is_slurm_task() || number_in("SLURM_PROCID") > 0);
    long tasks = number_in("SLURM_STEP_NUM_TASKS");
    return on_every_task && tasks > 1 ? tasks : 1;
}

long nw_launched_cores(int ranks_on_node)
{
    long of_task = number_in("SLURM_CPUS_PER_TASK"), of_node = number_in("SLURM_CPUS_ON_NODE");
    if (of_task > 0 || of_node <= 0)
        return of_task;
    return of_node > ranks_on_node ? of_node / ranks_on_node : 1;
}

int nw_launched_node_key(void)
{
    char host[256] = "";
    (void)gethostname(host, sizeof host - 1);
    /* Slurm can make several nodes of one host, each with its own allotment. */
    const char *node = getenv("SLURMD_NODENAME");
    return (int)(nw_hash_text(node ? node : "", nw_hash_text(host, 0)) & INT_MAX);
}
