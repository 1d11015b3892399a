"""Signals and the time limit, as a request to stop on which all ranks agree."""

import signal
import time
from typing import Any

from mpi4py import MPI

from ocp_dolfinx._runtime.exceptions import OcpError

_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
_TIME_LIMIT = 1  # below the number of each signal


class Stopped(OcpError):
    """The run was asked to stop before it had finished."""


class StopRequests:
    """While entered, signals do not end the process, but are kept until `reason` is asked for.

    Enter it after PETSc has started, which installs handlers that abort.
    """

    def __init__(self, comm: MPI.Comm, time_limit: float | None) -> None:
        self._comm, self._received = comm, 0
        self._deadline = time.monotonic() + (float("inf") if time_limit is None else time_limit)

    def __enter__(self) -> "StopRequests":
        self._earlier = {number: signal.signal(number, self._receive) for number in _SIGNALS}
        return self

    def __exit__(self, *error: object) -> None:
        # Schedulers repeat their signal, and it must not replace the exit code of a run that is ending.
        for number, handler in self._earlier.items():
            signal.signal(number, signal.SIG_IGN if self._received else handler or signal.SIG_DFL)

    def reason(self) -> str | None:
        """Why the run should stop, if any rank knows a reason. Collective."""
        mine = self._received or (_TIME_LIMIT if time.monotonic() >= self._deadline else 0)
        cause = self._comm.allreduce(mine, op=MPI.MAX)
        if not cause:
            return None
        return (
            "the time limit was reached" if cause == _TIME_LIMIT else f"received {signal.Signals(cause).name}"
        )

    def _receive(self, number: int, frame: Any) -> None:
        self._received = number
        if number == signal.SIGINT:  # A second Ctrl-C ends the process at once.
            signal.signal(number, signal.SIG_DFL)
