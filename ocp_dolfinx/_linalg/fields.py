"""The fields of a system, each of which may have units of its own."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np


@dataclass(frozen=True, eq=False)
class Fields:
    """Each scalar component of the state is a field. If there are several, `numbers` has each own dof's."""

    comm: MPI.Comm
    count: int = 1
    numbers: np.ndarray | None = None

    @cached_property
    def dofs(self) -> list[np.ndarray | slice]:
        if self.numbers is None:
            return [slice(None)]
        return [np.flatnonzero(self.numbers == field) for field in range(self.count)]

    def name(self, field: int) -> str:
        return "the state" if self.count == 1 else f"component {field} of the state"

    def sums(self, values: np.ndarray) -> np.ndarray:
        return self._reduce([values[dofs].sum() for dofs in self.dofs], MPI.SUM)

    def norms(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):  # The solver reports the infinite norm of a diverging iterate.
            return np.sqrt(self._reduce([values[dofs] @ values[dofs] for dofs in self.dofs], MPI.SUM))

    def maxima(self, values: np.ndarray) -> np.ndarray:
        """The largest magnitude in each field; infinite if there is a NaN."""
        parts = (values[dofs] for dofs in self.dofs)
        largest = [np.maximum(part.max(initial=0), -part.min(initial=0)) for part in parts]
        return self._reduce(np.fmin(largest, np.inf), MPI.MAX)

    def spread(self, per_field: np.ndarray) -> np.ndarray:
        """From a number for each field to one for each dof, or to an array that broadcasts to that."""
        return per_field if self.numbers is None else per_field[self.numbers]

    def part(self, values: np.ndarray, field: int) -> np.ndarray:
        """The vector with all other fields set to zero."""
        return values if self.numbers is None else np.where(self.numbers == field, values, 0.0)

    def _reduce(self, local: list | np.ndarray, operation: MPI.Op) -> np.ndarray:
        result = np.array(local, dtype=float)
        self.comm.Allreduce(MPI.IN_PLACE, result, operation)
        return result


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """The quotient, with 0/0 = 0."""
    with np.errstate(all="ignore"):
        return np.where(numerator == 0, 0.0, numerator / denominator)
