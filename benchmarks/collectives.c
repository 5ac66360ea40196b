/* Preloaded, this counts the calls that make all ranks of a communicator wait for each other. */
#include <mpi.h>

long collective_calls;

#define COUNT(name, parameters, arguments)   \
  int MPI_##name parameters {                \
    int size;                                \
    PMPI_Comm_size(comm, &size);             \
    collective_calls += size > 1;            \
    return PMPI_##name arguments;            \
  }

#define COUNT_WITH(suffix, Count)                                                                             \
  COUNT(Allreduce##suffix, (const void *a, void *b, Count n, MPI_Datatype t, MPI_Op op, MPI_Comm comm),       \
        (a, b, n, t, op, comm))                                                                               \
  COUNT(Allgather##suffix,                                                                                    \
        (const void *a, Count n, MPI_Datatype t, void *b, Count m, MPI_Datatype u, MPI_Comm comm),            \
        (a, n, t, b, m, u, comm))                                                                             \
  COUNT(Bcast##suffix, (void *a, Count n, MPI_Datatype t, int root, MPI_Comm comm), (a, n, t, root, comm))

COUNT_WITH(, int)
#if MPI_VERSION >= 4
COUNT_WITH(_c, MPI_Count)
#endif
COUNT(Barrier, (MPI_Comm comm), (comm))
COUNT(Ibarrier, (MPI_Comm comm, MPI_Request *request), (comm, request))
