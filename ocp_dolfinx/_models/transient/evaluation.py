"""The value and the gradient of the discrete problem at one control."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from ocp_dolfinx._interfaces import BoundedValues, Point, Vector
from ocp_dolfinx._linalg.matrices import multiply, multiply_sum, total
from ocp_dolfinx._models.steady import CONSTRAINT_ACCURACY, SteadyModel
from ocp_dolfinx._models.transient.linear_stage import ExactStage
from ocp_dolfinx._models.transient.measurements import INITIAL
from ocp_dolfinx._models.transient.stepping import TimeStepping, TimeTerms
from ocp_dolfinx._models.transient.sweeps import AdjointStage, AdjointSweep, Backward
from ocp_dolfinx._models.transient.trajectory import Trajectory
from ocp_dolfinx._runtime.exceptions import InputError, SolverError

_SAMPLES = 6  # The stages that are kept for the last check, and for the sizes of terms.
_ROUND_OFF = 1e-12  # The relative error of the value, and of the states after direct solves.
_ERROR_PER_ACCURACY = 10  # The states' error after iterative solves, over their accuracy.
_MAGNITUDE_ACCURACY = 0.3  # Of a solve that only gives an order of magnitude.


def sampled_stages(count: int) -> set[int]:
    """A few evenly spaced stages, with the first and the last."""
    return set(np.linspace(0, count - 1, _SAMPLES).round().astype(int).tolist())


@dataclass(eq=False)
class _Memory:
    """The trajectories, which only the latest evaluation keeps. `with_multipliers` shares the states."""

    states: Trajectory[Vector]
    adjoints: dict[int, Vector] | None = None
    samples: dict[int, AdjointStage] | None = None

    def release(self) -> None:
        self.states.stored = self.adjoints = self.samples = None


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

    `state` is the final one, and `misfit` is the value without corrections.
    """

    def __init__(
        self,
        model: TimeStepping,
        control: Vector,
        accuracy: float,
        is_first: bool,
        visit: Callable[[int, Point], None] | None = None,
    ) -> None:
        self.model, self.stage_model, self.control, self.accuracy = model, model.stage, control, accuracy
        advance = partial(model.advance, control, accuracy, is_first)
        checkpoints = None if model.has_room_for_states and not visit else model.checkpoints
        self.memory = _Memory(
            Trajectory(model.initial_state(control), advance, len(model.stages), checkpoints)
        )
        self.readings = [measurements.offsets.copy() for measurements in model.terms.measurements]
        for measurements, readings in zip(model.terms.measurements, self.readings, strict=True):
            measurements.add_readings(INITIAL, self.memory.states.first, readings)
        sums = np.zeros(1 + len(model.integrals))
        for stage, point in self.points():
            values = [
                sum(term.value(point) for term in terms) for terms in (model.stage.misfit, *model.integrals)
            ]
            if visit:
                visit(stage, point)
            sums += model.stages.lengths[stage] * np.array(values)
            for measurements, readings in zip(model.terms.measurements, self.readings, strict=True):
                measurements.add_readings(stage, point.state, readings)
        self.final, self.state, self.integrals = point, point.state, sums[1:]
        pairs = list(zip(model.terms.measurements, self.readings, strict=True))
        measured = sum(float(each.weights @ (readings - each.values) ** 2) for each, readings in pairs) / 2
        self.misfit = (
            float(sums[0])
            + model.comm.allreduce(measured)
            + sum(term.value(point) for term in model.terms.final)
        )
        self._whole = Point(self.state, control)
        self.value = self.misfit + sum(term.value(self._whole) for term in model.terms.corrections)
        if not np.isfinite([self.value, *self.integrals]).all():
            error = InputError if is_first else SolverError
            raise error(
                "the data of the objective or of a constraint are not finite: NaN or infinite somewhere"
            )

    @property
    def states(self) -> Trajectory[Vector]:
        self.model.hand_over_memory(self.memory.release)
        return self.memory.states

    def points(self, backwards: bool = False) -> Iterator[tuple[int, Point]]:
        """Each stage with its point. The assembler is at the stage's time while it is yielded."""
        for stage, before, after in self.states.backwards() if backwards else self.states.forwards():
            self.model.enter(stage, "backward" if backwards else "forward")
            yield stage, self.model.point(stage, self.control, before, after)

    def adjoint_sweep(self) -> AdjointSweep:
        """A new adjoint sweep that has taken in the final term, and is ready for the last stage."""
        model = self.model
        pairs = zip(model.terms.measurements, self.readings, strict=True)
        forces = [each.weights * (readings - each.values) for each, readings in pairs]
        sweep = AdjointSweep(model, len(self.control), self.stage_model.terms, self.accuracy, forces)
        model.enter(len(model.stages) - 1, "backward")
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

    def points_with_adjoints(self) -> Iterator[tuple[int, Point]]:
        """Each stage with its point and adjoint, from the last stage to the first."""
        adjoints, sweep = self.stored_adjoints, self.adjoint_sweep()
        for stage, point in self.points(backwards=True):
            yield (
                stage,
                replace(point, adjoint=adjoints[stage]) if adjoints else sweep.step(stage, point).point,
            )

    def _sweep_back(self) -> _Derivatives:
        """Solve the adjoint equation from the last stage to the first."""
        model, sweep, sensitivity = self.model, self.adjoint_sweep(), 0.0
        sampled = sampled_stages(len(model.stages))
        adjoints, samples, loads, directs = {}, {}, [], []
        for stage, point in self.points(backwards=True):
            passed_back = sweep.pull / model.stages.rate_step
            found = sweep.step(stage, point)
            assert found.point.adjoint is not None
            own = found.load if stage == len(model.stages) - 1 else found.load - passed_back
            sensitivity += model.stages.lengths[stage] * float(np.abs(own) @ np.abs(point.state))
            if model.checkpoints is None:
                adjoints[stage] = found.point.adjoint
            if stage in sampled:
                samples[stage], terms = found, self.stage_model.terms
                second = self.stage_model.partial_second_derivatives(found.point)
                loads.append(
                    np.abs(found.load - found.later)
                    + sum(np.abs(multiply(part, point.state)) for part in second.yy)
                )
                parts = [
                    *(term.by_control(point) for term in terms),
                    *(multiply(part, point.control) for part in second.uu),
                ]
                directs.append(np.zeros(len(point.control)) + sum(map(np.abs, parts)))
        self.memory.adjoints, self.memory.samples = adjoints or None, samples
        gradient = total(
            [sweep.finished(), *(term.by_control(self._whole) for term in model.terms.corrections)]
        )
        assert found.point.adjoint is not None
        return _Derivatives(
            gradient,
            found.point.adjoint,
            model.comm.allreduce(sensitivity),
            np.mean(loads, axis=0),
            np.mean(directs, axis=0),
        )

    @cached_property
    def _derivatives(self) -> _Derivatives:
        return self._sweep_back()

    def samples(self) -> dict[int, AdjointStage]:
        """A few stages from the first to the last, as the gradient's sweep has left them."""
        self.gradient()
        if self.memory.samples is None:
            self._sweep_back()
        assert self.memory.samples is not None
        return self.memory.samples

    @property
    def point(self) -> Point:
        """The final state, the controls of all times, and the adjoint of the first stage."""
        return Point(self.state, self.control, self._derivatives.first_adjoint)

    def gradient(self) -> Vector:
        return self._derivatives.gradient

    def with_multipliers(self, multipliers: Vector, bounded: BoundedValues | None) -> Self:
        return self._under(self.stage_model.with_multipliers(multipliers))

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
        sweep = AdjointSweep(model, len(self.control), model.integrals[index], CONSTRAINT_ACCURACY)
        for stage, point in self.points(backwards=True):
            sweep.step(stage, point)
        if model.is_affine(index):
            model.constant_gradients[index] = sweep.finished()
        return sweep.finished()

    def value_error(self) -> float:
        accuracy = _ROUND_OFF if self.model.is_exact else _ERROR_PER_ACCURACY * self.accuracy
        return accuracy * self._derivatives.sensitivity + _ROUND_OFF * abs(self.value)

    def gradient_magnitude(self) -> Vector:
        """The gradient if no terms cancelled: one sweep with the last operators and loads of one sign."""
        model, derivatives, last = self.model, self._derivatives, len(self.model.stages) - 1
        model.enter(last, "backward")
        linear = model.coarse_stage or ExactStage(model.stage, self.final, _MAGNITUDE_ACCURACY)
        sizes = [
            each.weights * (np.abs(readings) + np.abs(each.values))
            for each, readings in zip(model.terms.measurements, self.readings, strict=True)
        ]
        final = [term.by_state(self.final) for term in model.terms.final]
        final += [
            multiply_sum(term.second_derivatives(self.final).yy, self.state) for term in model.terms.final
        ]
        sweep, load = Backward(model, len(self.control), sizes), linear.restricted(derivatives.typical_load)
        sweep.begin(linear.restricted(sum(map(np.abs, final), 0.0)), 0.0)
        direct = Backward(model, len(self.control))
        for stage in range(last, -1, -1):
            model.pulse("backward", stage)
            sweep.add(stage, linear.pull_back(load + sweep.later_load(stage, linear)))
            direct.add(stage, derivatives.direct)
        corrections = [term.by_control(self._whole) for term in model.terms.corrections]
        return np.abs(sweep.finished()) + direct.gradient + sum(map(np.abs, corrections))
