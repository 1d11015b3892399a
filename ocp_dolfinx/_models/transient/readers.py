"""What reads the states at the ends of the steps: measurements with times, and bounds on the state."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ocp_dolfinx._interfaces import ObjectiveTerm, Point, Vector
from ocp_dolfinx._linalg.matrices import Values, as_vector, total


class Reader(Protocol):
    """A linear map from the states at the ends of the steps to `size` readings. End 0 is the start."""

    @property
    def size(self) -> int: ...

    def add_readings(self, end: int, state: Vector, readings: Vector) -> None:
        """Add the share of the state at one end to the `readings`."""

    def load(self, end: int, duals: Vector) -> Values:
        """The transpose of `add_readings`."""


class DualReadings(NamedTuple):
    """`duals` is the derivative of a term in the readings of a `reader`."""

    reader: Reader
    duals: Vector


class ReadTerm(NamedTuple):
    """A `term` at a `point`, whose state is the readings of a `reader`, and its control that of all times."""

    reader: Reader
    term: ObjectiveTerm
    point: Point

    def with_duals(self, duals: Values) -> DualReadings:
        return DualReadings(self.reader, as_vector(duals, self.reader.size))


def load_at(end: int | None, readings: Sequence[DualReadings]) -> Values:
    """The derivative of all these terms in the state at an end, if there is one."""
    return 0.0 if end is None else total(each.reader.load(end, each.duals) for each in readings)


@dataclass(frozen=True)
class AllStates:
    """The `Reader` of the own `dofs` of the state at the end of each of the `steps`."""

    dofs: int
    steps: int

    @property
    def size(self) -> int:
        return self.dofs * self.steps

    def add_readings(self, end: int, state: Vector, readings: Vector) -> None:
        if end:
            readings[(end - 1) * self.dofs : end * self.dofs] += state

    def load(self, end: int, duals: Vector) -> Values:
        return duals[(end - 1) * self.dofs : end * self.dofs] if end else 0.0
