"""Continuation in the cost, for the active-set steps.

For a small cost the control switches between its bounds in thin inactive bands, and Newton's method
converges only if it starts with the switches inside them. A larger cost widens the bands.
"""

import numpy as np

from ocp_dolfinx._interfaces import ControlSet, Vector
from ocp_dolfinx._optimize.normal_map import Iterate, NormalMap

_FACTOR = 10.0  # Between the costs of two stages.
_CLOSE = 0.05  # A stage ends when a gradient step would change the control by at most this share.
_CLOSE_IN_BAND = 0.5  # With thin bands that share is this times the root of the inactive share.
_WIDENING = 0.15  # The relative change of a start's control that one more stage may cause.
_BAND_DOFS = {1: 12, 2: 3, 3: 2}  # Layers of inactive dofs that count as resolved, by dimension.
_MAX_STAGES = 12  # By which the cost of a start is raised.
_NEARLY_FINAL = 1.01  # A stage within this factor of the final cost is replaced by that.
_CURVATURE_ACCURACY = 0.1  # Of a Hessian action that only estimates the curvature.


def next_cost(cost: float, final: float) -> float:
    """The cost of the next stage on the way down to `final`."""
    return cost / _FACTOR if cost / _FACTOR > _NEARLY_FINAL * final else final


def is_close(problem: NormalMap, iterate: Iterate) -> bool:
    """Whether a gradient step would hardly move the control."""
    if iterate.residual <= problem.tolerance:
        return True
    norm, projection = problem.control.norm, iterate.projection
    allowed = min(_CLOSE, _CLOSE_IN_BAND * max(1 - projection.active, 0) ** 0.5)
    moved = projection.moved(-iterate.defect / iterate.cost).values
    return norm(moved - projection.values) <= allowed * norm(projection.values)


def curvature_along_defect(problem: NormalMap, iterate: Iterate) -> float:
    slope = iterate.defect / problem.control.norm(iterate.defect)
    return problem.control.inner(slope, problem.newton_system(iterate, _CURVATURE_ACCURACY).hessian(slope))


def with_cost_near(problem: NormalMap, iterate: Iterate, curvature: float) -> Iterate:
    """Raise the cost until it rivals the Hessian."""
    stages = int(np.log(max(curvature / iterate.cost, 1)) / np.log(_FACTOR))
    if not stages or problem.control.is_smooth:
        return iterate
    projection = problem.control.nearest(iterate.projection.values, iterate.cost * _FACTOR**stages)
    return problem.at(projection, iterate)


def cost_with_resolved_bands(control: ControlSet, gradient: Vector, cost: float) -> float:
    """A cost at which a gradient from another mesh gives nearly the same control, with resolved bands."""
    dimension = max(control.dimension, 1)
    resolved = _BAND_DOFS[dimension] * control.size ** (-1 / dimension)
    projection = control.project(-gradient / cost, cost)
    values = projection.values
    for _ in range(_MAX_STAGES):
        if 1 - projection.active > resolved:
            break
        projection = control.project(-gradient / (_FACTOR * cost), _FACTOR * cost)
        if not control.norm(projection.values - values) < _WIDENING * control.norm(values):
            break
        cost *= _FACTOR
    return cost
