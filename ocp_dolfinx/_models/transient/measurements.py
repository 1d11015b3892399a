"""Point measurements that carry times. The state between the ends of the steps is interpolated."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from ocp_dolfinx._fem.operators import Variable, Variables
from ocp_dolfinx._interfaces import Vector
from ocp_dolfinx._linalg.matrices import Values, multiply, total
from ocp_dolfinx._linalg.products import Selection
from ocp_dolfinx._models.transient.stages import Stages, state_interpolation
from ocp_dolfinx._objectives.points import PointTerm
from ocp_dolfinx._pointwise import Points
from ocp_dolfinx._problem.terms import PointMisfit
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._ufl.symbols import scalar_symbols


class Measurements(PointTerm):
    """A term in the controls of all times and in the readings, and the `Reader` of those.

    They are the features of the state, each at the place and the time of a measurement. `controls` are the
    steady ones, as parts of the vector of all times.
    """

    def __init__(
        self, variables: Variables, misfit: PointMisfit, stages: Stages, controls: Sequence[Variable]
    ) -> None:
        assert misfit.times is not None
        super().__init__(variables, misfit, controls)
        places, comm = len(self._points.cells), variables.assembler.comm
        self._matrices = [feature.matrix for feature in self._features if feature.name == "state"]
        self.size = len(self._matrices) * places
        for k in range(len(self._matrices)):  # The state's features come first.
            reading = Selection(comm, slice(k * places, (k + 1) * places), self.size)
            self._features[k] = replace(self._features[k], matrix=reading)
        around, shares = state_interpolation(stages.scheme, stages.steps, misfit.times[self._place_rows])
        order = np.argsort(around.ravel(), kind="stable")
        self._entries, self._shares = order // 2, shares.ravel()[order]
        self._starts = np.searchsorted(around.ravel()[order], np.arange(stages.steps.count + 2))

    def _with_time(self, expression: Any) -> Any:
        """Each place has a time of its own, so a symbol stands for it."""
        clock, times = self._assembler.clock, self.misfit.times
        assert clock is not None and times is not None
        if clock.grid.timeline.read_by(expression):
            raise InputError("a PointMisfit with times cannot hold a function of time; write it with time.t")
        (symbol,) = scalar_symbols(self._assembler.mesh.ufl_domain(), (1,))
        self._data[symbol] = times[self._place_rows, None]
        return ufl.replace(expression, {clock.grid.t: symbol})

    @cached_property
    def _distinct(self) -> tuple[Points, np.ndarray]:
        """The places without repeats, and the number among them of each. A sensor has many readings."""
        points = self._points
        table = np.column_stack([points.cells, points.reference[:, 0]])
        _, first, numbers = np.unique(table, axis=0, return_index=True, return_inverse=True)
        return points.taken(first), numbers

    def _points_for(self, variable: Variable) -> Points:
        return self._distinct[0] if variable.name == "state" else self._points

    def _of(self, end: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The own places that read an end, their numbers among the distinct ones, and their weights."""
        span = slice(*self._starts[end : end + 2])
        return self._entries[span], self._distinct[1][self._entries[span]], self._shares[span]

    def add_readings(self, end: int, state: Vector, readings: Vector) -> None:
        entries, distinct, shares = self._of(end)
        for k, matrix in enumerate(self._matrices):
            np.add.at(
                readings, k * len(self._place_rows) + entries, shares * multiply(matrix, state)[distinct]
            )

    def load(self, end: int, duals: Vector) -> Values:
        (entries, distinct, shares), count = self._of(end), len(self._distinct[0].cells)
        sums = (
            np.bincount(distinct, shares * duals[k * len(self._place_rows) + entries], count).astype(float)
            for k in range(len(self._matrices))
        )
        return total(multiply(matrix, own, True) for matrix, own in zip(self._matrices, sums, strict=True))
