"""Point measurements that carry times. The state between the ends of the steps is interpolated."""

import numpy as np

from ocp_dolfinx._fem.operators import Variables
from ocp_dolfinx._interfaces import Point, Vector
from ocp_dolfinx._linalg.matrices import Values, multiply_sum
from ocp_dolfinx._models.transient.stages import Stages, state_interpolation
from ocp_dolfinx._objectives.points import PointTerm
from ocp_dolfinx._problem.terms import PointMisfit
from ocp_dolfinx._runtime.exceptions import InputError


class Measurements:
    """The `Reader` of a `misfit` at this rank's sensors: its `rows`, `values` and `weights`.

    The expression there is `offsets` plus what each end of a step adds.
    """

    def __init__(self, variables: Variables, misfit: PointMisfit, stages: Stages) -> None:
        assert misfit.times is not None
        if variables.assembler.held_in_time(misfit.expression):
            raise InputError(
                "the expression of a PointMisfit with times cannot hold the time; put it into the values"
            )
        points, first_rows, sensor_of_row = np.unique(
            misfit.points, axis=0, return_index=True, return_inverse=True
        )
        sensors = PointTerm(
            variables,
            PointMisfit(
                misfit.expression,
                points,
                np.zeros(len(points)),
                _describe_row=lambda sensor: misfit.source.describe_row(int(first_rows[sensor])),
            ),
        )
        self.misfit, self._matrices, self._count = misfit, sensors.linear_part(), len(sensors.rows)
        places = np.full(len(points), -1)
        places[sensors.rows] = np.arange(self._count)
        self.rows = np.flatnonzero(places[sensor_of_row] >= 0)
        self._sensors = places[sensor_of_row][self.rows]
        self.values, self.weights = misfit.values[self.rows], misfit.weights[self.rows]
        self.offsets = sensors.fitted(Point(np.zeros(variables.assembler.size), np.zeros(0)))[self._sensors]
        self.size = len(self.rows)

        around, shares = state_interpolation(stages.scheme, stages.steps, misfit.times[self.rows])
        order = np.argsort(around.ravel(), kind="stable")
        self._entries, self._shares = order // 2, shares.ravel()[order]
        self._starts = np.searchsorted(around.ravel()[order], np.arange(stages.steps.count + 2))

    def _of(self, end: int) -> tuple[np.ndarray, np.ndarray]:
        """The own rows that read an end, and with which weights."""
        span = slice(*self._starts[end : end + 2])
        return self._entries[span], self._shares[span]

    def add_readings(self, end: int, state: Vector, readings: Vector) -> None:
        entries, shares = self._of(end)
        at_sensors = multiply_sum(self._matrices, state) + np.zeros(self._count)
        np.add.at(readings, entries, shares * at_sensors[self._sensors[entries]])

    def load(self, end: int, forces: Vector) -> Values:
        entries, shares = self._of(end)
        at_sensors = np.bincount(self._sensors[entries], shares * forces[entries], self._count)
        return multiply_sum(self._matrices, at_sensors.astype(float), transpose=True)
