"""The equation of a stage. One form serves all stages, and a constant holds what differs between them.

To a stage, earlier results are further controls, its *inputs*. If `mass` is affine, their mean is the only
one. Otherwise each is one, so that the stage takes the differences of `mass`, and conserves it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ocp_dolfinx._fem.operators import Variables
from ocp_dolfinx._interfaces import Vector
from ocp_dolfinx._linalg.linear import SetUp
from ocp_dolfinx._models.state_equation import StateEquation
from ocp_dolfinx._problem.schemes import Stage
from ocp_dolfinx._problem.statement import Statement, mass_form
from ocp_dolfinx._ufl.integrals import derivative

type History = tuple[Vector, ...]  # The results of the latest stages, the newest first.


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


class StageEquation(StateEquation):
    """`F` holds the `rate`'s form with the clock's weights.

    If the operator depends on nothing else, up to `capacity` set-ups of the solver are kept, one for each
    length of step.
    """

    _may_share_matrix = False

    def __init__(self, variables: Variables, F: ufl.Form, rate: Rate, capacity: int) -> None:
        super().__init__(variables, F)
        assert self.assembler.clock is not None and self.assembler.clock.weights is not None
        self.rate, self.capacity, self._weights = rate, capacity, self.assembler.clock.weights
        self._is_constant = derivative(self.nonlinear_form, variables.y).empty()
        self._aside: dict[tuple[float, ...], _Aside] = {}
        self.assembler.own(self)

    def weigh_for(self, stage: Stage) -> None:
        """Make this the equation of a stage, but for its time."""
        old, new = tuple(self._weights.value.tolist()), self.rate.weights(stage)
        if new == old:
            return
        self._weights.value = np.array(new)
        self._affine.follow_weights()
        if not self._is_constant:
            self.is_linearized = False
            return
        found = self._aside.pop(new, None)
        # Sweeps come round in cycles, so the set-up that was used last is the one to give up.
        is_kept = self.is_linearized and len(self._aside) + 1 < self.capacity
        if not is_kept:
            self.solver.destroy()
            if self.jacobian is not None:
                self.jacobian.destroy()
        present = self.solver.exchange(found.set_up if found else None, self._affine.by_state)
        if is_kept:
            self._aside[old] = _Aside(self.jacobian, present)
        self.jacobian, self.is_linearized = found.jacobian if found else None, found is not None

    def destroy(self) -> None:
        while self._aside:
            self.solver.destroy()
            self.solver.exchange(self._aside.popitem()[1].set_up)
        self.solver.destroy()
