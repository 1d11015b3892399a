"""The states of a sweep, forwards and backwards, within a budget of memory."""

import logging
import time
from collections.abc import Callable, Iterator

from mpi4py import MPI

from ocp_dolfinx._runtime.interruption import stop_together_if_asked
from ocp_dolfinx._runtime.reporting import SWEEPS, report

_SECONDS_BETWEEN_REPORTS = 10


class Pulse:
    """Called at each stage of each sweep: it checks for a request to stop, and logs a long sweep."""

    def __init__(self, comm: MPI.Comm, count: int) -> None:
        self._comm, self._count, self._last = comm, count, time.monotonic()

    def __call__(self, sweep: str, step: int) -> None:
        stop_together_if_asked(self._comm)
        if time.monotonic() - self._last > _SECONDS_BETWEEN_REPORTS:
            self._last = time.monotonic()
            progress = f"{sweep} sweep at time step {step + 1} of {self._count}"
            report(self._comm, logging.INFO, progress, SWEEPS)


class Trajectory[State]:
    """The states of a time stepping, which can be run through in both directions.

    `advance(stage, state)` gives the next of `count` states after the `first`.

    All are stored if `checkpoints` is None. Otherwise that many are, and the way back computes the others
    again, by Griewank and Walther's binomial schedule.
    """

    def __init__(
        self, first: State, advance: Callable[[int, State], State], count: int, checkpoints: int | None
    ) -> None:
        self.first, self._advance, self._count, self._checkpoints = first, advance, count, checkpoints
        self.stored: list[State] | None = None

    def restrict(self, checkpoints: int | None) -> None:
        """Keep no more than these checkpoints from now on; None changes nothing."""
        if checkpoints is not None:
            self._checkpoints, self.stored = checkpoints, None

    def forwards(self) -> Iterator[tuple[int, State, State]]:
        """Each stage, with the states before and after it."""
        states, before = [self.first], self.first
        for stage in range(self._count):
            after = self.stored[stage + 1] if self.stored else self._advance(stage, before)
            yield stage, before, after
            before = after
            if self._checkpoints is None:
                states.append(after)
        self.stored = states if self._checkpoints is None else None

    def backwards(self) -> Iterator[tuple[int, State, State]]:
        """The same from the last stage to the first."""
        if self._checkpoints is not None:
            yield from self._recomputed(self._checkpoints)
            return
        states = self.stored or [self.first, *(after for *_, after in self.forwards())]
        for stage in reversed(range(self._count)):
            yield stage, states[stage], states[stage + 1]

    def _recomputed(self, checkpoints: int) -> Iterator[tuple[int, State, State]]:
        import checkpoint_schedules as schedules

        kept: dict[int, State] = {}
        before = state = self.first
        for action in schedules.MultistageCheckpointSchedule(self._count, checkpoints, 0):
            match action:
                case schedules.Forward():
                    if action.write_ics:
                        kept[action.n0] = state
                    for stage in range(action.n0, action.n1):
                        before, state = state, self._advance(stage, state)
                case schedules.Copy():
                    state = kept[action.n]
                case schedules.Move():
                    state = kept.pop(action.n)
                case schedules.Reverse():
                    yield action.n0, before, state
                case schedules.EndReverse():
                    return
