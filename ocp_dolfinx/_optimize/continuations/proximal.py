"""Controls without a cost, by the proximal point method.

Each component gets a cost for its distance from the last stage's result, in proportion to its own curvature
(Marquardt's scaling). At a fixed point that leaves no trace.
"""

import numpy as np

from ocp_dolfinx._interfaces import Program, Vector
from ocp_dolfinx._optimize import stopping
from ocp_dolfinx._optimize.constants import BEST_ACCURACY, FEW, LOOSE_FORCING, TIGHT_FORCING
from ocp_dolfinx._optimize.continuations.stage import Continuation, Stage
from ocp_dolfinx._optimize.normal_map import Iterate


class ProximalTerms(Continuation):
    """`share` is the first stage's weight of each term over its component's curvature."""

    def __init__(self, program: Program, share: float = TIGHT_FORCING**2) -> None:
        self._program, self._share, self._is_costless = program, share, program.weights == 0
        self._curvatures = np.zeros(len(program.weights))  # In each component's plain norm.

    def begin(self, stage: Stage, iterate: Iterate) -> Stage:
        self._measure(stage.weights, iterate)
        return self._centred(stage)

    def shortfall(self, iterate: Iterate) -> str | None:
        if self._error(iterate) <= iterate.problem.tolerance:
            return None
        return (
            "a control with the cost 0 does not settle, so the problem is probably not well posed; give it "
            "bounds on both sides, or a cost"
        )

    def is_ready(self, iterate: Iterate) -> bool:
        return iterate.residual <= LOOSE_FORCING * min(self._error(iterate), 1.0)

    def advance(self, stage: Stage, iterate: Iterate) -> Stage:
        if self.shortfall(iterate):
            self._share = max(self._share * TIGHT_FORCING, BEST_ACCURACY)
        if not iterate.problem.composite.is_quadratic and self._is_costless.sum() <= FEW:
            self._measure(stage.weights, iterate)
        return self._centred(stage)

    def _centred(self, stage: Stage) -> Stage:
        cost = stage.projection.cost
        weights = np.where(self._is_costless, self._share * self._curvatures / cost, stage.weights)
        return stage.reweighted(self._program, weights, cost)

    def _measure(self, weights: Vector, iterate: Iterate) -> None:
        """The curvatures at an iterate whose norm has these `weights`. Where one vanishes, a substitute."""
        control, evaluation = iterate.problem.control, iterate.evaluation.without_state_penalty()
        found = np.zeros(len(weights))
        for hessian in filter(None, (evaluation.gauss_newton, evaluation.hessian)):
            found += stopping.block_norms(control, hessian, self._is_costless & (found == 0))
        # The objective's own size gives the step at which the slope would have used it up.
        slopes, sizes = control.norms(iterate.gradient), control.norms(iterate.projection.values)
        objective = abs(iterate.objective)
        with np.errstate(all="ignore"):
            substitutes = [self._curvatures / weights, slopes / sizes, slopes**2 / objective]
            own_size = np.nan_to_num(2 * objective / sizes**2, posinf=0.0)
        if not evaluation.composite.is_piecewise_quadratic:
            # What has little effect here may have more nearby.
            found = np.clip(own_size, found, found / TIGHT_FORCING**2)
        for substitute in (*substitutes, own_size, iterate.cost):
            found = np.where((found > 0) & (found < np.inf), found, substitute)
        self._curvatures = found * weights

    def _error(self, iterate: Iterate) -> float:
        """What the terms add to the residual and, relative to it, to the objective."""
        distances = self._is_costless * iterate.problem.control.norms(iterate.projection.deviation)
        if not distances.any():
            return 0.0
        gain = iterate.cost * float(distances @ distances)
        allowed = abs(iterate.objective) + iterate.noise / iterate.problem.tolerance
        return max(
            float(np.max(iterate.cost * distances / iterate.scales)), gain / allowed if allowed else 0.0
        )
