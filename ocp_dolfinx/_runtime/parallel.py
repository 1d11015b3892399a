"""Keeping ranks in step when only some of them see an error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from ocp_dolfinx._runtime.exceptions import OcpError, SolverError

_COMMUNICATORS_PER_SOLVE = 24
_POLL_INTERVAL = 0.002  # Seconds between looks at the barrier.


@contextmanager
def shared_failure(comm: MPI.Comm) -> Iterator[None]:
    """Raise on all ranks what the block raises on any. The block itself must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(failure, root=first)
        raise failure if failure is not None and comm.rank == first else shared


def is_collective(error: BaseException | None, comm: MPI.Comm) -> bool:
    """Whether all ranks are sure to leave a block in this way, so that cleaning up may communicate."""
    return error is None or isinstance(error, OcpError) or comm.size == 1


def end_all_ranks_on_uncaught_errors() -> None:
    """Abort the job on an uncaught exception, as the other ranks would wait until its time runs out."""
    report = sys.excepthook

    def report_and_abort(*failure: Any) -> None:
        report(*failure)
        sys.stderr.flush()
        time.sleep(1)  # The launcher drops output that it has not yet passed on.
        MPI.COMM_WORLD.Abort(1)

    if MPI.Is_initialized() and MPI.COMM_WORLD.size > 1:
        sys.excepthook = report_and_abort


def on_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0, and give its value or its error to all ranks."""
    with shared_failure(comm):
        value = task() if comm.rank == 0 else None
    return comm.bcast(value, root=0)


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Whether `condition` holds on some rank."""
    return comm.allreduce(bool(condition), op=MPI.LOR)


def have_same_ranks(first: MPI.Comm, second: MPI.Comm) -> bool:
    return first.Compare(second) in (MPI.IDENT, MPI.CONGRUENT)


def require_communicators(comm: MPI.Comm) -> None:
    """Raise unless MPI has communicators left for a solve, without which PETSc and MUMPS fail obscurely."""
    taken: list[MPI.Comm] = []
    try:
        while len(taken) < _COMMUNICATORS_PER_SOLVE:
            taken.append(comm.Dup())
    except MPI.Exception:
        raise SolverError(
            "MPI has run out of communicators. Each mesh, function space and function holds some, and a "
            "result keeps its own alive: reuse them, or keep only arrays and numbers of earlier results"
        ) from None
    finally:
        for duplicate in taken:
            duplicate.Free()


def all_arrive(comm: MPI.Comm, patience: float | None) -> bool:
    """Whether all ranks reach a barrier within `patience` seconds. With None it waits for ever."""
    request = comm.Ibarrier()
    if patience is None:
        request.Wait()
        return True
    deadline = time.monotonic() + patience
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(_POLL_INTERVAL)
    return True
