"""The solver's log."""

import logging

from mpi4py import MPI

_SOLVER = "ocp_dolfinx.solver"
SWEEPS = f"{_SOLVER}.sweeps"


def report(comm: MPI.Comm, level: int, message: str, logger: str = _SOLVER) -> None:
    """Log what all ranks know, once."""
    if comm.rank == 0:
        logging.getLogger(logger).log(level, message)
