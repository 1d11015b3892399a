"""`ocp-dolfinx solve`"""

from argparse import Namespace
from typing import Any

from mpi4py import MPI

from ocp_dolfinx import errors, second_order_check
from ocp_dolfinx._cli import wording
from ocp_dolfinx._cli.console import Console
from ocp_dolfinx._cli.session import Session, session
from ocp_dolfinx._storage.record import to_json


def run(comm: MPI.Comm, options: Namespace, console: Console) -> None:
    with session(comm, options, console) as job:
        record = job.finished() or _solve(job)
    console.result(to_json(record) if options.json else wording.summary(record))


def _solve(job: Session) -> dict[str, Any]:
    console = job.console
    started = console.elapsed
    domain = job.domain()
    seconds = {"mesh": console.elapsed - started}
    result = job.solve(domain)

    more: dict[str, Any] = {}
    if job.file.second_order_check and result.control is not None:
        console.doing("checking the second-order condition")
        more["smallest_eigenvalue"] = second_order_check(result)

    console.doing("measuring errors")
    started = console.elapsed
    exact = job.file.exact(domain)
    with job.file.explained():
        measured = errors(result, **exact) if exact else {}
    seconds |= {"errors": console.elapsed - started, "total": console.elapsed}
    console.reached = record = job.record(result, domain, more | {"errors": measured, "seconds": seconds})
    job.store(result, record)
    return record
