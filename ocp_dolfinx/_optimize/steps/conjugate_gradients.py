"""Primal-dual active-set steps: semismooth Newton on the normal map, with CG on the inactive set."""

import numpy as np

from ocp_dolfinx._interfaces import Action, Projection, Vector
from ocp_dolfinx._optimize.constants import (
    BEST_ACCURACY,
    LOOSE_FORCING,
    PATIENCE,
    SAFETY,
    SHORT_STEP,
    TIGHT_FORCING,
    action_accuracy,
)
from ocp_dolfinx._optimize.krylov import Direction, NewtonSystem, conjugate_gradients
from ocp_dolfinx._optimize.line_search import ProjectedPath
from ocp_dolfinx._optimize.normal_map import Iterate
from ocp_dolfinx._optimize.steps.model import GaveUp, QuadraticModel, Step

CRAWLING = 40  # With so many iterations in a step, or so many steps, another method is faster.
_LAST_RESORT = 1000  # The iterations of a step if no other method is left.


class ConjugateGradients:
    """The `StepSolver` that needs Hessian actions alone, and no convexity.

    Unless it `is_last`, it gives up once it crawls. No step aims to leave less than the `tightest` share of
    the residual.
    """

    method = "cg"

    def __init__(self, is_last: bool = False, tightest: float = BEST_ACCURACY**0.5) -> None:
        self._is_last, self._tightest = is_last, tightest
        self._steps, self._short_steps, self._has_crawled = 0, 0, False
        self._was_newton_step = False  # One along negative curvature has no length of its own.

    def step(self, model: QuadraticModel) -> Step | GaveUp:
        iterate = model.iterate
        self._short_steps += self._was_newton_step and (model.last_length or 1.0) < SHORT_STEP
        if not self._is_last and (self._steps >= CRAWLING or self._has_crawled):
            return GaveUp("it takes many iterations")
        if not self._is_last and self._short_steps > PATIENCE:
            return GaveUp("its steps are short")
        enough = float(np.clip(model.enough, self._tightest, LOOSE_FORCING))
        # Near the end, go all the way in one step: an evaluation costs more than the extra iterations.
        # So it does for a linear system, where a restart would also lose the directions.
        composite = iterate.problem.composite
        is_linear = composite.is_quadratic and model.control.is_smooth and composite.model.is_exact
        reduction = enough if is_linear or iterate.residual < TIGHT_FORCING else LOOSE_FORCING
        system = newton_system(iterate, model.projection, model.hessian.apply, SAFETY * reduction)
        # A linear system's run stands for several steps, and gets their iterations.
        steps = np.log(reduction) / np.log(LOOSE_FORCING) if is_linear else 1
        limit = _LAST_RESORT if self._is_last else round(CRAWLING * steps**0.5)
        found = conjugate_gradients(system, -model.defect, reduction, enough, limit)
        self._steps, self._has_crawled, step = self._steps + 1, found.iterations >= limit, found.step
        self._was_newton_step = found.downhill is None
        if found.downhill is not None:
            step = step + downhill_step(iterate, found)
        return Step(ProjectedPath(iterate, model.projection, step), found.iterations, reduction)


def newton_system(iterate: Iterate, projection: Projection, action: Action, accuracy: float) -> NewtonSystem:
    """The Newton system on the inactive set of a projection, to an accuracy relative to the whole step."""
    problem, curvature = iterate.problem, iterate.magnitude.curvature
    # The Hessian's error must stay small beside the cost, however much larger the Hessian is.
    if (share := projection.cost / (LOOSE_FORCING**2 * curvature or projection.cost)) < 1:
        accuracy = action_accuracy(accuracy * share)

    def hessian(direction: Vector) -> Vector:
        return problem.control.riesz(action(direction, accuracy).gradient)

    return NewtonSystem(
        projection.cost, hessian, projection.derivative, problem.control, memory=problem.memory
    )


def downhill_step(iterate: Iterate, found: Direction) -> Vector:
    """A step along negative curvature, as long as the control or until it alone uses up the objective."""
    assert found.downhill is not None
    control = iterate.problem.control
    distance = (abs(iterate.objective) / max(-found.curvature, iterate.cost)) ** 0.5
    reach = max(control.norm(iterate.projection.values), control.norm(found.step), distance)
    sign = -1.0 if control.inner(iterate.defect, found.downhill) > 0 else 1.0
    return sign * (reach or control.volume**0.5) * found.downhill
