/* Usage: mpirun -n N job COMMAND ARGUMENT...
 * Runs a nowag command from inside an MPI program, and prints its result. */
#include <mpi.h>
#include <nowag.h>
#include <stdio.h>
#include <stdlib.h>

int main(int count, char **words)
{
    int provided, rank;
    MPI_Init_thread(&count, &words, MPI_THREAD_FUNNELED, &provided);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);

    int communicator = MPI_Comm_c2f(MPI_COMM_WORLD);
    char *result;
    int status = nowag_run(&communicator, (const char *const *)words + 1, &result);
    if (result)
        puts(result);
    if (status != NOWAG_OK && rank == 0)
        fprintf(stderr, "%s\n", nowag_message());
    free(result);

    MPI_Finalize();
    return status;
}
