"""`f(u) = Σ length J(stage) + final(y(end))`, and what all its evaluations share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ocp_dolfinx._interfaces import ObjectiveTerm, Point, Traits, Vector
from ocp_dolfinx._linalg.matrices import multiply_sum
from ocp_dolfinx._models.state_equation import Guess
from ocp_dolfinx._models.steady import SteadyModel
from ocp_dolfinx._models.transient.linear_stage import CoarseStage, stand_in_levels
from ocp_dolfinx._models.transient.measurements import Measurements
from ocp_dolfinx._models.transient.stages import Stages
from ocp_dolfinx._models.transient.trajectory import Pulse
from ocp_dolfinx._runtime.exceptions import SolverError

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

    def stage_vector(self, step: int, controls: Vector, last_state: Vector) -> Vector:
        return np.concatenate([*(controls[place] for place in self._places(step)), last_state])

    def add(self, step: int, whole: Vector, of_stage: Vector) -> Vector:
        """The transpose of `stage_vector`: add the controls' part to `whole`, and return the state's."""
        for place, size in zip(self._places(step), self.sizes, strict=True):
            whole[place] += of_stage[:size]
            of_stage = of_stage[size:]
        return of_stage


@dataclass(frozen=True)
class TimeTerms:
    """What the objective has besides the running terms of the stages.

    `corrections` are terms in the controls of all times.
    """

    final: Sequence[ObjectiveTerm]
    measurements: Sequence[Measurements]
    corrections: Sequence[ObjectiveTerm]


class TimeStepping:
    """The stages with their terms. `stage` is the steady model of one stage.

    The initial state is `initial` plus the `initial_liftings` of the controls of all times.
    """

    def __init__(
        self,
        stage: SteadyModel,
        stages: Stages,
        layout: Layout,
        terms: TimeTerms,
        initial: Vector,
        initial_liftings: Sequence[Any],
        memory: float,
    ) -> None:
        self.stage, self.stages, self.layout, self.terms = stage, stages, layout, terms
        self._initial, self.initial_liftings = initial, initial_liftings
        self.comm, self.equation, self.integrals = stage.comm, stage.equation, stage.integrals
        self.traits = Traits(
            is_quadratic=stage.traits.is_quadratic and all(term.is_quadratic for term in terms.final),
            is_convex=stage.traits.is_convex and all(term.is_convex for term in terms.final),
            is_state_affine=stage.traits.is_state_affine,
            readings=stage.traits.readings,
        )
        self.pulse, self.constant_gradients = Pulse(self.comm, len(stages)), stage.constant_gradients
        self._holder: list[Callable[[], None]] = []

        self.vectors = max(int(memory / (8 * self.comm.allreduce(len(initial), op=max))), _LEAST_VECTORS)
        spare = self.vectors - _TRAJECTORIES * (len(stages) + 1)
        # A Hessian action keeps two vectors in each checkpoint, and a result's series takes the other half.
        self.checkpoints = None if spare >= 0 else self.vectors // 4
        # Each Hessian action would solve for the states again, so they have the first claim.
        self.has_room_for_states = len(stages) + 1 + (self.checkpoints or 0) <= self.vectors
        assert self.equation.assembler.clock is not None
        self.equation.assembler.clock.room = max(spare, 0)

    @property
    def is_exact(self) -> bool:
        return self.stage.is_exact

    @cached_property
    def coarse_stage(self) -> CoarseStage | None:
        """The stage on a coarser level, for a linear-quadratic problem with constant matrices."""
        equation, solver = self.equation, self.equation.solver
        has_constant_matrices = equation.nonlinear_form.empty() and all(
            t.has_constant_matrices for t in self.stage.terms
        )
        if (
            not (self.traits.is_quadratic and has_constant_matrices)
            or equation.liftings
            or self.initial_liftings
        ):
            return None
        if solver.options.choices or not all(map(self.is_affine, range(len(self.integrals)))):
            return None
        structure = solver.structure
        levels = stand_in_levels(lambda: structure.prolongations or structure.hierarchy(), structure.size)
        zeros = np.zeros(len(self._initial))
        return (
            CoarseStage(self.stage, Point(zeros, np.zeros(sum(self.layout.sizes) + len(zeros))), levels)
            if levels
            else None
        )

    def is_affine(self, integral: int) -> bool:
        return self.stage.is_affine(integral)

    def is_convex(self, integral: int) -> bool:
        return self.stage.is_convex(integral)

    def hand_over_memory(self, release: Callable[[], None]) -> None:
        """Free the trajectory of any other evaluation. `release` frees the caller's when its turn comes."""
        if self._holder != [release]:
            for earlier in self._holder:
                earlier()
            self._holder[:] = [release]

    def initial_state(self, controls: Vector) -> Vector:
        return self._initial + multiply_sum(self.initial_liftings, controls)

    def enter(self, stage: int, sweep: str) -> None:
        """Bring the assembler to a stage's time, report progress, and stop if asked to."""
        self.pulse(sweep, stage)
        self.equation.assembler.set_time(float(self.stages.times[stage]))

    def stage_vector(self, stage: int, controls: Vector, last_state: Vector) -> Vector:
        return self.layout.stage_vector(self.stages.steps[stage], controls, last_state)

    def advance(
        self, controls: Vector, accuracy: float, is_first: bool, stage: int, before: Vector
    ) -> Vector:
        """Solve a stage, and return the state after it."""
        self.enter(stage, "forward")
        vector = self.stage_vector(stage, controls, before)
        try:
            value = self.equation.solve(vector, Guess(before), accuracy, is_first and not stage).values
        except MemoryError:
            raise
        except SolverError as error:
            advice = "" if self.equation.is_affine else "; more time steps may help"
            raise SolverError(f"at the time {self.stages.times[stage]:g}, {error}{advice}") from error
        return self.next_state(stage, before, value)

    def next_state(self, stage: int, before: Vector, value: Vector) -> Vector:
        """The state after a stage with the value Y: Y for Euler, and `2 Y - y` for the midpoint rule."""
        return value if self.stages.extrapolation(stage) == 1 else 2 * value - before

    def value_between(self, stage: int, before: Vector, after: Vector) -> Vector:
        """The stage's value Y, from the states before and after it: the inverse of `next_state`."""
        return after if self.stages.extrapolation(stage) == 1 else (before + after) / 2

    def point(self, stage: int, controls: Vector, before: Vector, after: Vector) -> Point:
        """The point of a stage that has been entered, from the states before and after it."""
        vector, value = self.stage_vector(stage, controls, before), self.value_between(stage, before, after)
        if value is not after:  # Without round-off.
            value[self.equation.assembler.fixed_dofs] = self.equation.dirichlet_values(vector)
        return Point(value, vector)
