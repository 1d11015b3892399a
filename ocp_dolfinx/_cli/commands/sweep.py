"""`ocp-dolfinx sweep`: solves for several values of one setting."""

from argparse import Namespace
from dataclasses import replace
from itertools import chain, count
from typing import Any

from mpi4py import MPI

from ocp_dolfinx import plot
from ocp_dolfinx._cli.console import Console
from ocp_dolfinx._cli.session import Session, session
from ocp_dolfinx._cli.variation import varied
from ocp_dolfinx._driver.record import FORMAT, to_json
from ocp_dolfinx._driver.result import Result, Start
from ocp_dolfinx._io.storage.atomic import staged
from ocp_dolfinx._io.storage.results import RECORD
from ocp_dolfinx._problem.experiments import Problems
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._studies import sweep_tables
from ocp_dolfinx._studies.discrepancy import Discrepancy, NoiseMissed
from ocp_dolfinx._studies.norms import errors
from ocp_dolfinx._studies.sweep import naming
from ocp_dolfinx._studies.weights import weighted_terms, with_norms
from ocp_dolfinx.mesh import Domain

type Value = float | str


def run(comm: MPI.Comm, options: Namespace, console: Console) -> None:
    key, typed = varied(options.vary)
    with session(comm, options, console, [f"{key}={next(iter(typed.values()))}"], vary=key) as job:
        runs, given = _Runs(job, key, typed), list(typed)
        search = None
        if options.noise is not None:
            search = Discrepancy.of(key, runs.build, given, options.noise)
        try:
            for value in chain(given, search.further_values(runs.records) if search else ()):
                runs.add(value)
        except NoiseMissed:
            if options.plot and search:
                runs.draw(runs.document, search.best(runs.records))
            raise
        document = runs.document | {"converged": True}
        if search:
            document["discrepancy"] = search.outcome(runs.records)
        runs.write(document)
        if options.plot:
            runs.draw(document, search.best(runs.records) if search else -1)
    console.result(to_json(document) if options.json else _table(document, options.table))


def _table(document: dict[str, Any], style: str) -> str:
    runs, key = document["runs"], document["vary"]
    if style == "text":
        return sweep_tables.to_text(runs, key, document.get("discrepancy"))
    return {"csv": sweep_tables.to_csv, "latex": sweep_tables.to_latex}[style](runs, key)


class _Runs:
    """The solves of a sweep. Each has a folder value-N, which a resumed sweep finds again by its value."""

    def __init__(self, job: Session, key: str, typed: dict[Value, str]) -> None:
        self._first, self._key, self._typed = job, key, typed
        for value in reversed(typed):  # A bad one shows before any work.
            self._current = job.varied(value, typed[value])
        self._places = {record["value"]: place for place, record in job.earlier.items() if place}
        self._meshed: tuple[Any, Domain] | None = None  # the last domain, with its settings
        self._result: Result | None = None  # of the last record, unless that was only read
        self._has_worked = False
        self.records: list[dict[str, Any]] = []
        names = {"command": "sweep", "name": job.file.name, "vary": key}
        self.document: dict[str, Any] = {"format": FORMAT, "converged": False, **names, "runs": []}
        job.console.reached = self.document

    def build(self, value: Value) -> Problems:
        job = self._job(value)
        return job.file.build(self._domain(job))

    def add(self, value: Value) -> None:
        """Solve for a value, unless an earlier run has."""
        job, place = self._job(value), self._place(value)
        typed = job.identity["typed"]
        if record := job.finished(place):
            self._result = None
        else:
            if self._has_worked:
                job.stop_if_asked()
            job.console.progress(f"{self._key} = {typed}")
            with naming(self._key, typed):
                record = self._solve(job, place)
        self.records.append(record)
        self.document["runs"] = with_norms(self.records)
        misfit = "" if record["objective"] is None else f": misfit {record['terms']['misfit']:.6g}"
        job.console.progress(f"{self._key} = {typed} done{misfit}")
        if self._result:
            self.write(self.document)

    def write(self, document: dict[str, Any]) -> None:
        if (folder := self._first.folder()) is not None:
            with staged(self._first.comm) as staging:
                staging.write_text(folder / "sweep.csv", _table(document, "csv"))
                staging.write_text(folder / "sweep.tex", _table(document, "latex"))
                staging.write_text(folder / RECORD, to_json(document))

    def draw(self, document: dict[str, Any], run: int) -> None:
        """The L-curve if there is one, and the result of the run with that position."""
        record = self.records[run]
        job, result = self._job(record["value"]), self._result if record is self.records[-1] else None
        job.draw(result or job.solve(self._domain(job), record["folder"]), record)
        if any(run["norm"] is not None for run in document["runs"]):
            plot.l_curve(document, job.folder("l-curve.png"), title=job.file.name, comm=job.comm)

    def _solve(self, job: Session, place: str) -> dict[str, Any]:
        start = self._result or self._stored_start()
        domain = self._domain(job)
        try:
            self._result = job.solve(domain, place, start)
        except InputError:  # A result on another shape is no start. Any other error comes again.
            if start is None:
                raise
            self._result = job.solve(domain, place)
        self._has_worked = True
        exact = job.file.exact(domain)
        more = {"errors": errors(self._result, **exact) if exact else {}, **weighted_terms(self._result)}
        record = job.record(self._result, more | ({"folder": place} if job.folder() else {}))
        job.store(self._result, record, place)
        return record

    def _stored_start(self) -> Start | None:
        """The start from the value before, which an earlier run has solved and stored."""
        if not self.records:
            return None
        job = self._job(self.records[-1]["value"])
        start = job.stored_start(self._domain(job), self.records[-1]["folder"])
        return start and replace(start, is_resumed=False)

    def _job(self, value: Value) -> Session:
        """The session for a value. Only the last one is kept, as each holds its data files in memory."""
        if self._current.identity["value"] != value:
            self._current = self._first.varied(value, self._typed.get(value, repr(value)))
        return self._current

    def _place(self, value: Value) -> str:
        free = (place for k in count(1) if (place := f"value-{k}") not in self._places.values())
        return self._places.setdefault(value, next(free))

    def _domain(self, job: Session) -> Domain:
        settings = job.file.domain_settings()
        if self._meshed is None or self._meshed[0] != settings:
            self._meshed = settings, job.domain()
        return self._meshed[1]
