"""A control's space for all time steps at once: one copy after the other."""

from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._interfaces import Vector
from ocp_dolfinx._linalg.matrices import from_rows, own_rows
from ocp_dolfinx._pointwise import Points, Region
from ocp_dolfinx._pointwise.region_space import Bound, RegionSpace, require_ordered
from ocp_dolfinx._problem.schemes import Steps
from ocp_dolfinx._problem.time_grid import TimeGrid


@dataclass(frozen=True, eq=False)
class _Slabs(Region):
    """Space-time cells: the entities of a region, each times an interval with one of the `durations`."""

    durations: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def density(self, entities: np.ndarray, points: Points) -> np.ndarray:
        return self.durations[entities, None] * super().density(entities, points)


class RepeatedSpace:
    """The methods of the space `base`, for functions that are constant on each of the `steps`.

    Data are taken in their middles.
    """

    def __init__(self, base: Any, grid: TimeGrid, steps: Steps) -> None:
        self.base, self._grid, self.steps, self.count = base, grid, steps, steps.count
        self._lengths = steps.lengths[:, None]
        self.comm, self.continuous, self.degree = base.comm, base.continuous, base.degree
        self.size, self.dimension = self.count * base.size, min(base.dimension + 1, 3)
        self.space, self.function = base.space, base.function

    def rows(self, values: Vector) -> np.ndarray:
        """A vector of all steps as an array with a row for each step."""
        return values.reshape(self.count, len(values) // self.count)

    def mass(self, values: Vector) -> Vector:
        return (self._lengths * [self.base.mass(row) for row in self.rows(values)]).ravel()

    def riesz(self, dual: Vector) -> Vector:
        return (np.array([self.base.riesz(row) for row in self.rows(dual)]) / self._lengths).ravel()

    def positive_weights(self) -> Vector:
        return (self._lengths * self.base.positive_weights()).ravel()

    def rough_values(self) -> Vector:
        """A probe that is irregular in space and in time. The numbers in it are arbitrary."""
        late = (np.arange(self.count) + 0.5) / self.count
        return np.outer(
            1 + 0.5 * np.sin(1e3 * late**2) + 0.3 * np.cos(9 * late), self.base.rough_values()
        ).ravel()

    def _at_each_time(self, data: Any, evaluate: Any) -> list[Any]:
        """`evaluate()` at each of the times; it is called once if `data` do not depend on the time."""
        if not self._grid.timeline.held_by(data):
            return [evaluate()] * self.count
        found = []
        for time in self.steps.middles:
            self._grid.timeline.show(float(time), data)
            found.append(evaluate())
        return found

    def _stacked(self, rows: list[Bound]) -> Bound:
        """The values of all steps as one vector, or as one number if they are all that number."""
        if not any(isinstance(row, np.ndarray) or row != rows[0] for row in rows):
            return rows[0]
        return np.concatenate([np.broadcast_to(row, self.base.size) for row in rows])

    def interpolate(self, name: str, data: Any, absent: float = 0.0) -> Bound:
        return self._stacked(self._at_each_time(data, lambda: self.base.interpolate(name, data, absent)))

    def project(self, name: str, data: Any) -> tuple[Bound, float]:
        rows, squares = zip(*self._at_each_time(data, lambda: self.base.project(name, data)), strict=True)
        return self._stacked(list(rows)), float(self.steps.lengths @ squares)

    def at_time_zero(self, name: str, data: Any) -> Vector:
        """Data in the base, as a prior would be taken."""
        self._grid.timeline.show(0.0, data)
        found = self.base.interpolate(name, data) if self.continuous else self.base.project(name, data)[0]
        return np.full(self.base.size, found)

    def bounds(self, lower: Any, upper: Any, check: bool = True) -> tuple[Bound, Bound]:
        ends = (
            self.interpolate("the bound lower", lower, -np.inf),
            self.interpolate("the bound upper", upper, np.inf),
        )
        if check:
            require_ordered(self.comm, *ends)
        return ends

    @cached_property
    def cellwise(self) -> RegionSpace:
        """For a discontinuous base: a space whose cells are those of all steps."""
        base, old, space = self.base, self.base.region, copy(self.base)
        facets, frames = (
            None if part is None else np.concatenate([part] * self.count) for part in (old.facets, old.frames)
        )
        space.region = _Slabs(
            old.mesh,
            np.tile(old.cells, self.count),
            facets,
            frames,
            durations=np.repeat(self.steps.lengths, len(old.cells)),
        )
        space.size, space.dimension = self.size, self.dimension
        space.dofs = np.concatenate([base.dofs + step * base.size for step in range(self.count)])
        space.rough_values = self.rough_values
        space.measure()
        return space

    def kronecker(self, in_time: Any, in_space: PETSc.Mat) -> PETSc.Mat:
        """The Kronecker product of a SciPy matrix for the steps and a PETSc one for the base."""
        import scipy.sparse

        width, ranges = in_space.getSize()[1], in_space.getOwnershipRangesColumn().astype(np.int64)
        whole = scipy.sparse.kron(in_time, own_rows(in_space), format="csr")
        # Each rank holds its own dofs of all steps.
        steps, dofs = np.divmod(whole.indices, width)
        owners = np.searchsorted(ranges, dofs, side="right") - 1
        renumbered = self.count * ranges[owners] + steps * np.diff(ranges)[owners] + dofs - ranges[owners]
        whole = scipy.sparse.csr_array((whole.data, renumbered, whole.indptr), shape=whole.shape)
        return from_rows(self.comm, whole, self.size)
