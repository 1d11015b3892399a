/* Preloaded into the solver, this counts its global reductions through MPI's profiling interface. */
#include <mpi.h>
#include <stdio.h>

static long count;

int MPI_Allreduce(const void *in, void *out, int n, MPI_Datatype type, MPI_Op op, MPI_Comm comm) {
  count++;
  return PMPI_Allreduce(in, out, n, type, op, comm);
}

/* mpi4py reduces Python objects by a tree of messages and a broadcast. */
int MPI_Bcast(void *data, int n, MPI_Datatype type, int root, MPI_Comm comm) {
  count++;
  return PMPI_Bcast(data, n, type, root, comm);
}

__attribute__((destructor)) static void report(void) {
  if (count) fprintf(stdout, "collectives %ld\n", count);
}
