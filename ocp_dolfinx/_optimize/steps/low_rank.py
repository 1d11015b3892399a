"""Proximal Newton steps with a Hessian of low rank, which is explored where the model's minimum lies."""

from dataclasses import replace

import numpy as np

from ocp_dolfinx._interfaces import Projection, Vector
from ocp_dolfinx._optimize.constants import ESTIMATE, LOOSE_FORCING, TIGHT_FORCING, action_accuracy
from ocp_dolfinx._optimize.krylov import NewtonSystem, conjugate_gradients
from ocp_dolfinx._optimize.qp.low_rank_hessian import LowRankHessian
from ocp_dolfinx._optimize.qp.program import QuadraticProgram
from ocp_dolfinx._optimize.qp.solver import ProgramSolver
from ocp_dolfinx._optimize.steps.conjugate_gradients import CRAWLING
from ocp_dolfinx._optimize.steps.model import GaveUp, QuadraticModel, Step, indefinite


class LowRank:
    """Minimises a low-rank model, tests it by a Hessian action in the direction of the minimum, and repeats.

    It gives up once a model needs more than the `rank`. A step leaves the share `forcing` of the defect.
    """

    method = "low-rank"

    def __init__(self, rank: int, forcing: float = TIGHT_FORCING) -> None:
        self._rank, self._forcing, self._solve_program = rank, forcing, ProgramSolver()
        self._hessian: LowRankHessian | None = None
        self._actions, self._unexplored_norm = 0, 0.0

    def step(self, model: QuadraticModel) -> Step | GaveUp:
        if not self._rank:
            return GaveUp("its active set takes many steps to find")
        if self._actions >= self._rank:
            return GaveUp(f"the rank {self._rank} is not enough")
        if self._hessian is None or not model.iterate.problem.composite.is_quadratic:
            self._hessian, self._actions = (
                LowRankHessian(model.control, len(model.anchor), model.curvature),
                0,
            )
            self._unexplored_norm = model.iterate.magnitude.curvature
        earlier = self._actions
        if isinstance(minimum := self._explored_minimum(model, self._hessian), GaveUp):
            return minimum
        curvature = self._hessian.leading(TIGHT_FORCING * model.iterate.cost, max(self._rank, 1))
        return Step(model.segment_to(minimum), self._actions - earlier, self._forcing, curvature=curvature)

    def _explored_minimum(self, model: QuadraticModel, hessian: LowRankHessian) -> Projection | GaveUp:
        control, anchor, curvature = model.control, model.anchor, model.iterate.magnitude.curvature
        program = QuadraticProgram(control, model.cost, anchor, model.gradient, hessian, curvature)
        goal = max(model.goal, self._forcing * control.norm(model.iterate.defect))
        minimum, values, error, is_last = model.projection, anchor, 0.0, False
        while True:
            minimum, steps = self._solve_program(program, minimum, values, model.goal)
            if steps > self._rank and model.hessian.all_at_once:  # The true Hessian is cheaper.
                self._rank = 0
            direction = hessian.unexplored(minimum.values - anchor)
            if is_last or self._actions >= self._rank or not control.norm(direction):
                return minimum
            action = self._action(model, direction)
            surprise = action - hessian.guessed(direction)
            missed = control.riesz(surprise)
            gradient = program.gradient_at(minimum.values) + missed
            defect = control.norm(model.cost * minimum.aligned_with(gradient).z + gradient)
            last_error, error = error, min(defect, control.norm(missed))
            # If this update gains as much as the last, the next gradient can do the next action's test.
            expected_error = error**2 / (max(last_error, error) or np.inf)
            may_end = expected_error > model.goal or _is_value_known(
                model, program, minimum, direction @ surprise
            )
            if not (update := hessian.add(direction, action, curvature)):
                return (
                    minimum
                    if error <= goal
                    else self._corrected(model, program, minimum, missed, goal / error)
                )
            if error <= goal and may_end:
                return minimum
            self._unexplored_norm, is_last = update, expected_error <= goal and may_end
            program = replace(program, curvature=max(program.curvature, update))
            values = minimum.values - direction  # There the update leaves the gradient as it was.

    def _action(self, model: QuadraticModel, direction: Vector) -> Vector:
        """Its error must stay small beside the cost."""
        self._actions += 1
        accuracy = action_accuracy(ESTIMATE * model.cost / (self._unexplored_norm or model.cost))
        return model.hessian.apply(direction, accuracy).gradient

    def _corrected(
        self,
        model: QuadraticModel,
        program: QuadraticProgram,
        minimum: Projection,
        missed: Vector,
        reduction: float,
    ) -> Projection | GaveUp:
        """The minimum with the Hessian's negative part too, which has changed the gradient by `missed`.

        No positive model holds that part. So CG finds its effect on the inactive set, preconditioned by the
        model.
        """
        control, inverse_hessian = model.control, minimum.inverse_hessian()
        solve = program.hessian.factorize(inverse_hessian)

        def missing(direction: Vector) -> Vector:
            return control.riesz(self._action(model, direction) - program.hessian.apply(direction).gradient)

        def inverse(gradient: Vector) -> Vector:
            return solve(inverse_hessian(control.mass(gradient))).control

        system = NewtonSystem(1.0, missing, minimum.derivative, control, inverse)
        reduction = min(reduction, LOOSE_FORCING)
        found = conjugate_gradients(system, missed, reduction, reduction, CRAWLING)
        if found.downhill is not None:
            return indefinite(model, found) if model.has_fallback else minimum
        shifted = replace(program, gradient=program.gradient + found.step)
        return self._solve_program(shifted, minimum, minimum.values, model.goal)[0]


def _is_value_known(
    model: QuadraticModel, program: QuadraticProgram, minimum: Projection, own_energy: float
) -> bool:
    """Whether the curvature that the model has missed changes the objective by less than the tolerance.

    Where the objective falls by many orders, a small gradient does not show that.
    """
    iterate, control, values = model.iterate, model.control, minimum.values
    slope = control.inner(program.gradient + program.gradient_at(values), values - model.anchor) / 2
    objective = iterate.evaluation.value + slope + minimum.control_term(model.cost)
    allowed = iterate.problem.tolerance * abs(objective) + iterate.evaluation.value_error()
    return abs(control.sum(float(own_energy))) / 2 <= allowed
