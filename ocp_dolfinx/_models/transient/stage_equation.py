"""The equation of a stage. One form serves all stages, and a constant holds what differs between them.

To a stage, earlier results are further controls, its *inputs*. If `mass` is affine, their mean is the only
one. Otherwise each is one, so that the stage takes the differences of `mass`, and conserves it.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ocp_dolfinx._fem.operators import Assembly, Variables
from ocp_dolfinx._interfaces import Vector
from ocp_dolfinx._linalg.linear import SetUp
from ocp_dolfinx._models.state_equation import StateEquation
from ocp_dolfinx._problem.schemes import Stage
from ocp_dolfinx._problem.statement import Statement, mass_form
from ocp_dolfinx._ufl.integrals import derivative

type History = tuple[Vector, ...]  # The results of the latest stages, the newest first.

_SET_UPS = (2, 300)  # The least and the most that are kept. Each may take one of MPI's few communicators.


@dataclass(frozen=True)
class RateOfState:
    """The mass form, applied to the difference quotient of the state."""

    count = 1  # Of the inputs.

    def form(self, problem: Statement, inputs: Sequence[fem.Function], weights: fem.Constant) -> ufl.Form:
        return mass_form(problem, weights[0] * (problem.y - inputs[0]))

    def weights(self, stage: Stage) -> tuple[float, ...]:
        return (1 / stage.reach,)

    def inputs(self, stage: Stage, history: History) -> list[Vector]:
        """In differences, so that a state at rest stays there exactly."""
        first, *others = ((history[back - 1], share) for back, share in stage.past)
        return [sum((share * (result - first[0]) for result, share in others), first[0])]

    def pulled(self, stage: Stage, duals: Vector) -> list[Vector]:
        """The transpose of `inputs`: a dual vector for each result in the stage's `past`."""
        return [share * duals for _, share in stage.past]


@dataclass(frozen=True)
class RateOfMass:
    """The difference quotient of the mass form itself, from at most `count` earlier results."""

    count: int

    def form(self, problem: Statement, inputs: Sequence[fem.Function], weights: fem.Constant) -> ufl.Form:
        assert problem.mass is not None
        y, integrals = problem.y, []
        result = y + weights[self.count] * (y - inputs[0])
        for integral in ufl.algorithms.expand_derivatives(problem.mass).integrals():
            new, *olds = (ufl.replace(integral.integrand(), {y: state}) for state in (result, *inputs))
            integrals.append(
                integral.reconstruct(sum(weights[k] * (new - old) for k, old in enumerate(olds)))
            )
        return ufl.Form(integrals)

    def weights(self, stage: Stage) -> tuple[float, ...]:
        unused = [0.0] * (self.count - len(stage.past))
        return (*(share / stage.span for _, share in stage.past), *unused, stage.extrapolation - 1.0)

    def inputs(self, stage: Stage, history: History) -> list[Vector]:
        used = [history[back - 1] for back, _ in stage.past]
        return used + used[:1] * (self.count - len(used))

    def pulled(self, stage: Stage, duals: Vector) -> list[Vector]:
        return np.split(duals, self.count)[: len(stage.past)]


type Rate = RateOfState | RateOfMass


class _Aside(NamedTuple):
    jacobian: PETSc.Mat
    set_up: SetUp
    assembly: Assembly | None


class StageEquation(StateEquation):
    """`F` holds the `rate`'s form with the clock's weights.

    Within `memory` bytes it keeps set-ups of the solver: one for each length of step if the operator depends
    on nothing else, and else one for each stage.
    """

    _may_share_matrix = False
    _contraction = 20  # A new Jacobian costs about as much as ten corrections, and serves for a few steps.

    def __init__(self, variables: Variables, F: ufl.Form, rate: Rate, memory: float) -> None:
        super().__init__(variables, F)
        assert self.assembler.clock is not None and self.assembler.clock.weights is not None
        self.rate, self._memory, self._weights = rate, memory, self.assembler.clock.weights
        self.is_constant = derivative(self.nonlinear_form, variables.y).empty()
        self._aside: dict[Hashable, _Aside] = {}
        self._present: Hashable = None  # The key of the set-up in use. None is that which is overwritten.
        self._stages_kept: set[Stage] = set()
        self.assembler.own(self)

    @cached_property
    def capacity(self) -> int:
        """The number of set-ups that are kept. It needs a Jacobian to judge by."""
        return int(np.clip(self._memory / self.solver.bytes_of_set_up(self.jacobian), *_SET_UPS))

    def slot_of(self, stage: Stage) -> Stage | None:
        """The stage, if its matrices are kept. Sweeps go round in cycles, so the first to ask are."""
        if self.jacobian is not None and len(self._stages_kept) + _SET_UPS[0] < self.capacity:
            self._stages_kept.add(stage)
        return stage if stage in self._stages_kept else None

    def weigh_for(self, stage: Stage) -> None:
        """Make this the equation of a stage, but for its time."""
        if (new := self.rate.weights(stage)) == tuple(self._weights.value.tolist()):
            return
        self._weights.value = np.array(new)
        self._affine.follow_weights()
        if not self.is_constant:
            self._take_up(None)
            self.is_linearized = False

    def _linearized(self, parts: list[PETSc.Mat]) -> PETSc.Mat:
        assert self._by_state.latest is not None
        slot, weights = self._by_state.latest.slot, tuple(self._weights.value.tolist())
        self._take_up((slot, weights) if slot or self.is_constant else None, parts)
        return super()._linearized(parts)

    def _take_up(self, key: Hashable, parts: Sequence[PETSc.Mat] = ()) -> None:
        """Put the present set-up aside, and go on with that of this key, or with a new one."""
        if key == self._present:
            return
        found = self._aside.pop(key, None)
        # Sweeps come round in cycles, so the set-up that was used last is the one to give up.
        is_kept = self.jacobian is not None and len(self._aside) + 1 < self.capacity
        if not is_kept:
            self.solver.destroy()
            if self.jacobian is not None:
                self.jacobian.destroy()
        present = self.solver.exchange(found.set_up if found else None, parts)
        if is_kept:
            assembly = self._linearized_assembly if self.is_linearized else None
            self._aside[self._present] = _Aside(self.jacobian, present, assembly)
        self.jacobian, self._linearized_assembly = (found.jacobian, found.assembly) if found else (None, None)
        self._present, self.is_linearized = key, self._linearized_assembly is not None

    def destroy(self) -> None:
        while self._aside:
            self.solver.destroy()
            self.solver.exchange(self._aside.popitem()[1].set_up)
        self.solver.destroy()
