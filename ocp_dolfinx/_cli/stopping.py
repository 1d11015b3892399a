"""Signals and the time limit, as a request to stop on which all ranks agree."""

import signal
import time
from typing import Any

from mpi4py import MPI

from ocp_dolfinx._runtime.exceptions import OcpError, SolverError
from ocp_dolfinx._runtime.signals import STOP_SIGNALS

_TIME_LIMIT = 1  # below the number of each signal
_TIME_IS_UP = "the time limit was reached"


class Stopped(OcpError):
    """The run was asked to stop before it had finished."""


def is_signal(reason: str | None) -> bool:
    """Whether a reason from `StopRequests.reason` is a signal, and not the time limit."""
    return reason not in (None, _TIME_IS_UP)


class StopRequests:
    """While entered, signals do not end the process, but are kept until `reason` is asked for.

    Enter it after PETSc has started, which installs handlers that abort.
    """

    def __init__(self, comm: MPI.Comm, time_limit: float | None) -> None:
        self._comm, self._received = comm, 0
        self._deadline = time.monotonic() + (float("inf") if time_limit is None else time_limit)

    def __enter__(self) -> "StopRequests":
        self._earlier = {number: signal.signal(number, self._receive) for number in STOP_SIGNALS}
        # SIGUSR1 stays blocked if it is. Launchers send it to our children too, such as the C compiler,
        # and they inherit the mask. SIGTERM must still be able to end them.
        self._mask = signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM})
        return self

    def __exit__(self, kind: type | None, *error: object) -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, self._mask)
        # Schedulers repeat their signal, and it must not replace the exit code of a run that is ending.
        for number, handler in self._earlier.items():
            signal.signal(number, signal.SIG_IGN if self._received else handler or signal.SIG_DFL)
        if kind is SolverError and (reason := self._agreed(self._received)):  # It has ended the C compiler.
            raise Stopped(f"{reason}. The work since the last checkpoint, if any, was not saved.")

    def reason(self) -> str | None:
        """Why the run should stop, if any rank knows a reason. Collective."""
        received = max({self._received, *signal.sigpending().intersection(STOP_SIGNALS)})
        return self._agreed(received or (_TIME_LIMIT if time.monotonic() >= self._deadline else 0))

    def _agreed(self, mine: int) -> str | None:
        cause = self._comm.allreduce(mine, op=MPI.MAX)
        if not cause:
            return None
        return _TIME_IS_UP if cause == _TIME_LIMIT else f"received {signal.Signals(cause).name}"

    def _receive(self, number: int, frame: Any) -> None:
        self._received = number
        if number == signal.SIGINT:  # A second Ctrl-C ends the process at once.
            signal.signal(number, signal.SIG_DFL)
