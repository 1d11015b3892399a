"""`ocp-dolfinx adapt`: solve, estimate, mark and refine, with a stored result for each cycle."""

from argparse import Namespace
from typing import Any

from mpi4py import MPI

from ocp_dolfinx._adaptivity import run_cycles
from ocp_dolfinx._cli.console import Console
from ocp_dolfinx._cli.series import Series
from ocp_dolfinx._cli.session import Session, session
from ocp_dolfinx._io.storage.folder import read_record, restart_file
from ocp_dolfinx._io.storage.results import read_marked
from ocp_dolfinx.mesh import Domain

_ENDS = {
    "tolerance": "the estimate is below the tolerance",
    "max_dofs": "the next mesh would have more unknowns than --max-dofs allows",
    "max_cycles": "--max-cycles is reached",
    "resolution": "cells have become too small for floating-point coordinates",
}


def run(comm: MPI.Comm, options: Namespace, console: Console) -> None:
    given = {name: getattr(options, name) for name in ("tolerance", "max_dofs", "max_cycles", "fraction")}
    limits = {name: value for name, value in given.items() if value is not None}
    with session(comm, options, console) as job:
        series, earlier = Series(job, options, "cycle"), job.finished()
        if earlier and earlier["limits"] == limits and not options.plot:
            series.document = earlier
        else:
            _adapt(job, series, limits, options.plot)
    console.progress(f"done: {_ENDS[series.document['stop']]}")
    series.print()


def _place(cycle: int) -> str:
    return f"cycle-{cycle}"


def _adapt(job: Session, series: Series, limits: dict[str, Any], plot: bool) -> None:
    def solve(domain: Domain, start: Any) -> Any:
        return job.solve(domain, _place(len(series.records)), start)

    domain = _replay(job, series)
    first = len(series.records)
    for cycle in run_cycles(job.file.build, domain, **limits, exact=job.file.exact, solve=solve, first=first):
        place = _place(cycle.record["cycle"])
        record, earlier = job.record(cycle.result, cycle.record), job.finished(place)
        if earlier:  # This solve began at the solution, so its counts say nothing.
            record |= {key: earlier[key] for key in ("iterations", "history", "seconds", "ranks")}
        series.add(record)
        job.store(cycle.result, record, place, cycle.marked)
        if not cycle.stop and not earlier:
            job.stop_if_asked()
    series.finish(stop=cycle.stop, limits=limits)
    if plot:
        series.draw(cycle.result)


def _replay(job: Session, series: Series) -> Domain:
    """The mesh of the last cycle that an earlier run began, from the cells that it marked before."""
    domain = job.domain()
    while (folder := job.folder(_place(len(series.records)))) is not None:
        record = read_record(job.comm, folder)
        if record is None or not restart_file(job.comm, folder.with_name(_place(len(series.records) + 1))):
            break
        job.console.doing("refining as the earlier run did")
        domain = domain.refine_marked(read_marked(folder, domain.mesh))
        series.add(record)
    return domain
