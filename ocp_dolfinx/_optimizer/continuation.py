"""Continuation in the cost.

For a small cost the control switches between its bounds in thin inactive bands, and Newton's method
converges only if it starts with the switches inside them. A larger cost widens the bands.
"""

import numpy as np

from ocp_dolfinx._controls.projection import NodalDiscretization, Projection
from ocp_dolfinx._optimizer.reduced import Iterate, ReducedProblem

_FACTOR = 10.0
_CLOSE = 0.05
_CLOSE_IN_BAND = 0.5
_MAX_STAGES = 12


def next_cost(cost: float, final: float) -> float:
    return cost / _FACTOR if cost / _FACTOR > 1.01 * final else final


def _differs_little(control: NodalDiscretization, projection: Projection, z: np.ndarray, cost: float) -> bool:
    allowed = min(_CLOSE, _CLOSE_IN_BAND * max(1 - projection.active, 0) ** 0.5)
    change = control.project(z, cost).values - projection.values
    return control.norm(change) <= allowed * control.norm(projection.values)


def is_close(problem: ReducedProblem, iterate: Iterate) -> bool:
    """Whether a gradient step would hardly move the control."""
    if iterate.residual <= problem.tolerance:
        return True
    wanted = iterate.z - iterate.defect / iterate.cost
    return _differs_little(problem.control, iterate.projection, wanted, iterate.cost)


def begin_cold(problem: ReducedProblem, iterate: Iterate) -> Iterate:
    """Raise the cost until it rivals the Hessian."""
    if problem.control.is_smooth or is_close(problem, iterate):
        return iterate
    slope = iterate.defect / problem.control.norm(iterate.defect)
    curvature = problem.control.inner(slope, problem.system(iterate, 0.1).hessian(slope))
    stages = int(np.log(max(curvature / iterate.cost, 1)) / np.log(_FACTOR))
    return problem.with_cost(iterate, iterate.cost * _FACTOR**stages) if stages else iterate


def begin_warm(problem: ReducedProblem, iterate: Iterate, expected: np.ndarray) -> Iterate:
    """Raise the cost until the gradient that the start `expected` is as good as the true one."""
    control = problem.control
    if control.is_smooth or is_close(problem, iterate):
        return iterate
    for cost in iterate.cost * _FACTOR ** np.arange(1, _MAX_STAGES):
        if _differs_little(control, control.project(-expected / cost, cost), -iterate.gradient / cost, cost):
            return problem.complete(problem.trial(-expected / cost, float(cost), iterate.state))
    return begin_cold(problem, iterate)
