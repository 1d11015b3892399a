"""The levels of a study or the cycles of an adaptive run, as one document, tables and a picture."""

from argparse import Namespace
from typing import Any

from ocp_dolfinx import plot
from ocp_dolfinx._cli import wording
from ocp_dolfinx._cli.session import Session
from ocp_dolfinx._driver.record import FORMAT, to_json
from ocp_dolfinx._driver.result import Result
from ocp_dolfinx._io.storage.atomic import staged
from ocp_dolfinx._io.storage.results import RECORD
from ocp_dolfinx._studies import tables


class Series:
    """Collects the records of a study or an adaptive run, and writes and prints them.

    `counter` is the key that numbers the records: "level" or "cycle".
    """

    def __init__(self, job: Session, options: Namespace, counter: str) -> None:
        self._job, self._options, self._counter = job, options, counter
        self.document: dict[str, Any] = {"format": FORMAT, "converged": False, **job.identity, "levels": []}
        job.console.reached = self.document

    @property
    def records(self) -> list[dict[str, Any]]:
        return self.document["levels"]

    def add(self, record: dict[str, Any]) -> None:
        ordered = sorted([*self.records, record], key=lambda entry: entry[self._counter])
        self.document["levels"] = tables.with_rates(ordered, "h" if self._counter == "level" else "dofs")
        self._job.console.progress(wording.finished(self._counter, record))

    def finish(self, **entries: Any) -> None:
        self.document |= {"converged": True, **entries}
        if (folder := self._job.folder()) is not None:
            with staged(self._job.comm) as staging:
                staging.write_text(folder / "convergence.csv", self._table("csv"))
                staging.write_text(folder / "convergence.tex", self._table("latex"))
                staging.write_text(folder / RECORD, to_json(self.document))

    def draw(self, last: Result) -> None:
        self._job.draw(last, self.records[-1])
        if any(any(record["errors"].values()) or record.get("estimate") for record in self.records):
            path = self._options.output / "convergence.png"
            plot.convergence(self.records, path, title=self._job.file.name, comm=self._job.comm)

    def print(self) -> None:
        options = self._options
        self._job.console.result(to_json(self.document) if options.json else self._table(options.table))

    def _table(self, style: str) -> str:
        if style == "text":
            return tables.to_text(self.records)
        return {"csv": tables.to_csv, "latex": tables.to_latex}[style](self.records, self._job.file.name)
