"""Smoothing does not hold a control's mean. If little else does, a small residual says little of it."""

from dataclasses import replace

import numpy as np

from ocp_dolfinx._optimize.constants import ESTIMATE, ROUND_OFF, TIGHT_FORCING
from ocp_dolfinx._optimize.continuations.stage import Continuation, Stage
from ocp_dolfinx._optimize.normal_map import Iterate
from ocp_dolfinx._optimize.plan import LOW_RANK_PAYS
from ocp_dolfinx._optimize.steps.conjugate_gradients import newton_system
from ocp_dolfinx._optimize.stopping import NEGLIGIBLE
from ocp_dolfinx._runtime.exceptions import SolverError


class WeakMeans(Continuation):
    """Tightens the `tolerance` by the curvature of the means over the cost, if that is small."""

    def __init__(self, tolerance: float) -> None:
        self._given = self._wanted = tolerance

    def shortfall(self, iterate: Iterate) -> str | None:
        is_held = np.min(iterate.magnitude.curvatures) > LOW_RANK_PAYS * iterate.cost
        if is_held or not iterate.is_converged or iterate.problem.tolerance < self._given:
            return None
        flat, norms = np.ones(len(iterate.gradient)), iterate.problem.control.norms
        system = newton_system(iterate, iterate.projection, iterate.evaluation.hessian.apply, TIGHT_FORCING)
        curvatures = norms(flat + system.hessian(flat) / iterate.cost) / norms(flat)
        is_free = norms(flat - iterate.projection.derivative(flat)) == 0  # Else a bound holds the mean.
        curvature = np.min(curvatures, where=is_free | (curvatures >= NEGLIGIBLE), initial=np.inf)
        if curvature < NEGLIGIBLE:
            raise SolverError(
                "the objective hardly depends on the mean of a control with smoothing, so round-off "
                "decides it; lower the smoothing, or give the control a cost"
            )
        self._wanted = (
            self._given
            if curvature > ESTIMATE**2
            else min(self._given, max(curvature * self._given, ROUND_OFF))
        )
        return (
            "the mean of a control with smoothing has not settled"
            if iterate.residual > self._wanted
            else None
        )

    def advance(self, stage: Stage, iterate: Iterate) -> Stage:
        return replace(stage, problem=replace(stage.problem, tolerance=self._wanted))
