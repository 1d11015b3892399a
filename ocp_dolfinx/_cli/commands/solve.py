"""`ocp-dolfinx solve`: one solve, with its errors if there is an exact solution."""

from argparse import Namespace
from typing import Any

from mpi4py import MPI

from ocp_dolfinx import plot
from ocp_dolfinx._cli import wording
from ocp_dolfinx._cli.console import Console
from ocp_dolfinx._cli.error_bars import error_bar_files, wants_error_bars, with_error_bars
from ocp_dolfinx._cli.session import Session, session
from ocp_dolfinx._driver.overview import summary
from ocp_dolfinx._driver.record import to_json
from ocp_dolfinx._driver.result import Result
from ocp_dolfinx._studies.norms import errors
from ocp_dolfinx._uncertainty import uncertainty


def run(comm: MPI.Comm, options: Namespace, console: Console) -> None:
    with session(comm, options, console) as job:
        record, result = job.finished(), None
        has_bars = options.uncertainty or wants_error_bars(job.file.settings)
        if record is None:
            record, result = _solve(job)
        if options.plot:
            job.draw(result := result or job.solve(job.domain()), record)
        if has_bars:  # The result is stored by now, whatever they run into.
            record = _with_error_bars(job, result or job.solve(job.domain()), record, options.plot)
        else:
            for line in wording.bad_fits(record):
                console.say(line)
    console.result(to_json(record) if options.json else summary(record))


def _solve(job: Session) -> tuple[dict[str, Any], Result]:
    console = job.console
    started = console.elapsed
    domain = job.domain()
    seconds = {"mesh": console.elapsed - started}
    result = job.solve(domain)

    started = console.elapsed
    exact = job.file.exact(domain)
    measured = errors(result, **exact) if exact else {}
    seconds |= {"errors": console.elapsed - started, "total": console.elapsed}
    console.reached = record = job.record(result, {"errors": measured, "seconds": seconds})
    job.store(result, record)
    return record, result


def _with_error_bars(job: Session, result: Result, record: dict[str, Any], is_drawn: bool) -> dict[str, Any]:
    job.console.doing("finding error bars")
    found = uncertainty(result, petsc_options=job.file.settings["solver"].get("petsc_options"))
    job.console.reached = record = with_error_bars(record, found, job.file.questions(result))
    job.store(result, record, more=error_bar_files(found, job.file.settings.get("uncertainty", {})))
    if is_drawn:
        plot.uncertainty(found, job.folder("uncertainty.png"))
    return record
