"""Sweeps backwards in time: the discrete adjoint of the stages."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ocp_dolfinx._interfaces import ObjectiveTerm, Point, Vector
from ocp_dolfinx._linalg.matrices import Values, as_vector, multiply_sum, total
from ocp_dolfinx._models.state_equation import Guess
from ocp_dolfinx._models.transient.linear_stage import ExactStage, LinearStage
from ocp_dolfinx._models.transient.measurements import INITIAL
from ocp_dolfinx._models.transient.stepping import TimeStepping


class Backward:
    """Accumulates the `gradient` in the controls of all times, from the last stage to the first.

    `forces` has the weighted residuals of each set of measurements. `pull` is the derivative of all later
    terms in the state that the current stage ends with.
    """

    def __init__(self, model: TimeStepping, length: int, forces: Sequence[Vector] = ()) -> None:
        self._model, self._forces, self.gradient = model, forces, np.zeros(length)
        self.pull: Values = 0.0

    def begin(self, by_state: Values, by_control: Values) -> None:
        """Start from the derivatives of the final term."""
        self.pull = by_state
        if isinstance(by_control, np.ndarray):
            self._model.layout.add(self._model.stages.steps[-1], self.gradient, by_control)

    def later_load(self, stage: int, linear: LinearStage) -> Values:
        """What later stages and the measurements add to the derivative of a stage's running terms."""
        stages, pairs = self._model.stages, zip(self._model.terms.measurements, self._forces, strict=False)
        measured = linear.restricted(
            total(measurements.load(stage, forces) for measurements, forces in pairs)
        )
        return total([self.pull / stages.rate_step, measured / stages.lengths[stage]])

    def add(self, stage: int, slope: Vector) -> None:
        """Take in the derivative of a stage in its own vector of controls, for a unit length."""
        stages = self._model.stages
        rest = self._model.layout.add(stages.steps[stage], self.gradient, stages.lengths[stage] * slope)
        self.pull = rest if stages.extrapolation(stage) == 1 else rest - self.pull

    def finished(self) -> Vector:
        """The whole gradient, with the part that passes through the initial state."""
        if not self._model.initial_liftings:
            return self.gradient
        pairs = zip(self._model.terms.measurements, self._forces, strict=False)
        pull = total([self.pull, *(measurements.load(INITIAL, forces) for measurements, forces in pairs)])
        return self.gradient + multiply_sum(self._model.initial_liftings, pull, transpose=True)


class AdjointStage(NamedTuple):
    """One solved adjoint stage.

    `point` has the adjoint, and `load` is its right-hand side, of which `later` comes from later stages and
    measurements. `slope` is the derivative in the stage's vector of controls.
    """

    point: Point
    load: Vector
    later: Values
    slope: Vector


class AdjointSweep(Backward):
    """The first derivative of the running `terms`, and of all else that `begin` and `forces` bring in."""

    def __init__(
        self,
        model: TimeStepping,
        length: int,
        terms: Sequence[ObjectiveTerm],
        accuracy: float,
        forces: Sequence[Vector] = (),
    ) -> None:
        super().__init__(model, length, forces)
        self._terms, self._accuracy, self._last = terms, accuracy, np.zeros(model.equation.assembler.size)

    def step(self, stage: int, point: Point) -> AdjointStage:
        """Solve a stage's adjoint equation, and add its part to the gradient."""
        equation, linear = self._model.equation, ExactStage(self._model.stage, point, self._accuracy)
        later = self.later_load(stage, linear)
        load = total([later, *(term.by_state(point) for term in self._terms)])
        load = as_vector(load, linear.size)
        guess = None if equation.solver.is_direct else Guess(self._last)
        self._last = equation.solve_adjoint(point, load, guess, self._accuracy).values
        slope = total([linear.pulled(load, self._last), *(term.by_control(point) for term in self._terms)])
        self.add(stage, slope)
        return AdjointStage(replace(point, adjoint=self._last), load, later, slope)
