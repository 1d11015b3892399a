/* Preloaded into the solver, this counts its global collectives through MPI's profiling interface. */
#include <mpi.h>
#include <stdio.h>

static long count;

#define COUNTED(name, parameters, arguments) \
  int name parameters {                      \
    count++;                                 \
    return P##name arguments;                \
  }

/* mpi4py reduces Python objects by a tree of messages and a broadcast, which counts as one. */
#define WITH_SIZE(suffix, Size)                                                                            \
  COUNTED(MPI_Allreduce##suffix, (const void *in, void *out, Size n, MPI_Datatype t, MPI_Op op, MPI_Comm c), \
          (in, out, n, t, op, c))                                                                          \
  COUNTED(MPI_Bcast##suffix, (void *data, Size n, MPI_Datatype t, int root, MPI_Comm c),                   \
          (data, n, t, root, c))                                                                           \
  COUNTED(MPI_Allgather##suffix,                                                                           \
          (const void *in, Size n, MPI_Datatype t, void *out, Size m, MPI_Datatype s, MPI_Comm c),         \
          (in, n, t, out, m, s, c))

WITH_SIZE(, int)
#if MPI_VERSION >= 4 /* PETSc and mpi4py then call the versions for large counts. */
WITH_SIZE(_c, MPI_Count)
#endif
COUNTED(MPI_Barrier, (MPI_Comm c), (c))

__attribute__((destructor)) static void report(void) {
  if (count) fprintf(stdout, "collectives %ld\n", count);
}
