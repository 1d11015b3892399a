"""Continuation in the cost.

For a small cost the control switches between its bounds in thin inactive bands, and Newton's method
converges only if it starts with the switches inside them. A larger cost widens the bands.
"""

import numpy as np

from ocp_dolfinx._controls.projection import NodalDiscretization
from ocp_dolfinx._optimize.reduced import Iterate, ReducedProblem

_FACTOR = 10.0
_CLOSE = 0.05
_CLOSE_IN_BAND = 0.5
_WIDENING = 0.15
_BAND_CELLS = {1: 12, 2: 3, 3: 2}  # Layers of inactive cells that count as resolved, by dimension.
_MAX_STAGES = 12


def next_cost(cost: float, final: float) -> float:
    return cost / _FACTOR if cost / _FACTOR > 1.01 * final else final


def is_close(problem: ReducedProblem, iterate: Iterate) -> bool:
    """Whether a gradient step would hardly move the control."""
    if iterate.residual <= problem.tolerance:
        return True
    control, projection = problem.control, iterate.projection
    allowed = min(_CLOSE, _CLOSE_IN_BAND * max(1 - projection.active, 0) ** 0.5)
    moved = control.project(iterate.z - iterate.defect / iterate.cost, iterate.cost).values
    return control.norm(moved - projection.values) <= allowed * control.norm(projection.values)


def begin_cold(problem: ReducedProblem, iterate: Iterate) -> Iterate:
    """Raise the cost until it rivals the Hessian."""
    if problem.control.is_smooth or is_close(problem, iterate):
        return iterate
    slope = iterate.defect / problem.control.norm(iterate.defect)
    curvature = problem.control.inner(slope, problem.system(iterate, 0.1).hessian(slope))
    stages = int(np.log(max(curvature / iterate.cost, 1)) / np.log(_FACTOR))
    if not stages:
        return iterate
    cost = iterate.cost * _FACTOR**stages
    return problem.complete(
        problem.trial(problem.control.preimage(iterate.projection.values, cost), cost, iterate.state)
    )


def widened(control: NodalDiscretization, gradient: np.ndarray, cost: float) -> float:
    """A cost at which a gradient from another mesh gives nearly the same control, with resolved bands."""
    space = control.space
    dim = max(space.space.mesh.topology.dim, 1)
    resolved = _BAND_CELLS[dim] * control.total(len(space.dofs)) ** (-1 / dim)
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
