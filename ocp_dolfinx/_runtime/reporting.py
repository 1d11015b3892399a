"""The solver's log."""

import logging

from mpi4py import MPI

_log = logging.getLogger("ocp_dolfinx.solver")


def report(comm: MPI.Comm, level: int, message: str) -> None:
    """Log what all ranks know, once."""
    if comm.rank == 0:
        _log.log(level, message)
