"""Point measurements that carry times. The state between stages is interpolated."""

import numpy as np

from ocp_dolfinx._fem.operators import Variables
from ocp_dolfinx._interfaces import Point, Vector
from ocp_dolfinx._linalg.matrices import Values, multiply_sum
from ocp_dolfinx._models.transient.stages import Stages
from ocp_dolfinx._objectives.points import PointTerm
from ocp_dolfinx._problem.terms import PointMisfit
from ocp_dolfinx._runtime.exceptions import InputError

INITIAL = -1  # In place of a stage: the initial state, which the times before the first stage read too.


class Measurements:
    """The measurements of a `misfit` at this rank's sensors: its `rows`, `values` and `weights`.

    The expression there is `offsets` plus what each stage adds.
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

        times = misfit.times[self.rows]
        around, shares = stages.interpolation(times)
        is_early = times <= 0 if stages.is_piecewise_constant else times < stages.times[0]
        progress = times[is_early] / stages.times[0]
        around[is_early], shares[is_early] = (INITIAL, 0), np.column_stack([1 - progress, progress])
        order = np.argsort(around.ravel(), kind="stable")
        self._entries, self._shares = order // 2, shares.ravel()[order]
        self._starts = np.searchsorted(around.ravel()[order], np.arange(INITIAL, len(stages) + 1))

    def _of(self, stage: int) -> tuple[np.ndarray, np.ndarray]:
        """The own rows that read a stage, and with which weights."""
        span = slice(*self._starts[stage - INITIAL :][:2])
        return self._entries[span], self._shares[span]

    def add_readings(self, stage: int, state: Vector, readings: Vector) -> None:
        """Add a stage's share of the expression at each own row to `readings`."""
        entries, shares = self._of(stage)
        at_sensors = multiply_sum(self._matrices, state) + np.zeros(self._count)
        np.add.at(readings, entries, shares * at_sensors[self._sensors[entries]])

    def load(self, stage: int, forces: Vector) -> Values:
        """The transpose of `add_readings`. `forces` has a weighted residual for each own row."""
        entries, shares = self._of(stage)
        at_sensors = np.bincount(self._sensors[entries], shares * forces[entries], self._count)
        return multiply_sum(self._matrices, at_sensors.astype(float), transpose=True)
