"""Proximal Newton steps with the whole optimality system factorized, whatever the Hessian's spectrum."""

from dataclasses import replace

import numpy as np

from ocp_dolfinx._interfaces import Hessian, Vector
from ocp_dolfinx._optimize.constants import LOOSE_FORCING, PATIENCE, SHORT_STEP, TIGHT_FORCING
from ocp_dolfinx._optimize.line_search import chord_slope
from ocp_dolfinx._optimize.qp.dual_newton import dual_newton
from ocp_dolfinx._optimize.qp.interior_point import InteriorPoint
from ocp_dolfinx._optimize.qp.program import WARM_STEPS, QuadraticProgram
from ocp_dolfinx._optimize.qp.solver import ProgramSolver
from ocp_dolfinx._optimize.steps.model import GaveUp, QuadraticModel, Step, indefinite
from ocp_dolfinx._optimize.stopping import max_norm, row_norms

_MAX_LINEARIZATIONS = 20  # For the interior point method, in one stage.


class AllAtOnce:
    """The `StepSolver` for a Hessian that can be factorized.

    With bounds on the state, the interior point method finds the contact set, and a penalty that suits it,
    wherever active-set steps would take long.
    """

    method = "all-at-once"

    def __init__(self) -> None:
        self._solve_program = ProgramSolver()
        self._linearizations, self._short_steps, self._knows_contact = 0, 0, False
        self._mismatch = np.inf

    def step(self, model: QuadraticModel) -> Step | GaveUp:
        if model.hessian.all_at_once is None:
            return GaveUp("its system cannot be solved any more")
        if self._seeks_contact(model) and (step := self._interior_point_step(model)):
            return step
        program = _program(model, model.hessian, model.gradient, model.iterate.magnitude.curvature)
        # On an indefinite model the other solvers would wander.
        if model.has_fallback and model.iterate.evaluation.gauss_newton:
            found = dual_newton(
                program, model.projection, model.anchor, model.gradient, model.goal, WARM_STEPS
            )
            return (
                Step(model.segment_to(found.projection), found.steps)
                if found.converged
                else indefinite(model)
            )
        guess = model.projection if model.last_length or model.control.is_smooth else None
        minimum, factorizations = self._solve_program(program, guess, model.anchor, model.goal)
        return Step(model.segment_to(minimum), factorizations)

    def _seeks_contact(self, model: QuadraticModel) -> bool:
        bounded, allowed = model.iterate.evaluation.bounded, model.iterate.problem.allowed_violation
        if not (bounded and allowed) or self._linearizations >= _MAX_LINEARIZATIONS:
            return False
        self._short_steps += (model.last_length or 1.0) < SHORT_STEP
        if self._knows_contact or (model.last_length and not self._linearizations):
            is_violated = max_norm(model.control, bounded.excess) > allowed(bounded.values)
            is_blocked = is_violated or (model.last_length or 1.0) < 1
            return self._short_steps >= PATIENCE or (is_blocked and not self._knows_contact)
        return True

    def _interior_point_step(self, model: QuadraticModel) -> Step | None:
        """A step of sequential quadratic programming, which is exact for a linear-quadratic problem."""
        control, iterate = model.control, model.iterate
        free = iterate.evaluation.without_state_penalty()
        hessian, gradient = free.gauss_newton or free.hessian, control.riesz(free.lagrangian.gradient())
        curvature = float(np.linalg.norm(row_norms(control, hessian)))
        program = _program(model, hessian, model.changed(gradient), curvature)
        is_warm, is_exact = bool(model.last_length), iterate.problem.composite.model.traits.is_quadratic
        method = InteriorPoint(program, free.bounded, iterate.problem.allowed_violation, is_warm)
        found = method.solve(needs_contact=is_exact)
        self._linearizations, self._short_steps = self._linearizations + 1, 0
        if not found.converged:  # The linearized bounds may be impossible.
            self._linearizations = _MAX_LINEARIZATIONS
            return None
        segment = model.segment_to(found.projection)
        if (trial := iterate.attempt(segment.end.values)) is None or trial.bounded is None:
            return Step(segment, found.iterations)
        # The state is not quite the predicted one, and the penalty must not magnify the difference.
        mismatch = max_norm(control, trial.inner.state - found.bounded)
        expected = max_norm(control, replace(trial.bounded, values=found.bounded).excess)
        penalty = max(
            found.penalty * (expected / mismatch if mismatch > expected else 1), found.least_penalty
        )
        # With iterative solves the mismatch stops falling earlier.
        allowed = LOOSE_FORCING if mismatch > self._mismatch / 2 else TIGHT_FORCING
        self._knows_contact = not expected or mismatch <= allowed * expected
        self._mismatch = mismatch
        if is_exact:  # Another run would end at the same point.
            self._linearizations = _MAX_LINEARIZATIONS
        origin = iterate.with_penalty(penalty)
        if chord_slope(origin, segment.end) >= 0:  # The samples of a variational control may miss much.
            self._knows_contact = True
            if not iterate.problem.composite.is_convex:
                return None
            # Its contact set is worth more than its objective, and with convexity any start will do.
            origin = iterate.successor(segment.end, trial.under(origin.problem.composite))
        return Step(replace(segment, origin=origin), found.iterations, guess=trial.inner)


def _program(model: QuadraticModel, hessian: Hessian, gradient: Vector, curvature: float) -> QuadraticProgram:
    assert hessian.all_at_once is not None
    return QuadraticProgram(model.control, model.cost, model.anchor, gradient, hessian.all_at_once, curvature)
