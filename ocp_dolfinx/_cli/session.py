"""One run of `solve`, `study`, `adapt` or `sweep`: solves that report, checkpoint, stop and resume."""

from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ocp_dolfinx._cli import wording
from ocp_dolfinx._cli.checkpointing import Checkpoints
from ocp_dolfinx._cli.console import Console
from ocp_dolfinx._cli.error_bars import wants_error_bars
from ocp_dolfinx._cli.identity import identity, require_same_problem
from ocp_dolfinx._cli.library_log import log_shown
from ocp_dolfinx._cli.loading import LoadedFile, load_file
from ocp_dolfinx._cli.stopping import Stopped, StopRequests, is_signal
from ocp_dolfinx._driver.functional import second_order_check
from ocp_dolfinx._driver.nested import Build, solve
from ocp_dolfinx._driver.record import describe, plain
from ocp_dolfinx._driver.result import Result, Start, Step
from ocp_dolfinx._driver.start import blank_start
from ocp_dolfinx._io.problem_files import solver_keywords
from ocp_dolfinx._io.storage.archive import Archive
from ocp_dolfinx._io.storage.checkpoints import cell_count, read_start
from ocp_dolfinx._io.storage.folder import claimed, earlier_records, read_record, restart_file
from ocp_dolfinx._io.storage.results import write_result
from ocp_dolfinx._runtime.exceptions import ConvergenceError
from ocp_dolfinx._runtime.inputs import recorded_inputs
from ocp_dolfinx._runtime.interruption import interruptible
from ocp_dolfinx.mesh import Domain
from ocp_dolfinx.mesh._refinement.nesting import level_below
from ocp_dolfinx.plot import save_all
from ocp_dolfinx.plot._figure import require_matplotlib

# What each command writes besides its results, and what --plot adds.
_CONVERGENCE = ["convergence.csv", "convergence.tex"]
_TABLES = {"solve": [], "sweep": ["sweep.csv", "sweep.tex"], "study": _CONVERGENCE, "adapt": _CONVERGENCE}
_PICTURES = {"solve": [], "sweep": ["l-curve.png"]} | dict.fromkeys(("study", "adapt"), ["convergence.png"])


@contextmanager
def session(
    comm: MPI.Comm, options: Namespace, console: Console, overrides: Sequence[str] = (), **defining: Any
) -> Iterator["Session"]:
    """Read the problem and claim the output folder, so that bad input shows before any work is done.

    `overrides` follow those of --set. `defining` are the options that a resumed run must share with the
    earlier one.
    """
    with (
        StopRequests(comm, options.time_limit) as requests,
        log_shown(console, options.verbose),
        ExitStack() as stack,
    ):
        stack.enter_context(interruptible(comm, partial(_stop_meshing_for_signal, requests)))
        with recorded_inputs() as inputs:
            file, folder = load_file(comm, options.problem, [*options.set, *overrides]), options.output
            run = Session(file, identity(file, options.name) | defining, options, console, requests)
        if options.plot:
            require_matplotlib()
        if options.name != "solve" and wants_error_bars(file.settings):
            console.say(f"warning: `{options.name}` gives no error bars; only `solve` reads [uncertainty]")
        if folder is not None:
            names = _TABLES[options.name] + ["mesh.png", "state.png", *_PICTURES[options.name]] * options.plot
            claim = claimed(comm, folder, names, inputs, resume=options.resume, overwrite=options.overwrite)
            for path, record in earlier_records(comm, stack.enter_context(claim)):
                run.require_same_problem(path, record)
                run.earlier["" if path.parent == folder else path.parent.name] = record
        elif options.time_limit is not None:
            console.say("warning: without --output, a run that reaches --time-limit leaves no checkpoint")
        with file.explained():
            yield run


def _stop_meshing_for_signal(requests: StopRequests) -> None:
    """Stop gmsh for a signal, but not for the time limit: each job of a chain must reach a Newton step."""
    if is_signal(reason := requests.reason()):
        raise Stopped(f"{reason} while gmsh was meshing.")


@dataclass
class Session:
    """The problem, the options and the output folder of one command.

    Each solve has a `place`: the name of its folder within the output folder, "" for that itself.
    """

    file: LoadedFile
    identity: dict[str, Any]
    _options: Namespace
    console: Console
    _requests: StopRequests
    earlier: dict[str, dict[str, Any]] = field(default_factory=dict)  # an earlier run's records, by place
    _domain: Domain = field(init=False)  # of the last solve

    @property
    def comm(self) -> MPI.Comm:
        return self.file.comm

    @property
    def _output(self) -> Path | None:
        return self._options.output

    @cached_property
    def _checkpoints(self) -> Checkpoints:
        return Checkpoints(self.comm, self._output, self.identity, self._requests)

    def varied(self, value: float | str, typed: str) -> "Session":
        """The session for one value of a sweep."""
        key, options = self.identity["vary"], self._options
        file = self.file.with_overrides([*options.set, f"{key}={typed}"])
        entries = identity(file, options.name) | {"vary": key, "value": value, "typed": typed}
        return Session(file, entries, options, self.console, self._requests)

    def require_same_problem(self, path: Path, record: dict[str, Any]) -> None:
        """Each run of a sweep is compared with the problem for its own value."""
        ours = self
        if "vary" in record and record["vary"] == self.identity.get("vary"):
            if "runs" in record:
                return
            ours = self.varied(record["value"], record["typed"])
        require_same_problem(path, record, ours.identity, ours.file)

    def folder(self, place: str = "") -> Path | None:
        return None if self._output is None else self._output / place

    def domain(self, level: int | None = None) -> Domain:
        self.console.doing("meshing")
        domain = self.file.domain(level)
        self.console.progress(wording.mesh(self.file.name, domain))
        if self.file.settings["mesh"].get("grading") == "auto":
            for line in wording.corners(domain):
                self.console.progress(line)
        return domain

    def finished(self, place: str = "") -> dict[str, Any] | None:
        """The record of an earlier run that leaves nothing to solve here."""
        folder = self.folder(place)
        record = None if folder is None else read_record(self.comm, folder)
        if record and record["converged"] and record["problem"]["solver"] == self.file.settings["solver"]:
            self.console.progress(f"{folder} holds a finished result")
            return record
        return None

    def solve(
        self, domain: Domain, place: str = "", start: Result | Start | None = None, build: Build | None = None
    ) -> Result:
        """Solve from where an earlier run left off, or else from `start`. Store an unconverged end."""
        stored = self.stored_start(domain, place)
        watch = self._checkpoints.watching(
            build or self.file.build, domain, self.folder(place), stored is not None
        )
        self.console.doing("solving")
        self._domain = domain
        try:
            with watch as (watched, checkpoint_or_stop):

                def after_step(step: Step, snapshot: Callable[[], Result]) -> None:
                    self.console.progress(wording.step(step))
                    checkpoint_or_stop(step, snapshot)

                result = solve(
                    watched,
                    domain,
                    start=stored or start,
                    callback=after_step,
                    **solver_keywords(self.file.settings),
                )
        except ConvergenceError as error:
            if error.result is not None:
                record = self.record(error.result, {"error": str(error)})
                self.console.reached = self.console.reached or record
                self.store(error.result, record, place)
            raise
        self.console.doing("measuring")
        return result

    def record(self, result: Result, more: dict[str, Any]) -> dict[str, Any]:
        """The content of result.json, for the last solve."""
        record, domain = describe(result) | self.identity, self._domain
        record |= {"level": domain.level, "corners": [asdict(corner) for corner in domain.corners]}
        if record["command"] == "study":
            record["problem"] = record["problem"] | {
                "mesh": record["problem"]["mesh"] | {"level": domain.level}
            }
        is_checked = self.file.settings["solver"].get("second_order_check")
        if is_checked and result.converged and result.controls:
            with interruptible(self.comm, self._checkpoints.stop_for_signal):
                record["smallest_eigenvalue"] = second_order_check(result)
        return plain(record | more | {"seconds": record["seconds"] | more.get("seconds", {})})

    def store(
        self, result: Result, record: dict[str, Any], place: str = "", marked: Any = None, more: Any = None
    ) -> None:
        if (folder := self.folder(place)) is not None:
            self.console.doing(f"writing to {folder}")
            write_result(result, folder, record, marked, more)
            self._checkpoints.discard(folder)

    def draw(self, result: Result, record: dict[str, Any]) -> None:
        """Draw a result with the record's history: one that was only reloaded has none of its own."""
        self.console.progress(f"drawing the pictures in {self._output}")
        self.console.doing("drawing")
        history = tuple(Step(**step) for step in record["history"])
        save_all(replace(result, history=history), self._output or "")

    def stop_if_asked(self) -> None:
        self._checkpoints.stop_for(self._requests.reason())

    def stored_start(self, domain: Domain, place: str) -> Start | None:
        """Where an earlier run left off."""
        folder = self.folder(place)
        path = None if folder is None else restart_file(self.comm, folder)
        if path is None:
            return None
        archive = Archive(self.comm, path)
        level: Domain | None = domain
        while level is not None and cell_count(level.mesh) > archive.content["cells"]:
            level = level_below(level)
        if level is None:  # With more ranks the coarsest levels are left out. Little is lost.
            return None
        self.console.progress(f"resuming on level {level.level} from {path}")
        return read_start(archive, blank_start(self.file.build(level)))
