"""Sweeps backwards in time: the discrete adjoint of the stages."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ocp_dolfinx._interfaces import ObjectiveTerm, Point, Vector
from ocp_dolfinx._linalg.matrices import Values, as_vector, multiply_sum, total
from ocp_dolfinx._models.state_equation import Guess
from ocp_dolfinx._models.transient.linear_stage import ExactStage, LinearStage
from ocp_dolfinx._models.transient.readers import DualReadings, load_at
from ocp_dolfinx._models.transient.stepping import TimeStepping


class Backward:
    """Accumulates the `gradient` in the controls of all times, from the last stage to the first.

    `pulls` are the derivatives of all later terms in the history after the current stage.
    """

    def __init__(self, model: TimeStepping, controls: Vector, readings: Sequence[DualReadings] = ()) -> None:
        self._model, self._controls, self._readings = model, controls, readings
        self.gradient = np.zeros(len(controls))
        self.pulls: list[Values] = [0.0] * model.stages.depth

    def begin(self, by_state: Values, by_control: Values) -> None:
        """Start from the derivatives of the final term."""
        self.pulls[0] = by_state
        if isinstance(by_control, np.ndarray):
            self._model.layout.add(self._model.stages[-1].step, self.gradient, by_control)

    def later_load(self, index: int, linear: LinearStage) -> Values:
        """Enter a stage. Gives what later ones and the readings add to its running terms' derivative."""
        stage = self._model.stages[index]
        read = linear.restricted(load_at(self._model.stages.end_of(index), self._readings))
        self.pulls[0] = total([self.pulls[0], read])
        return self.pulls[0] * (stage.extrapolation / stage.length)

    def add(self, index: int, slope: Vector) -> None:
        """Leave a stage, with its derivative in its own vector of controls, for a unit length."""
        model, stage = self._model, self._model.stages[index]
        on_inputs = model.layout.add(stage.step, self.gradient, stage.length * slope)
        on_result, *self.pulls = [*self.pulls, 0.0]
        parts = model.equation.rate.pulled(stage, on_inputs)
        if stage.extrapolation != 1:
            parts[0] = parts[0] + (1 - stage.extrapolation) * on_result
        for (back, _), part in zip(stage.past, parts, strict=True):
            self.pulls[back - 1] = total([self.pulls[back - 1], part])

    def finished(self) -> Vector:
        """The whole gradient, with the part that passes through the initial state."""
        if not (liftings := self._model.initial.liftings):
            return self.gradient
        return self.gradient + multiply_sum(liftings.at(self._controls), self.initial_pull(), transpose=True)

    def initial_pull(self) -> Vector:
        """After the first stage, the derivative in the initial state."""
        return as_vector(total([self.pulls[0], load_at(0, self._readings)]), len(self._model.initial.given))


class AdjointStage(NamedTuple):
    """One solved adjoint stage.

    `point` has the adjoint, and `load` is its right-hand side, of which `later` comes from later stages and
    readings. `slope` is the derivative in the stage's vector of controls.
    """

    point: Point
    load: Vector
    later: Values
    slope: Vector


class AdjointSweep(Backward):
    """The first derivative of the running `terms`, and of what `begin` and the `readings` bring in."""

    def __init__(
        self,
        model: TimeStepping,
        controls: Vector,
        terms: Sequence[ObjectiveTerm],
        accuracy: float,
        readings: Sequence[DualReadings] = (),
    ) -> None:
        super().__init__(model, controls, readings)
        self._terms, self._accuracy, self._last = terms, accuracy, np.zeros(model.equation.assembler.size)

    def step(self, index: int, point: Point, adjoint: Vector | None = None) -> AdjointStage:
        """Solve a stage's adjoint equation unless its `adjoint` is known, and add it to the gradient."""
        equation, linear = self._model.equation, ExactStage(self._model.stage, point, self._accuracy)
        is_weighted, later = bool(self._model.stages[index].weight), self.later_load(index, linear)
        terms = self._terms if is_weighted else ()
        load = as_vector(total([later, *(term.by_state(point) for term in terms)]), linear.size)
        if adjoint is None:
            guess = Guess(self._last) if is_weighted and not equation.solver.is_direct else None
            adjoint = equation.solve_adjoint(point, load, guess, self._accuracy).values
        self._last = adjoint if is_weighted else self._last
        slope = total([linear.pulled(load, adjoint), *(term.by_control(point) for term in terms)])
        self.add(index, slope)
        return AdjointStage(replace(point, adjoint=adjoint), load, later, slope)
