"""Long work, on rank 0 alone or on all ranks, which a request to stop on any rank can end."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from mpi4py import MPI

from ocp_dolfinx._runtime.exceptions import OcpError
from ocp_dolfinx._runtime.parallel import shared_failure

type Check = Callable[[], None]

_collective_check: ContextVar[tuple[MPI.Comm, Check] | None] = ContextVar("collective_check", default=None)
_check_on_root: ContextVar[Check | None] = ContextVar("check_on_root", default=None)


@contextmanager
def interruptible(comm: MPI.Comm, check: Check) -> Iterator[None]:
    """Let `check`, which is collective on `comm`, end the `root_alone` tasks in the block by an OcpError."""
    token = _collective_check.set((comm, check))
    try:
        yield
    finally:
        _collective_check.reset(token)


def root_alone[T](comm: MPI.Comm, task: Callable[[], T]) -> T | None:
    """The value of `task` on rank 0, and None on the others. All ranks get its error."""
    check = _check_for(comm)

    def check_with_the_others() -> None:
        comm.bcast(True)
        check()

    value, token = None, _check_on_root.set(check_with_the_others)
    try:
        with shared_failure(comm):
            if comm.rank == 0:
                try:
                    value = task()
                finally:
                    comm.bcast(False)
            while comm.rank != 0 and comm.bcast(None):
                with suppress(OcpError):  # Rank 0 raises it, once it has cleaned up.
                    check()
    finally:
        _check_on_root.reset(token)
    return value


def stop_together_if_asked(comm: MPI.Comm) -> None:
    """Raise on all ranks if one was asked to stop. Long collective work calls it now and then."""
    _check_for(comm)()


def _check_for(comm: MPI.Comm) -> Check:
    """The check of the enclosing `interruptible` block, if that has the same ranks as `comm`."""
    checked_on, check = _collective_check.get() or (comm, _no_check)
    return check if checked_on.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT) else _no_check


def stop_if_asked() -> None:
    """Raise if any rank was asked to stop. A `root_alone` task calls it while it waits."""
    (_check_on_root.get() or _no_check)()


def _no_check() -> None:
    pass
