/* How this process was started, as far as its environment tells. A launcher's variables are inherited, so
 * they also reach a command that is typed into the shell of `srun --pty bash`. */
#pragma once

#include <stdbool.h>

/* Whether a launcher started this process as a rank, and its peers wait for it in MPI_Init. */
bool nw_launched_as_rank(void);

/* How many times srun started this same command; 1 if it did not. */
long nw_launched_copies(void);

/* The CPUs that Slurm allotted to one of a node's ranks; 0 outside Slurm. */
long nw_launched_cores(int ranks_on_node);

/* Not negative, and equal for the ranks of one node. MPI cannot be asked: Open MPI 5 under srun may take
 * every rank for a node of its own. */
int nw_launched_node_key(void);
