"""`f(u) = Σ weight J(stage) + final(y(end))`, and what all its evaluations share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from ocp_dolfinx._interfaces import ObjectiveTerm, Point, Traits, Vector
from ocp_dolfinx._models.state_equation import Guess
from ocp_dolfinx._models.steady import SteadyModel
from ocp_dolfinx._models.transient.initial import InitialState
from ocp_dolfinx._models.transient.linear_stage import CoarseStage, coarse_levels
from ocp_dolfinx._models.transient.measurements import Measurements
from ocp_dolfinx._models.transient.readers import AllStates
from ocp_dolfinx._models.transient.stage_equation import History, StageEquation
from ocp_dolfinx._models.transient.stages import Stages
from ocp_dolfinx._models.transient.trajectory import Pulse
from ocp_dolfinx._problem.schemes import Stage
from ocp_dolfinx._runtime.exceptions import InputError, SolverError

# States, adjoints, their changes in a Hessian action, and a result's series.
_TRAJECTORIES = 4
_LEAST_VECTORS = 8  # This many states are kept, however little memory is allowed.


@dataclass(frozen=True)
class Layout:
    """Where a stage finds its controls in the vector of all times.

    Each control has a `start` and a `size` for one time, and a `stride` between steps, which is 0 if it is
    steady.
    """

    starts: Sequence[int]
    sizes: Sequence[int]
    strides: Sequence[int]

    def _places(self, step: int) -> list[slice]:
        firsts = [start + step * stride for start, stride in zip(self.starts, self.strides, strict=True)]
        return [slice(first, first + size) for first, size in zip(firsts, self.sizes, strict=True)]

    def stage_vector(self, step: int, controls: Vector, inputs: Sequence[Vector]) -> Vector:
        return np.concatenate([*(controls[place] for place in self._places(step)), *inputs])

    def add(self, step: int, whole: Vector, of_stage: Vector) -> Vector:
        """The transpose of `stage_vector`: add the controls' part to `whole`, and return the inputs'."""
        for place, size in zip(self._places(step), self.sizes, strict=True):
            whole[place] += of_stage[:size]
            of_stage = of_stage[size:]
        return of_stage


@dataclass(frozen=True)
class TimeTerms:
    """What the objective has besides the running terms of the stages.

    `corrections` are terms in the controls of all times. `bounded` reads the states, if they have bounds.
    """

    final: Sequence[ObjectiveTerm]
    measurements: Sequence[Measurements]
    corrections: Sequence[ObjectiveTerm]
    bounded: AllStates | None = None


class TimeStepping:
    """The stages with their terms. `stage` is the steady model of one stage."""

    def __init__(
        self,
        stage: SteadyModel,
        stages: Stages,
        layout: Layout,
        terms: TimeTerms,
        initial: InitialState,
        memory: float,
    ) -> None:
        self.stage, self.stages, self.layout, self.terms = stage, stages, layout, terms
        self.initial, is_affine = initial, initial.liftings.is_affine
        self._outer_terms = [*terms.final, *terms.measurements]
        self.comm, self.equation, self.integrals = (
            stage.comm,
            cast(StageEquation, stage.equation),
            stage.integrals,
        )
        self.traits = Traits(
            is_quadratic=is_affine
            and stage.traits.is_quadratic
            and all(t.is_quadratic for t in self._outer_terms),
            is_convex=is_affine and stage.traits.is_convex and all(t.is_convex for t in self._outer_terms),
            is_state_affine=is_affine and stage.traits.is_state_affine,
            readings=stage.traits.readings,
        )
        self.pulse, self.constant_gradients = Pulse(self.comm, stages.steps.count), stage.constant_gradients
        self._coarse_stages: dict[float, CoarseStage] = {}
        self._holder: list[Callable[[], None]] = []

        self.vectors = max(
            int(memory / (8 * self.comm.allreduce(len(initial.given), op=max))), _LEAST_VECTORS
        )
        spare = self.vectors - _TRAJECTORIES * (len(stages) + 1)
        # A Hessian action keeps two histories in each checkpoint, and a result's series takes the other half.
        self.checkpoints = None if spare >= 0 else max(self.vectors // (4 * stages.depth), 2)
        # Each Hessian action would solve for the states again, so they have the first claim.
        self.has_room_for_states = len(stages) + 1 + (self.checkpoints or 0) * stages.depth <= self.vectors
        assert self.equation.assembler.clock is not None
        self._clock = self.equation.assembler.clock
        self._clock.room = max(spare, 0)

    @property
    def is_exact(self) -> bool:
        return self.stage.is_exact

    @cached_property
    def _coarse_levels(self) -> list[Any]:
        """The prolongations from a coarser level, for a linear-quadratic problem with constant matrices."""
        equation, solver = self.equation, self.equation.solver
        has_constant_matrices = equation.nonlinear_form.empty() and all(
            t.has_constant_matrices for t in self.stage.terms
        )
        if (
            not (self.traits.is_quadratic and has_constant_matrices)
            or equation.liftings
            or self.initial.liftings
            or len({stage.reach for stage in self.stages.solved}) > equation.capacity
        ):
            return []
        if solver.options.choices or not all(map(self.is_affine, range(len(self.integrals)))):
            return []
        structure = solver.structure
        return coarse_levels(lambda: structure.prolongations or structure.hierarchy(), structure.size)

    @property
    def has_coarse_stages(self) -> bool:
        return bool(self._coarse_levels)

    def coarse_stage(self, stage: Stage) -> CoarseStage:
        """A stage on the coarser level."""
        if stage.reach not in self._coarse_stages:
            self.equation.weigh_for(stage)
            zeros = np.zeros(len(self.initial.given))
            point = Point(zeros, np.zeros(sum(self.layout.sizes) + len(zeros)))
            self._coarse_stages[stage.reach] = CoarseStage(self.stage, point, self._coarse_levels)
        return self._coarse_stages[stage.reach]

    def is_affine(self, integral: int) -> bool:
        return self.stage.is_affine(integral) and self.initial.liftings.is_affine

    def is_convex(self, integral: int) -> bool:
        return self.stage.is_convex(integral) and self.initial.liftings.is_affine

    @property
    def has_gauss_newton(self) -> bool:
        is_curved = self.stage.has_gauss_newton or not self.initial.liftings.is_affine
        return is_curved or any(term.gauss_newton for term in self._outer_terms)

    def hand_over_memory(self, release: Callable[[], None]) -> None:
        """Free the trajectory of any other evaluation. `release` frees the caller's when its turn comes."""
        if self._holder != [release]:
            for earlier in self._holder:
                earlier()
            self._holder[:] = [release]

    def enter(self, stage: Stage, sweep: str) -> None:
        """Bring the equation to a stage, report progress, and stop if asked to."""
        self.pulse(sweep, stage.step)
        self.equation.weigh_for(stage)
        self.equation.assembler.set_time(stage.time)
        # The state is still being sought in a sweep forwards.
        self._clock.slot = None if sweep == "forward" else self.equation.slot_of(stage)

    def enter_end(self) -> None:
        """Bring the assembler to the time of the final term."""
        self.equation.assembler.set_time(self.stages.steps.end)
        self._clock.slot = None

    def stage_vector(self, stage: Stage, controls: Vector, before: History) -> Vector:
        return self.layout.stage_vector(stage.step, controls, self.equation.rate.inputs(stage, before))

    def solved(
        self, controls: Vector, accuracy: float, is_first: bool, stage: Stage, before: History
    ) -> Vector:
        """The result of a stage. In the sweep that `is_first`, a nonlinear one tries harder."""
        self.enter(stage, "forward")
        solve = partial(
            self.equation.solve, self.stage_vector(stage, controls, before), Guess(before[0]), accuracy
        )
        is_very_first = is_first and stage is self.stages[0]
        try:
            try:
                value = solve(is_very_first).values
            except SolverError as error:
                if isinstance(error, MemoryError) or self.equation.is_affine or is_very_first or not is_first:
                    raise
                value = solve(True).values
        except MemoryError:
            raise
        except InputError as error:
            if self.equation.is_affine or is_very_first:
                raise
            raise InputError(
                f"at the time {stage.time:g}, {error}. If a step has carried the state out of the range in "
                "which F is defined, take more steps, or the scheme 'euler'"
            ) from error
        except SolverError as error:
            advice = "" if self.equation.is_affine else "; more time steps may help"
            raise SolverError(f"at the time {stage.time:g}, {error}{advice}") from error
        return result_of(stage, before, value)

    def advance(
        self, controls: Vector, accuracy: float, is_first: bool, index: int, before: History
    ) -> History:
        return self.with_result(before, self.solved(controls, accuracy, is_first, self.stages[index], before))

    def with_result(self, before: History, result: Vector) -> History:
        return (result, *before[: self.stages.depth - 1])

    def closed(
        self, controls: Vector, accuracy: float, closings: Sequence[Stage], history: History
    ) -> Vector:
        """The state at the end of a step, after the `closings` that were postponed."""
        for stage in closings:
            history = (self.solved(controls, accuracy, True, stage, history), *history)
        return history[0]

    def point(self, stage: Stage, controls: Vector, before: History, result: Vector) -> Point:
        """The point of a stage that has been entered."""
        vector, value = self.stage_vector(stage, controls, before), value_of(stage, before, result)
        if value is not result:  # Without round-off.
            value[self.equation.assembler.fixed_dofs] = self.equation.dirichlet_values(vector)
        return Point(value, vector)


def result_of(stage: Stage, before: History, value: Vector) -> Vector:
    if stage.extrapolation == 1:
        return value
    return stage.extrapolation * value + (1 - stage.extrapolation) * before[stage.past[0][0] - 1]


def value_of(stage: Stage, before: History, result: Vector) -> Vector:
    """The inverse of `result_of`."""
    if stage.extrapolation == 1:
        return result
    return (result + (stage.extrapolation - 1) * before[stage.past[0][0] - 1]) / stage.extrapolation


def model_of(stage: Stage, model: SteadyModel) -> SteadyModel:
    """A closing stage has no part in the running terms."""
    return model if stage.weight else model.without_terms()
