"""The value and the gradient of the discrete problem at one control."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from ocp_dolfinx._interfaces import BoundedValues, Point, Vector
from ocp_dolfinx._linalg.matrices import Values, multiply, multiply_sum, total
from ocp_dolfinx._models.steady import (
    CONSTRAINT_ACCURACY,
    ERROR_PER_ACCURACY,
    MAGNITUDE_ACCURACY,
    SteadyModel,
    require_finite_values,
)
from ocp_dolfinx._models.transient.extremes import Extremes
from ocp_dolfinx._models.transient.linear_stage import ExactStage, LinearStage
from ocp_dolfinx._models.transient.readers import Reader, ReadTerm
from ocp_dolfinx._models.transient.stage_equation import History
from ocp_dolfinx._models.transient.stepping import TimeStepping, TimeTerms
from ocp_dolfinx._models.transient.sweeps import AdjointStage, AdjointSweep, Backward
from ocp_dolfinx._models.transient.trajectory import Trajectory
from ocp_dolfinx._objectives.state_bounds import StatePenalty

_SAMPLES = 6  # The stages that give the sizes of terms.
_ROUND_OFF = 1e-12  # The relative error of the value, and of the states after direct solves.


@dataclass(eq=False)
class _Memory:
    """The trajectories, which only the latest evaluation keeps. `with_multipliers` shares the states."""

    states: Trajectory[History]
    adjoints: dict[int, Vector] | None = None

    def release(self) -> None:
        self.states.stored = self.adjoints = None


@dataclass(frozen=True)
class _Derivatives:
    """What one adjoint sweep yields: the gradient, and the sizes that set its round-off."""

    gradient: Vector
    first_adjoint: Vector
    sensitivity: float  # How much a relative error of one in the states would change the value.
    typical_load: Vector  # The load of an adjoint stage, if none of its terms cancelled.
    direct: Vector  # The size of the terms' own derivatives in a stage's controls.


class Sweeps:
    """The states and adjoints at a control. Making one is a sweep forwards.

    `final` has the final state. `state` has that too, or all if they have bounds. `misfit` is the value
    without corrections. `visit` is called with what `points` yields for each stage. The `extremes` are those
    of the stages' results.
    """

    def __init__(
        self,
        model: TimeStepping,
        control: Vector,
        accuracy: float,
        is_first: bool,
        visit: Callable[[int, Point, History], None] | None = None,
    ) -> None:
        self.model, self.stage_model, self.control, self.accuracy = model, model.stage, control, accuracy
        advance = partial(model.advance, control, accuracy, is_first)
        checkpoints = None if model.has_room_for_states and not visit else model.checkpoints
        initial, terms = model.initial.at(control), model.terms
        self.memory = _Memory(Trajectory[History]((initial,), advance, len(model.stages), checkpoints))
        self.readings = [np.zeros(measurements.size) for measurements in terms.measurements]
        self.bounded: BoundedValues | None = None
        read: list[tuple[Reader, Vector]] = list(zip(terms.measurements, self.readings, strict=True))
        read += [(terms.bounded, np.zeros(terms.bounded.size))] if terms.bounded else []
        for reader, readings in read:
            reader.add_readings(0, initial, readings)
        sums = np.zeros(1 + len(model.integrals))
        self.extremes = Extremes(model.equation.assembler.states, initial)
        for index, point, history in self.points():
            self.extremes.add(history[0])
            if weight := model.stages[index].weight:
                sums += weight * np.array(
                    [sum(term.value(point) for term in own) for own in (model.stage.misfit, *model.integrals)]
                )
            if end := model.stages.end_of(index):
                for reader, readings in read:
                    reader.add_readings(end, history[0], readings)
            if visit:
                visit(index, point, history)
        model.enter_end()
        self.last, self.integrals = point, sums[1:]
        self.final = point = Point(history[0], point.control)
        self.state = read[-1][1] if terms.bounded else point.state
        measured = sum(each.term.value(each.point) for each in self.read_terms())
        self.misfit = float(sums[0]) + measured + sum(term.value(point) for term in model.terms.final)
        self._whole = Point(point.state, control)
        self.value = self.misfit + sum(term.value(self._whole) for term in model.terms.corrections)
        require_finite_values(self.value, self.integrals, is_first)

    @property
    def states(self) -> Trajectory[History]:
        self.model.hand_over_memory(self.memory.release)
        return self.memory.states

    def points(self, backwards: bool = False) -> Iterator[tuple[int, Point, History]]:
        """Each stage, entered, with its point, and its result followed by the history before."""
        for index, before, after in self.states.backwards() if backwards else self.states.forwards():
            self.model.enter(stage := self.model.stages[index], "backward" if backwards else "forward")
            yield index, self.model.point(stage, self.control, before, after[0]), (after[0], *before)

    def read_terms(self) -> list[ReadTerm]:
        """The measurements' misfits, and last the penalty for bounds on the state."""
        terms, bounded = self.model.terms, self.bounded
        pairs = zip(terms.measurements, self.readings, strict=True)
        found = [ReadTerm(each, each, Point(readings, self.control)) for each, readings in pairs]
        if terms.bounded and bounded:
            found.append(ReadTerm(terms.bounded, StatePenalty(bounded), Point(self.state, self.control)))
        return found

    def adjoint_sweep(self) -> AdjointSweep:
        """A new adjoint sweep that has taken in the final term, and is ready for the last stage."""
        model = self.model
        sweep = AdjointSweep(
            model,
            self.control,
            self.stage_model.terms,
            self.accuracy,
            [each.with_duals(each.term.by_state(each.point)) for each in self.read_terms()],
        )
        model.enter_end()
        sweep.begin(
            *(
                total(getattr(term, by)(self.final) for term in model.terms.final)
                for by in ("by_state", "by_control")
            )
        )
        return sweep

    @property
    def stored_adjoints(self) -> dict[int, Vector] | None:
        return self.memory.adjoints

    def adjoint_stages(self) -> Iterator[tuple[int, AdjointStage, History]]:
        """Like `points`, with the adjoints, from the last stage to the first."""
        adjoints, sweep = self.stored_adjoints or {}, self.adjoint_sweep()
        for index, point, history in self.points(backwards=True):
            yield index, sweep.step(index, point, adjoints.get(index)), history

    def _sweep_back(self) -> _Derivatives:
        """Solve the adjoint equation from the last stage to the first."""
        model, sweep, sensitivity = self.model, self.adjoint_sweep(), 0.0
        weighted = np.flatnonzero([stage.weight for stage in model.stages.solved])
        sampled = set(weighted[np.linspace(0, len(weighted) - 1, _SAMPLES).round().astype(int)].tolist())
        adjoints, loads, directs = {}, [], []
        for index, point, _ in self.points(backwards=True):
            stage = model.stages[index]
            passed_back = sweep.pulls[0] * (stage.extrapolation / stage.length)
            found = sweep.step(index, point)
            assert found.point.adjoint is not None
            own = found.load if index == len(model.stages) - 1 else found.load - passed_back
            sensitivity += stage.length * float(np.abs(own) @ np.abs(point.state))
            if model.checkpoints is None:
                adjoints[index] = found.point.adjoint
            if index in sampled:
                second = self.stage_model.partial_second_derivatives(found.point)
                loads.append(
                    np.abs(found.load - found.later)
                    + sum(np.abs(multiply(part, point.state)) for part in second.yy)
                )
                parts = [
                    *(term.by_control(point) for term in self.stage_model.terms),
                    *(multiply(part, point.control) for part in second.uu),
                ]
                directs.append(np.zeros(len(point.control)) + sum(map(np.abs, parts)))
        self.memory.adjoints = adjoints or None
        gradient = total([sweep.finished(), *self._direct_slopes()])
        assert found.point.adjoint is not None
        return _Derivatives(
            gradient,
            found.point.adjoint,
            model.comm.allreduce(sensitivity),
            np.mean(loads, axis=0),
            np.mean(directs, axis=0),
        )

    def _direct_slopes(self) -> list[Values]:
        """Those of the terms in the controls of all times."""
        slopes = [term.by_control(self._whole) for term in self.model.terms.corrections]
        return slopes + [each.term.by_control(each.point) for each in self.read_terms()]

    @cached_property
    def _derivatives(self) -> _Derivatives:
        return self._sweep_back()

    @property
    def point(self) -> Point:
        """The final state, the controls of all times, and the adjoint of the first stage."""
        return Point(self.final.state, self.control, self._derivatives.first_adjoint)

    def gradient(self) -> Vector:
        return self._derivatives.gradient

    def with_multipliers(self, multipliers: Vector, bounded: BoundedValues | None) -> Self:
        twin = self._under(self.stage_model.with_multipliers(multipliers))
        twin.bounded = bounded
        return twin

    def of_integral(self, index: int) -> Self:
        """The same states, with the derivatives of one integral."""
        twin = self._under(self.stage_model.of_integral(index))
        twin.model, twin.readings = copy(self.model), []
        twin.model.terms = TimeTerms([], [], [])
        return twin

    def _under(self, stage_model: SteadyModel) -> Self:
        twin, stored = copy(self), self.memory.states.stored
        twin.stage_model, twin.memory = stage_model, _Memory(copy(self.memory.states))
        vars(twin).pop("_derivatives", None)
        twin.states.stored = stored
        return twin

    def integral_gradient(self, index: int) -> Vector:
        model = self.model
        if index in model.constant_gradients:
            return model.constant_gradients[index]
        sweep = AdjointSweep(model, self.control, model.integrals[index], CONSTRAINT_ACCURACY)
        for stage, point, _ in self.points(backwards=True):
            sweep.step(stage, point)
        if model.is_affine(index):
            model.constant_gradients[index] = sweep.finished()
        return sweep.finished()

    def value_error(self) -> float:
        accuracy = _ROUND_OFF if self.model.is_exact else ERROR_PER_ACCURACY * self.accuracy
        return accuracy * self._derivatives.sensitivity + _ROUND_OFF * abs(self.value)

    def _rough_stages(self, last: LinearStage) -> Iterator[tuple[int, LinearStage]]:
        """The `last` stands for all only if the operator is constant, as it alone might be unstable."""
        model = self.model
        if not model.equation.is_constant:
            for index, point, _ in self.points(backwards=True):
                yield index, ExactStage(model.stage, point, MAGNITUDE_ACCURACY)
            return
        for index, stage in reversed(list(enumerate(model.stages.solved))):
            model.pulse("backward", stage.step)
            if model.has_coarse_stages:
                yield index, model.coarse_stage(stage)
            else:
                model.equation.weigh_for(stage)
                yield index, last

    def gradient_magnitude(self) -> Vector:
        """The gradient if no terms cancelled: one sweep with loads of one sign."""
        model, derivatives, stages = self.model, self._derivatives, self.model.stages
        readings, by_control = [], list[Values]()
        for each in self.read_terms():
            term, point = each.term, each.point
            second = term.second_derivatives(point)
            duals = [term.by_state(point), *(multiply(part, point.state) for part in second.yy)]
            readings.append(each.with_duals(sum(map(np.abs, duals))))
            by_control += [multiply(part, point.control) for part in second.uu]
            by_control += [multiply(part, point.state, transpose=True) for part in second.yu]
        sweep = Backward(model, self.control, readings)
        model.enter_end()
        final = [term.by_state(self.final) for term in model.terms.final]
        final += [
            multiply_sum(term.second_derivatives(self.final).yy, self.final.state)
            for term in model.terms.final
        ]
        model.enter(stages[-1], "backward")
        exact, direct = ExactStage(model.stage, self.last, MAGNITUDE_ACCURACY), np.zeros(len(self.control))
        last = model.coarse_stage(stages[-1]) if model.has_coarse_stages else exact
        load = last.restricted(derivatives.typical_load)
        sweep.begin(last.restricted(sum(map(np.abs, final), 0.0)), 0.0)
        for index, linear in self._rough_stages(last):
            stage = stages[index]
            sweep.add(index, linear.pull_back(bool(stage.weight) * load + sweep.later_load(index, linear)))
            model.layout.add(stage.step, direct, stage.weight * derivatives.direct)
        return np.abs(sweep.finished()) + direct + sum(map(np.abs, [*self._direct_slopes(), *by_control]))
