"""`ocp-dolfinx study`"""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

from ocp_dolfinx._cli.console import Console
from ocp_dolfinx._cli.series import Series
from ocp_dolfinx._cli.session import Session, session
from ocp_dolfinx._driver.result import Result
from ocp_dolfinx._io.storage.checkpoints import cell_count
from ocp_dolfinx._studies.levels import checked_levels, run_levels
from ocp_dolfinx._studies.refinement import Refinement
from ocp_dolfinx.mesh import Domain
from ocp_dolfinx.mesh._concentrated import is_concentrated
from ocp_dolfinx.mesh._limits import require_room

_REFERENCE = "reference-solution"


def run(comm: MPI.Comm, options: Namespace, console: Console) -> None:
    levels = checked_levels(options.levels, options.reference_level)
    with session(comm, options, console, reference_level=options.reference_level) as job:
        if options.reference_level is None and not job.file.has_exact:
            console.say("warning: without an exact solution or --reference-level there are no errors")
        series, last = Series(job, options, "level"), None
        for level in levels:
            if record := job.finished(_place(level)):
                series.add(record)
        missing = sorted(set(levels) - {record["level"] for record in series.records})
        for measured, result in _solve(job, missing, options.reference_level):
            record = job.record(result, measured)
            series.add(record)
            job.store(result, record, _place(record["level"]))
            last = result if record["level"] == levels[-1] else None
            if record["level"] != missing[-1]:
                job.stop_if_asked()
        series.finish()
        if options.plot:
            series.draw(last or job.solve(job.domain(levels[-1]), _place(levels[-1])))
    series.print()


def _place(level: int) -> str:
    return f"level-{level}"


def _solve(job: Session, levels: list[int], reference_level: int | None) -> Iterator[tuple[dict, Result]]:
    if not levels:
        return

    def solve(build: Any, domain: Domain, level: int, start: Result | None) -> Result:
        return job.solve(domain, _place(level), start)

    measure: dict[str, Any] = {"exact": job.file.exact}
    if reference_level is not None:  # It comes first, so that each level can be finished and stored in turn.
        is_stored = job.finished(_REFERENCE) is not None
        reference = job.solve(job.domain(reference_level), _REFERENCE)
        if not is_stored:
            job.store(reference, job.record(reference, {}), _REFERENCE)
        measure = {"reference": reference}
    first = job.domain(levels[0])
    if not is_concentrated(first):  # Refuse a last level that cannot fit before any work.
        dim = first.mesh.topology.dim
        growth = 2.0 ** min(dim * (levels[-1] - levels[0]), 200)
        require_room(job.comm, growth * cell_count(first.mesh), dim, levels[-1])

    def made_anew(level: int) -> Domain:
        return first if level == levels[0] else job.domain(level)

    domains = made_anew if job.file.makes_each_level else first
    yield from run_levels(
        job.file.build, domains, levels, refinement=Refinement("space"), solve=solve, **measure
    )
