"""`ocp-dolfinx solve`: one solve, with its errors if there is an exact solution."""

from argparse import Namespace
from typing import Any

from mpi4py import MPI

from ocp_dolfinx._cli import wording
from ocp_dolfinx._cli.console import Console
from ocp_dolfinx._cli.session import Session, session
from ocp_dolfinx._driver.record import to_json
from ocp_dolfinx._driver.result import Result
from ocp_dolfinx._studies.norms import errors


def run(comm: MPI.Comm, options: Namespace, console: Console) -> None:
    with session(comm, options, console) as job:
        record, result = job.finished(), None
        if record is None:
            record, result = _solve(job)
        if options.plot:
            job.draw(result or job.solve(job.domain()), record)
    console.result(to_json(record) if options.json else wording.summary(record))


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
