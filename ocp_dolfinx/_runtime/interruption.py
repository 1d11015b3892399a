"""Long work, on rank 0 alone or on all ranks, which a request to stop on any rank can end."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from threading import current_thread, main_thread

from mpi4py import MPI

from ocp_dolfinx._runtime.exceptions import OcpError
from ocp_dolfinx._runtime.parallel import anywhere, have_same_ranks, shared_failure

type Check = Callable[[], None]

_collective_check: ContextVar[tuple[MPI.Comm, Check] | None] = ContextVar("collective_check", default=None)
_check_on_root: ContextVar[Check | None] = ContextVar("check_on_root", default=None)
_ctrl_c_check: ContextVar[tuple[MPI.Comm, Check] | None] = ContextVar("ctrl_c_check", default=None)


@contextmanager
def interruptible(comm: MPI.Comm, check: Check) -> Iterator[None]:
    """Let `check`, which is collective on `comm`, end the `root_alone` tasks in the block by an OcpError."""
    token = _collective_check.set((comm, check))
    try:
        yield
    finally:
        _collective_check.reset(token)


@contextmanager
def ctrl_c_together(comm: MPI.Comm) -> Iterator[Callable[[], bool]]:
    """In the block, Ctrl-C on any of several ranks ends all at the next `raise_deferred_ctrl_c`.

    A second one acts at once, and so does any on one rank or with a handler of the program's own. The
    function tells whether a `KeyboardInterrupt` has left all ranks in step.
    """
    is_default = (
        current_thread() is main_thread() and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if comm.size == 1 or anywhere(comm, not is_default):
        yield lambda: comm.size == 1
        return
    is_asked = is_agreed = False

    def defer(*_: object) -> None:
        nonlocal is_asked
        is_asked = True
        signal.signal(signal.SIGINT, signal.default_int_handler)

    def check() -> None:
        nonlocal is_agreed
        if not is_agreed and anywhere(comm, is_asked):
            is_agreed = True
            raise KeyboardInterrupt

    signal.signal(signal.SIGINT, defer)
    token = _ctrl_c_check.set((comm, check))
    try:
        yield lambda: is_agreed
        check()
    finally:
        _ctrl_c_check.reset(token)
        signal.signal(signal.SIGINT, signal.default_int_handler)


def root_alone[T](comm: MPI.Comm, task: Callable[[], T]) -> T | None:
    """The value of `task` on rank 0, and None on the others. All ranks get its error."""
    check = _check_for(comm, _collective_check)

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
    raise_deferred_ctrl_c(comm)
    _check_for(comm, _collective_check)()


def raise_deferred_ctrl_c(comm: MPI.Comm) -> None:
    """Raise on all ranks if one has had Ctrl-C. Other requests wait until there is something to save."""
    _check_for(comm, _ctrl_c_check)()


def _check_for(comm: MPI.Comm, block: ContextVar[tuple[MPI.Comm, Check] | None]) -> Check:
    """The check of the enclosing `block`, if that has the same ranks as `comm`."""
    checked_on, check = block.get() or (comm, _no_check)
    return check if have_same_ranks(checked_on, comm) else _no_check


def stop_if_asked() -> None:
    """Raise if any rank was asked to stop. A `root_alone` task calls it while it waits."""
    (_check_on_root.get() or _no_check)()


def _no_check() -> None:
    pass
