"""When a solve writes a checkpoint, and where it stops for a signal or the time limit."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ocp_dolfinx._cli.stopping import Stopped, StopRequests, is_signal
from ocp_dolfinx._driver.nested import Build
from ocp_dolfinx._driver.result import Result, Step
from ocp_dolfinx._io.storage.atomic import require_free, staged, writing
from ocp_dolfinx._io.storage.checkpoints import write_checkpoint
from ocp_dolfinx._io.storage.folder import CHECKPOINT
from ocp_dolfinx._io.storage.results import file_names
from ocp_dolfinx._problem.experiments import Problems, named_problems
from ocp_dolfinx._runtime.interruption import interruptible
from ocp_dolfinx._runtime.parallel import anywhere, on_root
from ocp_dolfinx.mesh import Domain

type Snapshot = Callable[[], Result]

# After a checkpoint the solver works this many times as long as the writing took, before the next one.
_WORK_PER_CHECKPOINT = 10
# This file marks a run that reached its time limit without progress. The next one then overruns its limit
# until it has made some, so that a chain of jobs comes to an end.
_STALLED = ".ocp-stalled"


class Checkpoints:
    """Writes the checkpoints of a run into `output`, with its problem's `identity`. Collective."""

    def __init__(
        self, comm: MPI.Comm, output: Path | None, identity: dict[str, Any], requests: StopRequests
    ) -> None:
        self._comm, self._output, self._identity, self._requests = comm, output, identity, requests
        self._next = 0.0

    def write(self, snapshot: Snapshot, folder: Path) -> None:
        started = time.monotonic()
        result = snapshot()
        # So that a file in the way shows after the first step, and not after the last.
        require_free(self._comm, [folder / name for name in file_names(result)])
        write_checkpoint(result, folder / CHECKPOINT, self._identity)
        self._remove(_STALLED, self._output)
        self._next = time.monotonic() + _WORK_PER_CHECKPOINT * (time.monotonic() - started)

    def discard(self, folder: Path) -> None:
        """Delete the checkpoint, once the folder has a result."""
        self._remove(CHECKPOINT, folder)
        self._remove(_STALLED, self._output)

    def stop_for(self, reason: str | None) -> None:
        """Raise `Stopped`, unless `reason` is None."""
        if reason is not None and self._output is None:
            raise Stopped(f"{reason}. Nothing was saved, since there is no --output.")
        if reason is not None:
            raise Stopped(f"{reason}. {self._output} holds a checkpoint: continue with --resume.")

    def stop_for_signal(self) -> None:
        if is_signal(reason := self._requests.reason()):
            self.stop_for(reason)

    @contextmanager
    def watching(
        self, build: Build, finest: Domain, folder: Path | None, is_resumed: bool
    ) -> Iterator[tuple[Build, Callable[[Step, Snapshot], None]]]:
        """The builder and the callback for one solve. With time it also stops within a sweep."""
        steps, has_time, has_advanced = count(), False, False
        unsaved: Snapshot | None = None
        must_advance = self._output is not None and on_root(self._comm, (self._output / _STALLED).exists)

        def build_level(domain: Domain) -> Problems:
            nonlocal has_time, unsaved
            problem, unsaved = build(domain), None  # A snapshot ends with its level.
            if not has_time and any(each.time for each in named_problems(problem).values()):
                has_time = True
                stack.enter_context(interruptible(self._comm, between_stages))
            return problem

        def after_step(step: Step, snapshot: Snapshot) -> None:
            nonlocal has_advanced, unsaved
            if next(steps) == 0 and is_resumed:  # A resumed run must get further than its checkpoint.
                return
            reason, has_advanced, unsaved = self._requests.reason(), True, snapshot
            is_coarse = has_time and step.level != finest.level  # The next level's first sweep may stop.
            if anywhere(self._comm, reason or is_coarse or time.monotonic() >= self._next):
                save()
            self.stop_for(reason)

        def between_stages() -> None:
            if (reason := self._requests.reason()) is None:
                return
            if has_advanced:
                save()
                self.stop_for(reason)
            elif is_signal(reason) or not must_advance:
                self._stop_without_progress(reason)

        def save() -> None:
            nonlocal unsaved
            snapshot, unsaved = unsaved, None
            if snapshot is not None and folder is not None:
                self.write(snapshot, folder)

        with ExitStack() as stack:
            yield build_level, after_step

    def _stop_without_progress(self, reason: str) -> None:
        """Stop a solve that has nothing new to save. After a time limit, leave the mark `_STALLED`."""
        if self._output is None:
            return self.stop_for(reason)
        advice = "continue with --resume"
        if not is_signal(reason):
            with staged(self._comm) as staging:
                staging.write_text(self._output / _STALLED, "")
            advice += ", which will go beyond its time limit if it has nothing to save by then"
        raise Stopped(f"{reason} before this solve had anything new to save: {advice}.")

    def _remove(self, name: str, folder: Path | None) -> None:
        if folder is not None:
            with writing(self._comm, folder / name):
                if self._comm.rank == 0:
                    (folder / name).unlink(missing_ok=True)
