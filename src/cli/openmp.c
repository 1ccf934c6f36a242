/* GCC's runtime, libgomp, reads the environment in a constructor, before main, and has no calls that change
 * these settings afterwards. So they are put in its way while the program loads. */
#include "cli/openmp.h"

#include <sched.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/numbers.h"

static bool is_setting_of(const char *entry, const char *name)
{
    size_t length = strlen(name);
    return strncmp(entry, name, length) == 0 && entry[length] == '=';
}

static char *look_up(char **environment, const char *name)
{
    for (char **entry = environment; entry && *entry; entry++)
        if (is_setting_of(*entry, name))
            return *entry + strlen(name) + 1;
    return NULL;
}

/* By default an idle thread spins for many milliseconds, which starves other ranks and the I/O thread
 * wherever cores are shared. A variable cannot be added before libgomp looks, since the C library's own
 * constructor resets `environ`. But a program's getenv takes the place of the C library's, and can supply a
 * default. */
// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name)
__attribute__((visibility("default"))) char *getenv(const char *name)
{
    static char spins[] = "2000";
    char *value = look_up(environ, name);
    if (!value && strcmp(name, "GOMP_SPINCOUNT") == 0 && !look_up(environ, "OMP_WAIT_POLICY"))
        return spins;
    return value;
}

static long look_up_count(char **environment, const char *name)
{
    const char *value = look_up(environment, name);
    return value ? strtol(value, NULL, 10) : 0;
}

/* MPI has not started, so this goes by what Open MPI's, MPICH's and Slurm's launchers say. */
static long count_ranks_on_node(char **environment)
{
    long ranks = nw_max(look_up_count(environment, "OMPI_COMM_WORLD_LOCAL_SIZE"),
                        look_up_count(environment, "MPI_LOCALNRANKS"));
    long nodes = look_up_count(environment, "SLURM_STEP_NUM_NODES");
    if (ranks > 0 || nodes <= 0)
        return ranks;
    return nw_ceil_div(look_up_count(environment, "SLURM_STEP_NUM_TASKS"), nodes);
}

static long count_cores(pid_t process)
{
    cpu_set_t cores;
    return sched_getaffinity(process, sizeof cores, &cores) == 0 ? CPU_COUNT(&cores) : 0;
}

/* Whether the launcher, our parent, left this rank no more than its share of the cores. */
static bool has_cores_of_its_own(char **environment, long ranks)
{
    long own = count_cores(0), all = count_cores(getppid());
    long allotted = look_up_count(environment, "SLURM_CPUS_ON_NODE");
    return own > 0 && own * ranks <= (allotted > 0 ? nw_min(all, allotted) : all);
}

/* A runtime that binds threads starts from the first core that its process may use. Ranks that may use the
 * same cores would all pile onto the first few, so their threads stay unbound. */
static void unbind_threads_of_ranks(int count, char **arguments, char **environment)
{
    static const char *const names[] = {"OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY", "KMP_AFFINITY"};
    static char unbound[] = "OMP_PROC_BIND=false";
    (void)count, (void)arguments;
    long ranks = count_ranks_on_node(environment);
    if (ranks <= 1 || has_cores_of_its_own(environment, ranks))
        return;
    for (char **entry = environment; *entry; entry++)
        for (size_t name = 0; name < NW_COUNT(names); name++)
            if (is_setting_of(*entry, names[name]))
                *entry = unbound;
}

/* The loader calls what is in this section before the constructor of any library. */
typedef void loader_hook(int count, char **arguments, char **environment);
__attribute__((used, section(".preinit_array"))) static loader_hook *before_libraries =
    unbind_threads_of_ranks;

void nw_openmp_configure(void)
{
    /* LLVM's and Intel's runtimes read the environment at their first use, and spin for this many ms. */
    if (!getenv("OMP_WAIT_POLICY"))
        setenv("KMP_BLOCKTIME", "1", 0);
    /* MPICH would spin through its whole time slice, on a core that the awaited rank may need. */
    setenv("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1", 0);
}
