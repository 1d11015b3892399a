"""The log, and how messages show a point."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from ocp_dolfinx._runtime.exceptions import InputError

SOLVER = "ocp_dolfinx.solver"
SWEEPS = f"{SOLVER}.sweeps"
PROBLEM_FILES = "ocp_dolfinx.problem_files"
DATA = "ocp_dolfinx.data"


def report(comm: MPI.Comm, level: int, message: str, logger: str = SOLVER) -> None:
    """Log what all ranks know, once."""
    if comm.rank == 0:
        logging.getLogger(logger).log(level, message)


def point_text(x: Iterable[float], digits: int = 6, extent: float = 0.0) -> str:
    """A point. Far from the origin it gets more digits: enough to resolve `extent`, by default a unit."""

    def shown(value: float) -> str:
        ratio = abs(value) / (extent or 1.0)
        needed = math.floor(math.log10(ratio)) + 4 if 1 < ratio < math.inf else 0
        return f"{value + 0:.{min(max(digits, needed), 15)}g}"

    return f"({', '.join(map(shown, x))})"


@contextmanager
def about(place: str | Callable[[str], str]) -> Iterator[None]:
    """Put `place`, a file or a key, in front of an InputError's message, unless it stands there.

    A callable finds the place from the message.
    """
    try:
        yield
    except InputError as error:
        prefix = f"{place if isinstance(place, str) else place(str(error))}: "
        if not str(error).startswith(prefix):
            error.args = (prefix + str(error),)
        raise
