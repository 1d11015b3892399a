"""Continuation in the cost, and the least cost that arithmetic resolves.

For a small cost the control switches between its bounds in thin inactive bands, and active-set steps
converge only if they start with the switches inside them. A larger cost widens the bands.
"""

from dataclasses import replace

import numpy as np

from ocp_dolfinx._interfaces import ControlSet, Program, Vector
from ocp_dolfinx._optimize import stopping
from ocp_dolfinx._optimize.constants import GROWTH, SAFETY
from ocp_dolfinx._optimize.continuations.stage import Continuation, Stage
from ocp_dolfinx._optimize.normal_map import Iterate
from ocp_dolfinx._optimize.plan import Facts, why_not_cg

_BAND_DOFS = {1: 12, 2: 3, 3: 2}  # Layers of inactive dofs that count as resolved, by dimension.
_LEAST_COST = 1e-15  # Over ‖H‖. Below it the cost drowns in the Hessian's round-off.
_STILL_RAISED = "the cost, which is lowered in stages, has not yet reached the given one"


class FallingCost(Continuation):
    """From a cost that rivals the Hessian down to the `final` one, if active-set steps are planned."""

    def __init__(self, final: float, is_warm: bool, all_have_costs: bool) -> None:
        self._final, self._is_warm, self._is_running = final, is_warm, all_have_costs

    def begin(self, stage: Stage, iterate: Iterate) -> Stage:
        control, projection = iterate.problem.control, iterate.projection
        self._is_running &= not (
            control.smoothing
            or control.is_smooth
            or why_not_cg(Facts.of(iterate, self._final, self._is_warm))
        )
        if not self._is_running:
            return (
                stage
                if iterate.cost == self._final
                else replace(stage, projection=projection.with_cost(self._final))
            )
        # Without convexity a larger cost would lead away from the start, to another minimum.
        if not self._is_warm and iterate.problem.composite.model.traits.is_quadratic:
            stages = int(np.log(max(iterate.magnitude.curvature / iterate.cost, 1)) / np.log(GROWTH))
            if stages:
                raised = control.nearest(projection.values, iterate.cost * GROWTH**stages)
                iterate = iterate.under(iterate.problem, raised)
        return self._skipping(stage, iterate)

    def shortfall(self, iterate: Iterate) -> str | None:
        return _STILL_RAISED if self._is_running else None

    def is_ready(self, iterate: Iterate) -> bool:
        return iterate.is_close

    def advance(self, stage: Stage, iterate: Iterate) -> Stage:
        return self._skipping(stage, iterate) if self._is_running else stage

    def _skipping(self, stage: Stage, iterate: Iterate) -> Stage:
        """The first lower cost that has something left to do."""
        while iterate.cost > self._final and iterate.is_close:
            lower = (
                iterate.cost / GROWTH if iterate.cost / GROWTH > (1 + SAFETY) * self._final else self._final
            )
            iterate = iterate.under(iterate.problem, iterate.projection.with_cost(lower))
        self._is_running = iterate.cost > self._final
        return replace(stage, projection=iterate.projection)


class LeastCost(Continuation):
    """Raises each cost that is lost in round-off. What that adds to the gradient is within the tolerance."""

    def __init__(self, program: Program) -> None:
        self._program, self._has_cost = program, program.weights > 0
        self._factors = self._wanted = np.ones(len(program.weights))  # Of each component's cost.

    def begin(self, stage: Stage, iterate: Iterate) -> Stage:
        control = iterate.problem.control
        if control.smoothing or (self._least(iterate, iterate.magnitude.curvatures) == 1).all():
            return stage
        self._wanted = self._measured(iterate)
        return self.advance(stage, iterate)

    def shortfall(self, iterate: Iterate) -> str | None:
        is_constant = iterate.problem.composite.model.traits.is_quadratic
        if is_constant or not iterate.is_converged or (self._factors == 1).all():
            return None
        wanted = self._measured(iterate)  # The Hessian may have shrunk on the way.
        self._wanted = wanted if (wanted < self._factors / 2).any() else self._factors
        return None if self._wanted is self._factors else _STILL_RAISED

    def advance(self, stage: Stage, iterate: Iterate) -> Stage:
        if np.array_equal(self._wanted, self._factors):
            return stage
        self._factors, common = self._wanted, self._wanted[self._has_cost].min()
        cost = common * self._program.cost
        weights = np.where(
            self._has_cost,
            self._program.weights * self._factors / common,
            stage.weights * stage.projection.cost / cost,
        )
        if np.array_equal(weights, stage.weights):
            return replace(stage, projection=stage.projection.with_cost(cost))
        return stage.reweighted(self._program, weights, cost)

    def _measured(self, iterate: Iterate) -> Vector:
        free = iterate.evaluation.without_state_penalty().lagrangian
        return self._least(
            iterate,
            stopping.block_norms(iterate.problem.control, free.gauss_newton or free.hessian, self._has_cost),
        )

    def _least(self, iterate: Iterate, curvatures: Vector) -> Vector:
        """The factors for these curvatures in the iterate's own norm."""
        share = min(_LEAST_COST, stopping.CANCELLATION**2 * iterate.problem.tolerance / GROWTH)
        in_declared_norm = curvatures * self._factors / self._factors[self._has_cost].min(initial=np.inf)
        return np.maximum(self._has_cost * share * in_declared_norm / self._program.cost, 1.0)


def cost_with_resolved_bands(control: ControlSet, gradient: Vector, cost: float) -> float:
    """A cost at which a gradient from another mesh gives nearly the same control, with resolved bands."""
    dimension = max(control.dimension, 1)
    resolved = _BAND_DOFS[dimension] * control.size ** (-1 / dimension)
    projection = control.project(-gradient / cost, cost)
    values = projection.values
    for _ in range(round(-np.log10(_LEAST_COST))):
        if 1 - projection.active > resolved:
            break
        projection = control.project(-gradient / (GROWTH * cost), GROWTH * cost)
        if not control.norm(projection.values - values) < SAFETY / 2 * control.norm(values):
            break
        cost *= GROWTH
    return cost
